package schedule

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/delivery"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Run is one pass over work that is due, with what has failed in it.
type Run struct {
	*Scheduler
	options Options
	// horizon is when the run began. What comes due after it is the next run's, so every run ends.
	horizon    time.Time
	providers  *publish.Session
	deliveries *delivery.Round
	listed     bool

	mu          sync.Mutex
	failures    []error
	failedZones map[int64]bool
	failedIDs   map[zone.Name]bool
	zones       map[int64]observe.Confirmation
}

// Begin starts a run whose phases the caller picks.
func (s *Scheduler) Begin(options Options) *Run {
	r := &Run{
		Scheduler: s, options: options, horizon: s.state.Now(),
		providers:   s.publisher.Begin(publish.Options{Urgent: options.Priority == store.Urgent, Wait: options.Wait, ListEvery: options.ListEvery}),
		failedZones: map[int64]bool{}, failedIDs: map[zone.Name]bool{}, zones: map[int64]observe.Confirmation{},
	}
	r.deliveries = delivery.Begin(s.state, r, delivery.Options{Priority: options.Priority, SkipCommands: options.Quick})
	return r
}

// Failures gives what has gone wrong so far.
func (r *Run) Failures() []error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.failures)
}

// Phase does one kind of work, and reports whether it got anywhere.
type Phase func(context.Context) (progressed bool, err error)

// Repeat runs the phases until none gets anywhere, and no server is worth waiting for.
func (r *Run) Repeat(ctx context.Context, phases ...Phase) error {
	var waited time.Duration
	for pause := 2 * time.Millisecond; ; {
		progressed := false
		started := r.state.Uptime()
		for _, work := range phases {
			some, err := work(ctx)
			if err != nil {
				return err
			}
			progressed = progressed || some
		}
		if progressed {
			continue
		}
		waited += r.state.Uptime() - started
		if waited >= r.options.Wait || !r.worthWaiting() {
			return nil
		}
		nap := min(pause, r.options.Wait-waited)
		if err := r.state.Clock.Sleep(ctx, nap); err != nil {
			return err
		}
		waited, pause = waited+nap, min(pause*2, time.Second)
	}
}

func (r *Run) worthWaiting() bool {
	for id, result := range r.zones {
		if len(result.Lagging) > 0 && !r.failedZones[id] {
			return true
		}
	}
	return false
}

// ZoneFailed notes that a zone's work failed, and leaves the zone alone for the rest of the run.
func (r *Run) ZoneFailed(ctx context.Context, zoneID int64, cause error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	name := ""
	err := r.state.Write(ctx, store.Urgent, func(ch *change.Change) error {
		z, err := ch.Zone(zoneID)
		if err != nil || z == nil {
			return err
		}
		if r.OnZoneFailure != nil {
			r.OnZoneFailure(z.Name())
		}
		if name = z.Name().Bare(); z.Failure != cause.Error() {
			z.Failure = cause.Error()
			z.Touch()
			ch.Audit("failed", z.Name(), z.Failure, "")
			ch.Event("failed", z.Name(), z.Failure)
		}
		return nil
	})
	if err != nil {
		return cause // the state itself is in trouble
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedZones[zoneID], r.failures = true, append(r.failures, fmt.Errorf("%s: %w", name, cause))
	return nil
}

// IdentityFailed leaves an identity alone for the rest of the run.
func (r *Run) IdentityFailed(name zone.Name, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedIDs[name], r.failures = true, append(r.failures, fmt.Errorf("%s: %w", name.Bare(), cause))
}
