package schedule

import (
	"cmp"
	"context"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/delivery"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/wellknown"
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
	crew       *crew
	// These mark the work that is done once in a run.
	listed, lookedBack, followedMoves bool
	// clockStepped is true if the machine may have been paused since the last run.
	clockStepped bool
	// waited is the time spent without getting anywhere.
	waited time.Duration
	// served holds the zones that keyzone serves, as they were at the commit servedAt.
	served   []*store.Zone
	servedAt int64
	// published is where each Web Bot Auth directory stands.
	published []wellknown.Outcome

	mu          sync.Mutex
	failures    []error
	failedZones map[int64]bool
	failedIDs   map[zone.Name]bool
	// refusals holds the names that each zone's provider has refused.
	refusals map[int64]error
	zones    map[int64]observe.Confirmation
	// waits holds the wait of each zone that has been looked at.
	waits map[int64]*wait
	// putOff holds the zones that are left to a later run, since a rate limit has no room for them.
	putOff map[int64]observe.Confirmation
}

// Begin starts a run whose phases the caller picks.
func (s *Scheduler) Begin(options Options) *Run {
	r := &Run{
		Scheduler: s, options: options, horizon: s.state.Now(), crew: &crew{}, lookedBack: options.LookedBack,
		providers: s.publisher.Begin(publish.Options{
			Urgent: options.Priority == store.Urgent, Wait: options.Wait, ListEvery: options.ListEvery, ListAll: options.ListAll, Patient: options.Patient,
		}),
		waits: map[int64]*wait{}, putOff: map[int64]observe.Confirmation{},
		failedZones: map[int64]bool{}, failedIDs: map[zone.Name]bool{}, refusals: map[int64]error{}, zones: map[int64]observe.Confirmation{},
	}
	if options.Detached {
		r.crew = &s.detached
	}
	r.deliveries = s.deliverer.Begin(r, delivery.Options{Priority: options.Priority, SkipCommands: options.Quick})
	return r
}

// Phase does one kind of work, and reports whether it got anywhere.
type Phase func(context.Context) (progressed bool, err error)

// Repeat runs the phases until none gets anywhere, no server is worth waiting for, and the slow zones are done.
func (r *Run) Repeat(ctx context.Context, phases ...Phase) (err error) {
	if !r.options.Detached {
		defer func() { err = cmp.Or(err, r.crew.drain()) }()
	}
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
		if progressed, err = r.awaitSlowZones(); err != nil {
			return err
		} else if progressed {
			continue
		}
		nap := min(pause, r.waitLeft())
		if nap <= 0 {
			return nil
		}
		if err := r.state.Clock.Sleep(ctx, nap); err != nil {
			return err
		}
		r.waited, pause = r.waited+nap, min(pause*2, time.Second)
	}
}

// awaitSlowZones returns once a task has got somewhere, a server is worth waiting for, or all tasks have ended.
func (r *Run) awaitSlowZones() (progressed bool, err error) {
	for !r.options.Detached {
		progressed, next, err := r.crew.collect()
		if progressed || err != nil || next == nil || r.waitLeft() > 0 {
			return progressed, err
		}
		started := r.state.Uptime()
		<-next
		r.waited += r.state.Uptime() - started
	}
	return false, nil
}

// wait is how long one zone's servers are waited for. It counts from their first lag, so that the time that other zones, or a rate limit, have taken is not its own.
type wait struct{ length, from time.Duration }

func (r *Run) waitFor(z *store.Zone) *wait {
	const notBegun = math.MaxInt64
	switch {
	case r.options.Priority == store.Urgent: // the kill switch reports when it was told to
		return &wait{r.options.Wait, 0}
	case r.options.FitWait:
		return &wait{max(r.options.Wait, z.Config.Provider.UsualWait()), notBegun}
	}
	return &wait{r.options.Wait, notBegun}
}

// waitLeft gives how much longer some zone's servers are worth waiting for.
func (r *Run) waitLeft() (left time.Duration) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if slices.ContainsFunc(r.published, func(o wellknown.Outcome) bool { return o.Lagging != "" && o.Answered && o.Failure == nil }) {
		left = r.options.Wait - r.waited
	}
	for id, result := range r.zones {
		if _, putOff := r.putOff[id]; len(result.Lagging) > 0 && !r.failedZones[id] && !putOff {
			w := r.waits[id]
			w.from = min(w.from, r.waited)
			left = max(left, w.length-(r.waited-w.from))
		}
	}
	return left
}

// servedZones reads the zones that keyzone serves, unless the run has, and nothing was committed since.
func (r *Run) servedZones(tx *store.Tx) ([]*store.Zone, error) {
	head, err := tx.Head()
	if err == nil && r.servedAt != head.Commit {
		if r.served, err = tx.ServedZones(); err == nil {
			r.servedAt = head.Commit
		}
	}
	return r.served, err
}
