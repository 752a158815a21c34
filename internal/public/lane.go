package public

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"golang.org/x/time/rate"
)

var errTooMany = refusal{http.StatusTooManyRequests, "too many requests"}

// lane bounds one kind of request: its rate, from all clients together, and how many use the state at once.
type lane struct {
	pace  *rate.Limiter
	turns chan struct{}
}

func newLane(perSecond rate.Limit, burst, atOnce int) *lane {
	return &lane{rate.NewLimiter(perSecond, burst), make(chan struct{}, atOnce)}
}

// bytesOfOne is the size that counts as one more request, so that a rate bounds memory and work too.
const bytesOfOne = 64 << 10

func (l *lane) enter() error { return l.enterWith(0) }

func (l *lane) enterWith(size int64) error {
	if !l.pace.AllowN(time.Now(), 1+int(size/bytesOfOne)) {
		return errTooMany
	}
	return nil
}

// charge counts bytes that a request has turned out to have. Those that follow are refused for longer.
func (l *lane) charge(size int) { l.pace.ReserveN(time.Now(), max(size, 0)/bytesOfOne) }

// turn gives up on work that has not ended in time, its wait included.
func (h *handler) turn(ctx context.Context, l *lane, work func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(ctx, h.patience)
	defer cancel()
	select {
	case l.turns <- struct{}{}:
		defer func() { <-l.turns }()
		return work(ctx)
	case <-ctx.Done():
		return ctx.Err()
	}
}

// receive lets a POST into its lane, and reads its body. It takes no turn, so a slow sender holds up nobody.
func (h *handler) receive(w http.ResponseWriter, r *http.Request, in *lane, limit int64) ([]byte, error) {
	tooLarge := refusal{http.StatusRequestEntityTooLarge, fmt.Sprintf("the body is over %d bytes", limit)}
	size := r.ContentLength
	if size < 0 {
		size = limit
	}
	if h.Replica {
		return nil, refusal{http.StatusServiceUnavailable, "this server is a replica, and stores nothing"}
	} else if size > limit {
		return nil, tooLarge
	} else if err := in.enterWith(size); err != nil {
		return nil, err
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, limit))
	if _, over := errors.AsType[*http.MaxBytesError](err); over {
		return nil, tooLarge
	} else if err != nil {
		return nil, refusal{http.StatusBadRequest, "the body ended early, or came too slowly"}
	}
	return body, nil
}

func badRequest(err error) error { return refusal{http.StatusBadRequest, err.Error()} }
