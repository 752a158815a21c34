package budget

import (
	"context"
	"errors"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// clocked gives terms whose clock moves only when they sleep.
func clocked(now *time.Time) Terms {
	return Terms{Book: &Memory{}, Now: func() time.Time { return *now }, Sleep: func(_ context.Context, d time.Duration) error {
		*now = now.Add(d)
		return nil
	}}
}

func TestNoSpanHoldsMoreThanTheLimitNorRoutineWorkMoreThanHalf(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.Unix(1e9, 0)
		terms, limit := clocked(&now), Limit{Name: "x", Size: 20, Per: time.Minute, Refills: rapid.Bool().Draw(t, "refills")}
		type call struct {
			at      time.Time
			units   int
			routine bool
		}
		var calls []call
		for range 60 {
			now = now.Add(time.Duration(rapid.IntRange(0, 8000).Draw(t, "pause")) * time.Millisecond)
			units := rapid.IntRange(1, 10).Draw(t, "units")
			terms.Routine = rapid.Bool().Draw(t, "routine")
			if err := Spend(With(context.Background(), terms), "s", limit.Take(units)); err != nil {
				t.Fatal(err)
			}
			calls = append(calls, call{now, units, terms.Routine})
			used, room := 0, map[bool]int{true: 10, false: 20}[terms.Routine]
			for i := len(calls) - 1; i >= 0 && (limit.Refills || now.Sub(calls[i].at) <= limit.Per); i-- {
				refilled := 0
				if used += calls[i].units; limit.Refills {
					refilled = int(now.Sub(calls[i].at) / (3 * time.Second))
				}
				if used > room+refilled {
					t.Fatalf("%d units since call %d", used, i)
				}
			}
		}
	})
}

func TestARevocationDoesNotWaitForRoutineWork(t *testing.T) {
	for _, refills := range []bool{false, true} {
		now := time.Unix(1e9, 0)
		terms, limit := clocked(&now), Limit{Name: "x", Size: 100, Per: time.Hour, Refills: refills}
		terms.Patience = time.Second
		for _, terms.Routine = range []bool{true, false} {
			passed := 0
			for Spend(With(t.Context(), terms), "s", limit.Take(1)) == nil {
				passed++
			}
			if passed != 50 {
				t.Errorf("%d calls passed (routine: %t, refills: %t)", passed, terms.Routine, refills)
			}
		}
		now = now.AddDate(-1, 0, 0) // the clock had been a year ahead
		if err := Spend(With(t.Context(), terms), "s", limit.Take(1)); err != nil {
			t.Error(err)
		}
	}
}

func TestTheProvidersWordOverridesTheCount(t *testing.T) {
	now := time.Unix(1e9, 0)
	terms, limit, caller := clocked(&now), Limit{Name: "x", Size: 2, Per: time.Hour}, Limit{Name: "token"}
	terms.Routine, terms.Patience = true, time.Second
	ctx := With(t.Context(), terms)
	Heed(ctx, "s", limit, caller, Report{Size: 100, Per: time.Hour, Left: 99})
	for range 10 {
		if err := Spend(ctx, "s", limit.Take(1), caller.Take(1)); err != nil {
			t.Fatal(err)
		}
	}
	Heed(ctx, "s", limit, caller, Report{Size: 100, Per: time.Hour, Left: 50, Reset: time.Minute})
	if err := Spend(ctx, "s", limit.Take(1), caller.Take(1)); !errors.Is(err, ErrSpent) {
		t.Errorf("with half left, routine work got %v", err)
	}
	terms.Routine = false
	if err := Spend(With(ctx, terms), "s", limit.Take(1), caller.Take(1)); err != nil {
		t.Error(err)
	}
}

type brokenBook struct{}

func (brokenBook) Update(context.Context, string, func(Ledger) bool) error {
	return errors.New("read-only")
}

func TestABookThatFailsStopsNoCallAndStillCounts(t *testing.T) {
	ctx, cost := With(t.Context(), Terms{Book: brokenBook{}, Patience: time.Second}), Limit{Name: "x", Size: 1, Per: time.Hour}.Take(1)
	service := t.TempDir()
	if first, second := Spend(ctx, service, cost), Spend(ctx, service, cost); first != nil || !errors.Is(second, ErrSpent) {
		t.Errorf("got %v, then %v", first, second)
	}
}
