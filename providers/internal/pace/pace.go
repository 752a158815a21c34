// Package pace holds calls back when a provider asks for that, and bounds their retries.
package pace

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/keyzone/keyzone/providers/budget"
)

// Timeout bounds one call.
const Timeout = 15 * time.Second

// longestHold is the longest Retry-After that is waited out. A longer one is left to the next run.
const longestHold = 30 * time.Second

// Gate holds back one account's calls, in all its zones in this process, while the provider asks for a pause.
type Gate struct {
	mu     sync.Mutex
	closed time.Time
}

var gates sync.Map

// For gives the gate of an account.
func For(account string) *Gate {
	gate, _ := gates.LoadOrStore(sha256.Sum256([]byte(account)), &Gate{})
	return gate.(*Gate)
}

// Pass waits for the turn of one call, and counts its costs at a service.
func (g *Gate) Pass(ctx context.Context, service string, costs ...budget.Cost) error {
	g.mu.Lock()
	until := g.closed
	g.mu.Unlock()
	latest := time.Now().Add(longestHold)
	if budget.Of(ctx).Insist {
		latest, _ = ctx.Deadline()
	}
	if until.After(latest) && until.After(time.Now()) {
		return fmt.Errorf("the provider's rate limit is used up until %s UTC", until.UTC().Format(time.TimeOnly))
	}
	if err := Sleep(ctx, time.Until(until)); err != nil || len(costs) == 0 {
		return err
	}
	return budget.Spend(ctx, service, costs...)
}

// Heed closes the gate for as long as a reply's Retry-After asks.
func (g *Gate) Heed(header http.Header) {
	text := header.Get("Retry-After")
	until, _ := http.ParseTime(text)
	if seconds, err := strconv.ParseUint(text, 10, 32); err == nil {
		until = time.Now().Add(time.Duration(seconds) * time.Second)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	if until.After(g.closed) {
		g.closed = until
	}
}

// ErrGaveUp says that every attempt has met a temporary failure.
var ErrGaveUp = errors.New("gave up")

// Backoff counts the attempts at one piece of work.
type Backoff struct {
	failures, conflicts int
	first               time.Time
	// cause is that of the last attempt that was not cut short.
	cause error
}

// Wait pauses before the next attempt, or gives up with cause. A conflict shows that the provider
// is up, so it earns more and quicker attempts. Work that insists gives up only when ctx ends.
func (b *Backoff) Wait(ctx context.Context, cause error, conflict bool) error {
	const mostFailures, mostConflicts = 6, 12
	if b.cause = cause; b.first.IsZero() {
		b.first = time.Now()
	}
	late, pause := time.Since(b.first) > longestHold, 100*time.Millisecond<<min(b.failures, 4)
	if conflict {
		pause = 5 * time.Millisecond << min(b.conflicts, 6)
		if b.conflicts++; b.conflicts >= mostConflicts || late && !budget.Of(ctx).Insist {
			return fmt.Errorf("gave up after %d attempts: %w", b.conflicts, cause)
		}
	} else if b.failures++; (b.failures >= mostFailures || late) && !budget.Of(ctx).Insist {
		return fmt.Errorf("%w after %d attempts: %w", ErrGaveUp, b.failures, cause)
	}
	return b.Explain(ctx, Sleep(ctx, pause/2+rand.N(pause/2)))
}

// Explain adds the last failure to the error of running out of time.
func (b *Backoff) Explain(ctx context.Context, err error) error {
	if b.cause == nil || err == nil || err != context.Cause(ctx) { //nolint:errorlint // one that wraps it has been explained
		return err
	}
	return fmt.Errorf("%w; the last attempt ended in: %s", err, b.cause.Error())
}

// gaveUp is no longer temporary, so that no caller multiplies the attempts.
type gaveUp string

func (e gaveUp) Error() string      { return string(e) }
func (gaveUp) Is(target error) bool { return target == ErrGaveUp }

// Retry repeats a call that changes nothing, for as long as it fails with temporary.
func Retry[T any](ctx context.Context, temporary error, call func() (T, error)) (T, error) {
	var backoff Backoff
	for {
		result, err := call()
		if !errors.Is(err, temporary) {
			return result, backoff.Explain(ctx, err)
		}
		if err := backoff.Wait(ctx, err, false); errors.Is(err, ErrGaveUp) {
			return result, gaveUp(err.Error())
		} else if err != nil {
			return result, err
		}
	}
}

// Sleep waits, unless ctx ends first.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return context.Cause(ctx)
	}
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// RootCause gives the innermost error's text. It has no URL, port or request ID,
// so it holds no secret, and one fault reads the same each time.
func RootCause(err error) string {
	for errors.Unwrap(err) != nil {
		err = errors.Unwrap(err)
	}
	return err.Error()
}

// Quote makes a provider's words fit for a message: short, on one line, and without the secrets.
func Quote(text string, secrets ...string) string {
	for _, secret := range secrets {
		if secret != "" {
			text = strings.ReplaceAll(text, secret, "[secret]")
		}
	}
	return fmt.Sprintf("%.400q", text)
}
