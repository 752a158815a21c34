package schedule

import (
	"context"
	"sync"
	"time"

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
	// These mark the work that is done once in a run.
	listed, lookedBack, followedMoves bool
	// clockStepped is true if the machine may have been paused since the last run.
	clockStepped bool
	// waited is how much of Options.Wait is used up.
	waited time.Duration

	mu          sync.Mutex
	failures    []error
	failedZones map[int64]bool
	failedIDs   map[zone.Name]bool
	// refusals holds the names that each zone's provider has refused.
	refusals map[int64]error
	zones    map[int64]observe.Confirmation
}

// Begin starts a run whose phases the caller picks.
func (s *Scheduler) Begin(options Options) *Run {
	r := &Run{
		Scheduler: s, options: options, horizon: s.state.Now(),
		providers:   s.publisher.Begin(publish.Options{Urgent: options.Priority == store.Urgent, Wait: options.Wait, ListEvery: options.ListEvery}),
		failedZones: map[int64]bool{}, failedIDs: map[zone.Name]bool{}, refusals: map[int64]error{}, zones: map[int64]observe.Confirmation{},
	}
	r.deliveries = s.deliverer.Begin(r, delivery.Options{Priority: options.Priority, SkipCommands: options.Quick})
	return r
}

// Phase does one kind of work, and reports whether it got anywhere.
type Phase func(context.Context) (progressed bool, err error)

// Repeat runs the phases until none gets anywhere, and no server is worth waiting for.
func (r *Run) Repeat(ctx context.Context, phases ...Phase) error {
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
		r.waited += r.state.Uptime() - started
		if r.waited >= r.options.Wait || !r.worthWaiting() {
			return nil
		}
		nap := min(pause, r.options.Wait-r.waited)
		if err := r.state.Clock.Sleep(ctx, nap); err != nil {
			return err
		}
		r.waited, pause = r.waited+nap, min(pause*2, time.Second)
	}
}

func (r *Run) worthWaiting() bool {
	for id, result := range r.zones {
		if len(result.Lagging) > 0 && !r.zoneHasFailed(id) {
			return true
		}
	}
	return false
}
