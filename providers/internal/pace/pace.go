// Package pace keeps calls to a provider within its rate limit, and bounds their retries.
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

	"golang.org/x/time/rate"
)

// Timeout bounds one call.
const Timeout = 15 * time.Second

// longestHold is the longest Retry-After that is waited out. A longer one is left to the next run.
const longestHold = 30 * time.Second

// Gate is one account's rate limit, shared by all its zones in this process.
type Gate struct {
	limiter *rate.Limiter
	mu      sync.Mutex
	closed  time.Time
}

var (
	gatesMu sync.Mutex
	gates   = map[[sha256.Size]byte]*Gate{}
)

// For gives the gate of an account.
func For(account string, perSecond float64, burst int) *Gate {
	gatesMu.Lock()
	defer gatesMu.Unlock()
	key := sha256.Sum256([]byte(account))
	if gates[key] == nil {
		gates[key] = &Gate{limiter: rate.NewLimiter(rate.Limit(perSecond), burst)}
	}
	return gates[key]
}

// Pass waits for the turn of one call.
func (g *Gate) Pass(ctx context.Context) error {
	g.mu.Lock()
	until := g.closed
	g.mu.Unlock()
	if time.Until(until) > longestHold {
		return fmt.Errorf("the provider's rate limit is used up until %s UTC", until.UTC().Format(time.TimeOnly))
	}
	if err := Sleep(ctx, time.Until(until)); err != nil {
		return err
	}
	return Sleep(ctx, g.limiter.Reserve().Delay())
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

// Backoff counts the attempts at one piece of work.
type Backoff struct {
	failures, conflicts int
	first               time.Time
}

// Wait pauses before the next attempt, or gives up with cause. A conflict shows
// that the provider is up, so it earns more and quicker attempts.
func (b *Backoff) Wait(ctx context.Context, cause error, conflict bool) error {
	count, limit, pause := &b.failures, 6, 100*time.Millisecond<<b.failures
	if conflict {
		count, limit, pause = &b.conflicts, 12, 5*time.Millisecond<<min(b.conflicts, 6)
	}
	if b.first.IsZero() {
		b.first = time.Now()
	}
	if *count++; *count >= limit || time.Since(b.first) > longestHold {
		return fmt.Errorf("gave up after %d attempts: %w", *count, cause)
	}
	return Sleep(ctx, pause/2+rand.N(pause/2))
}

// Retry repeats a call that changes nothing, for as long as it fails with temporary.
func Retry[T any](ctx context.Context, temporary error, call func() (T, error)) (T, error) {
	var backoff Backoff
	for {
		result, err := call()
		if !errors.Is(err, temporary) {
			return result, err
		}
		if err := backoff.Wait(ctx, err, false); err != nil {
			return result, errors.New(err.Error()) // no longer temporary, so that no caller multiplies the attempts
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
