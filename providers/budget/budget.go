// Package budget keeps calls to a provider within its rate limits, and keeps half
// of each limit from routine work, so that a revocation always finds room.
//
// An adapter calls [Spend] before each request. Whoever uses the adapter says, with
// [With], whether the work is routine, and where the count is kept so that several
// processes share it. Without that, a process counts alone and may use all of a limit.
package budget

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
)

// Book keeps a ledger for each service.
type Book interface {
	// Update calls edit with the service's ledger while no one else can, and stores it if edit returns true.
	Update(ctx context.Context, service string, edit func(Ledger) bool) error
}

// Terms says how the calls of one piece of work are counted. The zero value is ready to use.
type Terms struct {
	Book Book
	// Routine work gets half of each limit. A Search that comes before a revocation gets three quarters.
	Routine, Search bool
	// Insist has temporary failures tried again until the context's deadline, and not just a few times.
	Insist bool
	// Patience, unless zero, is the longest that a call waits for its turn.
	Patience time.Duration
	// Waiting, if set, is told of each wait before it begins.
	Waiting func(until time.Time)
	// Now and Sleep stand in for the system's clock, if both are set.
	Now   func() time.Time
	Sleep func(context.Context, time.Duration) error
}

func (t Terms) share() share {
	switch {
	case t.Routine:
		return half
	case t.Search:
		return most
	}
	return all
}

type termsKey struct{}

// With gives a context whose calls are made on these terms.
func With(ctx context.Context, terms Terms) context.Context {
	return context.WithValue(ctx, termsKey{}, terms)
}

// Of gives the terms of a context, with the defaults put in.
func Of(ctx context.Context) Terms {
	terms, _ := ctx.Value(termsKey{}).(Terms)
	if terms.Now == nil || terms.Sleep == nil {
		terms.Now, terms.Sleep = time.Now, sleep
	}
	_, ends := ctx.Deadline()
	terms.Insist = terms.Insist && ends
	return terms
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// ErrSpent says that a call was not made, since its turn is too far off.
var ErrSpent = errors.New("the provider's rate limit leaves no room")

// Spend waits until every one of the costs fits, and counts them.
func Spend(ctx context.Context, service string, costs ...Cost) error {
	terms := Of(ctx)
	for start := terms.Now(); ; {
		var now time.Time
		var wait time.Duration
		terms.update(ctx, service, func(ledger Ledger) bool {
			now = terms.Now()
			wait = ledger.spend(now, terms.share(), costs)
			return wait == 0
		})
		if wait == 0 || ctx.Err() != nil {
			return context.Cause(ctx)
		}
		until := now.Add(wait)
		if deadline, ends := ctx.Deadline(); ends && wait > time.Until(deadline) || terms.Patience > 0 && until.Sub(start) > terms.Patience {
			if terms.Routine {
				return fmt.Errorf("%w for routine work until %s UTC; the other half is kept for revocations", ErrSpent, until.UTC().Format(time.TimeOnly))
			}
			return fmt.Errorf("%w until %s UTC", ErrSpent, until.UTC().Format(time.TimeOnly))
		}
		if terms.Waiting != nil {
			terms.Waiting(until)
		}
		if err := terms.Sleep(ctx, wait); err != nil {
			return err
		}
	}
}

// Refund takes back the cost of a request that the provider is known not to have counted. Its limit must refill.
func Refund(ctx context.Context, service string, cost Cost) {
	Of(ctx).update(ctx, service, func(ledger Ledger) bool {
		e := ledger.entry(cost.Name)
		e.Full = e.Full.Add(-cost.refillTime())
		return true
	})
}

// Exhaust notes that the provider has found a limit that refills used up, as it is when others draw on it too.
func Exhaust(ctx context.Context, service string, limit Limit) {
	terms := Of(ctx)
	terms.update(ctx, service, func(ledger Ledger) bool {
		ledger.entry(limit.Name).Full = terms.Now().Add(part(limit.Per, terms.share()))
		return true
	})
}

// Report is what a provider's reply says of a limit that does not refill.
type Report struct {
	// Size and Per stand in for the limit's own from now on.
	Size int
	Per  time.Duration
	// Left is how much remains, whoever has used the rest, and Reset how long that holds.
	Left  int
	Reset time.Duration
}

// Heed notes a report. While less than half is left, calls that draw on caller are made only if they are not routine.
func Heed(ctx context.Context, service string, limit, caller Limit, report Report) {
	terms := Of(ctx)
	terms.update(ctx, service, func(ledger Ledger) (altered bool) {
		if e := ledger.entry(limit.Name); e.Size != report.Size || e.Per != report.Per {
			e.Size, e.Per, altered = report.Size, report.Per, true
		}
		if short := report.Size/2 - report.Left; short >= 0 {
			// Reset may say only when the next call frees up.
			hold := max(report.Reset, report.Per*time.Duration(short)/time.Duration(max(report.Size, 1)))
			ledger.entry(caller.Name).Reserved, altered = terms.Now().Add(min(hold, longestReserve)), true
		}
		return altered
	})
}

// update goes on with this process's own count if the book cannot be written: that must not stop a revocation.
func (t Terms) update(ctx context.Context, service string, edit func(Ledger) bool) {
	if t.Book == nil || t.Book.Update(ctx, service, edit) != nil {
		_ = local.Update(ctx, service, edit)
	}
}

// Memory is a Book for one process. The zero value is ready to use.
type Memory struct {
	mu      sync.Mutex
	ledgers map[string]Ledger
}

var local Memory

// Update implements Book.
func (m *Memory) Update(_ context.Context, service string, edit func(Ledger) bool) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.ledgers == nil {
		m.ledgers = map[string]Ledger{}
	}
	if m.ledgers[service] == nil {
		m.ledgers[service] = Ledger{}
	}
	edit(m.ledgers[service])
	return nil
}
