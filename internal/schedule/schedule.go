// Package schedule does what is due, in order: revocations, repairs of drift,
// lifecycle steps, DNSSEC, publication, confirmation and delivery. It keeps one
// zone's or identity's failure from holding up another, and tells the hook.
//
// All that is left to do is in the state, so cron, a server and a simulation
// run the same code, and any of them can finish what another began.
package schedule

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/delivery"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/wellknown"
	"github.com/keyzone/keyzone/zone"
)

// Scheduler does what is due in one state. It is safe for concurrent use.
type Scheduler struct {
	// OnZoneFailure, if set, is called each time that work on a zone fails.
	OnZoneFailure func(zone.Name)

	state       *state.State
	publisher   *publish.Publisher
	observer    *observe.Observer
	deliverer   *delivery.Deliverer
	directories *wellknown.Directories
	logger      *slog.Logger
	// nextLook is the uptime at which a server next asks every secondary for its serial.
	nextLook atomic.Int64
	suspect  atomic.Bool
	parents  parentWatch
	// detached has the tasks that may outlast their run.
	detached crew
}

// New gives a scheduler. logger hears of trouble that does not fail the work at hand.
func New(s *state.State, publisher *publish.Publisher, observer *observe.Observer, logger *slog.Logger) *Scheduler {
	return &Scheduler{
		state: s, publisher: publisher, observer: observer, deliverer: delivery.New(s),
		directories: wellknown.NewDirectories(s), logger: logger, parents: parentWatch{asked: map[int64]time.Duration{}},
	}
}

// Options says how far a run goes.
type Options struct {
	// Wait is how long to wait for servers that do not yet show a change.
	Wait time.Duration
	// FitWait lengthens that, for a zone at a provider, to what the provider usually takes.
	FitWait bool
	// FinishSwaps stays until keys that were swapped in place are delivered. Until
	// then their signers have a key that DNS no longer holds.
	FinishSwaps bool
	// Quick does only what needs no other server, and leaves long work for later. Its report has only the failures.
	Quick bool
	// ListEvery is how often providers' zones are looked at for drift. With zero, every run does.
	ListEvery time.Duration
	// ListAll and Patient are those of publish.Options.
	ListAll, Patient bool
	// LookedBack is true if the caller has just asked the secondaries for their serials.
	LookedBack bool
	// Detached leaves the deliveries that run a command, and slow zones, to go on after the run. Close waits for them.
	Detached bool
	// AskParents compares every zone's keys with its parent's DS, however lately that was done.
	AskParents bool
	// Priority is Urgent for the kill switch.
	Priority store.Priority
}

// Report is what a run left undone.
type Report struct {
	Unconfirmed []observe.Confirmation
	Failures    []error
	// PutOff names the zones that are to be listed, and for which a rate limit had no room.
	PutOff []string
	// Notes names the nameservers that could not be checked.
	Notes []string
	// Began is the time up to which the run has tried all that was due. Delivering is true if a delivery, or a slow zone's work, is due all the same.
	Began      time.Time
	Delivering bool
}

// RunDue does all that is due: it takes steps, signs, publishes, confirms and
// delivers. Any number of runs may overlap. Trouble with one zone or identity is
// in the report and stops no other; the error is for trouble with the state.
func (s *Scheduler) RunDue(ctx context.Context, options Options) (Report, error) {
	r := s.Begin(options)
	if !options.Detached {
		defer s.Close()
	}
	err := r.Repeat(ctx,
		r.finishRevocations,
		r.noticeClock,
		r.lookForRollback,
		r.followMoves,
		r.repairDrift,
		r.takeSteps,
		r.maintainZones,
		r.confirmZones,
		r.publishDirectories,
		r.deliverDue,
	)
	if err != nil {
		return Report{}, err
	}
	r.resignFailedZones(ctx)
	for _, last := range []func(context.Context) error{r.exportKeys, r.finishDeliveries, r.writeCounters, r.DestroyEndedKeys, r.noteRecoveries, r.compareWithParents} {
		if err := last(ctx); err != nil {
			return Report{}, err
		}
	}
	if options.Quick {
		return Report{Failures: r.Failures(), Began: r.horizon}, nil
	}
	return r.report(ctx)
}

// Close waits for the deliveries, the slow zones and the look at the parents that are still running.
func (s *Scheduler) Close() {
	_ = s.detached.drain() // no run is left to fail
	s.deliverer.Close()
	s.parents.done.Wait()
}

func (r *Run) report(ctx context.Context) (Report, error) {
	report := Report{Failures: r.Failures(), Began: r.horizon}
	r.mu.Lock()
	results, putOff := maps.Clone(r.zones), maps.Clone(r.putOff)
	r.mu.Unlock()
	for _, id := range slices.Sorted(maps.Keys(results)) {
		report.Notes = append(report.Notes, results[id].Notes...)
	}
	r.reportDirectories(&report)
	var lastGood time.Time
	err := r.state.Read(ctx, func(ch *change.Change) error {
		zones, err := ch.Tx.ZonesUnconfirmed()
		for _, z := range zones {
			report.Unconfirmed = append(report.Unconfirmed, observe.Confirmation{Zone: z.Name(), Servers: results[z.ID].Servers, Lagging: slices.Concat(putOff[z.ID].Lagging, z.Lagging)})
			delete(putOff, z.ID)
		}
		for _, id := range slices.Sorted(maps.Keys(putOff)) {
			report.PutOff = append(report.PutOff, putOff[id].Zone.Bare()+" is yet to be compared with "+putOff[id].Lagging[0])
		}
		if lastGood = ch.Head.LastGoodRun; ch.Head.Rollback != nil {
			report.Failures = append(report.Failures, fault.WithHint(errors.New(ch.Head.Rollback.String()), "`keyzone recover` compares it with DNS, and asks what to do"))
		}
		if err != nil || !r.options.Detached {
			return err
		}
		due, err := ch.Tx.DeliveriesDue(r.horizon)
		report.Delivering = len(due)+len(putOff) > 0 || r.crew.busy()
		return err
	})
	// Not on every run, so that an idle one writes nothing.
	const interval = 5 * time.Minute
	if err != nil || len(report.Failures)+len(report.Unconfirmed)+len(report.PutOff) > 0 || r.state.Now().Sub(lastGood).Abs() < interval {
		return report, err
	}
	return report, r.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		ch.Head.LastGoodRun = ch.Now
		ch.Tx.TouchHead()
		return nil
	})
}
