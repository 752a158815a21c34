package controller

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// RunOptions says how far a run goes.
type RunOptions struct {
	// Wait is how long to wait for servers that do not yet show a change.
	Wait time.Duration
	// Linger stays until keys that were swapped in place are delivered. Until
	// then their signers have a key that DNS no longer holds.
	Linger bool
	// Quick does only what needs no other server, and leaves long work for later.
	Quick bool
	// SurveyEvery is how often a scheduler lists each provider's zone for drift. With zero, every run does.
	SurveyEvery time.Duration
}

// Report is what a run left undone.
type Report struct {
	Unconfirmed []Confirmation
	Failures    []error
}

// run is one pass over all that is due.
type run struct {
	*Controller
	RunOptions
	// horizon is when the run began. What comes due after it is the next run's, so every run ends.
	horizon  time.Time
	priority store.Priority
	outbox   *outbox
	surveyed bool

	mu          sync.Mutex
	failures    []error
	failedZones map[int64]bool
	failedIDs   map[zone.Name]bool
	zones       map[int64]Confirmation
}

func (c *Controller) newRun(options RunOptions) *run {
	return &run{
		Controller: c, RunOptions: options, horizon: c.Now(), outbox: newOutbox(),
		failedZones: map[int64]bool{}, failedIDs: map[zone.Name]bool{}, zones: map[int64]Confirmation{},
	}
}

// Run does all that is due: it takes steps, signs, publishes, confirms and
// delivers. Any number of runs may overlap. Trouble with one zone or identity is
// in the report and stops no other; the error is for trouble with the state.
func (c *Controller) Run(ctx context.Context, options RunOptions) (Report, error) {
	r := c.newRun(options)
	if err := r.repeat(ctx, r.revocations, r.noticeClock, r.repairDrift, r.takeSteps, r.tendZones, r.confirmZones, r.deliverKeys); err != nil {
		return Report{}, err
	}
	for zoneID := range r.failedZones {
		if err := r.keepSigned(ctx, zoneID, r.horizon); err != nil {
			r.Logger.Debug("a zone that has failed cannot be re-signed either", "error", err)
		}
	}
	if options.Linger {
		if err := r.linger(ctx); err != nil {
			return Report{}, err
		}
	}
	if err := r.destroyCondemned(ctx); err != nil {
		return Report{}, err
	}
	return r.report(ctx)
}

// phase does one kind of work, and reports whether it got anywhere.
type phase func(context.Context) (progressed bool, err error)

// repeat runs the phases until none gets anywhere, and no server is worth waiting for.
func (r *run) repeat(ctx context.Context, phases ...phase) error {
	var waited time.Duration
	for pause := 2 * time.Millisecond; ; {
		progressed := false
		started := r.Clock.Read().Uptime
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
		waited += r.Clock.Read().Uptime - started
		if waited >= r.Wait || !r.worthWaiting() {
			return nil
		}
		nap := min(pause, r.Wait-waited)
		if err := r.Clock.Sleep(ctx, nap); err != nil {
			return err
		}
		waited, pause = waited+nap, min(pause*2, time.Second)
	}
}

func (r *run) worthWaiting() bool {
	for id, result := range r.zones {
		if len(result.Lagging) > 0 && !r.failedZones[id] {
			return true
		}
	}
	return false
}

// zoneFailed notes that a zone's work failed, and leaves the zone alone for the rest of the run.
func (r *run) zoneFailed(ctx context.Context, zoneID int64, cause error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	name := ""
	err := r.write(ctx, store.Urgent, func(ch *change) error {
		z, err := ch.zone(zoneID)
		if err != nil || z == nil {
			return err
		}
		if r.OnZoneFailure != nil {
			r.OnZoneFailure(z.Name())
		}
		if name = z.Name().Bare(); z.Failure != cause.Error() {
			z.Failure, z.dirty = cause.Error(), true
			ch.audit("failed", z.Name(), z.Failure, "")
			ch.event("failed", z.Name(), z.Failure)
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

func (r *run) identityFailed(name zone.Name, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedIDs[name], r.failures = true, append(r.failures, fmt.Errorf("%s: %w", name.Bare(), cause))
}

func (r *run) report(ctx context.Context) (Report, error) {
	report := Report{Failures: r.failures}
	var lastGood time.Time
	err := r.read(ctx, func(ch *change) error {
		zones, err := ch.tx.ZonesUnconfirmed()
		for _, z := range zones {
			report.Unconfirmed = append(report.Unconfirmed, Confirmation{Zone: z.Name(), Servers: r.zones[z.ID].Servers, Lagging: z.Lagging})
		}
		lastGood = ch.head.LastGoodRun
		return err
	})
	// Not on every run, so that an idle one writes nothing.
	const interval = 5 * time.Minute
	if err != nil || r.Quick || len(report.Failures)+len(report.Unconfirmed) > 0 || r.Now().Sub(lastGood).Abs() < interval {
		return report, err
	}
	return report, r.write(ctx, store.Ordinary, func(ch *change) error {
		ch.head.LastGoodRun = ch.now
		ch.tx.TouchHead()
		return nil
	})
}
