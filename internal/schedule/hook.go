package schedule

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

// eventLifetime is how long an event that the hook does not take is offered again.
const eventLifetime = 24 * time.Hour

// TellHook offers the queued events to the on_event hook. Callers run it after
// their own work, and treat its error as a warning.
func TellHook(ctx context.Context, s *state.State) error {
	const batch = 1000
	var events []store.Event
	var hook hook
	load := func(ch *change.Change) (err error) {
		if events, err = ch.Tx.Events(batch); err != nil || len(events) == 0 {
			return err
		}
		hook, err = loadHook(ch)
		return err
	}
	if err := s.Read(ctx, load); err != nil || len(events) == 0 {
		return err
	}
	lock, err := s.Store().TryLock(ctx, "events")
	if err != nil || lock == nil {
		return err
	}
	defer lock.Release()
	if err := s.Read(ctx, load); err != nil { // another process may have sent them meanwhile
		return err
	}
	var failure error
	var lost time.Duration
	for _, event := range events {
		start := time.Now()
		if err := hook.tell(ctx, event); err != nil {
			failure, lost = fmt.Errorf("the on_event hook failed, and is tried again on the next run: %w", err), lost+time.Since(start)
			if s.Now().Sub(event.At) < eventLifetime {
				if lost >= hook.Timeout {
					break
				}
				continue
			}
		}
		if err := s.Store().Write(ctx, store.Urgent, func(tx *store.Tx) error { return tx.DeleteEvent(event.ID) }); err != nil {
			return err
		}
	}
	return failure
}

// hook is the on_event hook with its secrets at hand.
type hook struct {
	config.Hook
	dir, url, token string
}

func loadHook(ch *change.Change) (hook, error) {
	settings, err := ch.Tx.Settings()
	h := hook{Hook: settings.OnEvent, dir: settings.Dir}
	if err == nil {
		h.url, err = h.URL.Reveal(ch.Unseal)
	}
	if err == nil {
		h.token, err = h.Token.Reveal(ch.Unseal)
	}
	return h, err
}

func (h hook) tell(ctx context.Context, event store.Event) error {
	body, err := json.Marshal(event)
	if err != nil {
		return err
	}
	if len(h.Run) > 0 {
		err = command.Run(ctx, command.Spec{
			Args: h.Run, Dir: h.dir, Stdin: append(body, '\n'), Timeout: h.Timeout, Env: []string{"KEYZONE_EVENT=" + event.Event},
		})
	}
	if h.url != "" {
		err = errors.Join(err, h.post(ctx, body))
	}
	return err
}

func (h hook) post(ctx context.Context, body []byte) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, h.url, bytes.NewReader(body))
	if err != nil {
		return errors.New("the webhook's URL does not parse")
	}
	request.Header.Set("Content-Type", "application/json")
	if h.token != "" {
		request.Header.Set("Authorization", "Bearer "+h.token)
	}
	// A redirect would turn the POST into a GET, and lose the event.
	client := http.Client{Timeout: h.Timeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}
	response, err := client.Do(request)
	if failure, ok := errors.AsType[*url.Error](err); ok {
		return fmt.Errorf("webhook: %w", failure.Err) // without the URL, which may be a secret
	} else if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode/100 != 2 {
		return fmt.Errorf("the webhook answered %d", response.StatusCode)
	}
	return nil
}
