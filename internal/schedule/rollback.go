package schedule

import (
	"context"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/store"
)

// Suspect has the next run ask every server for its serial, keyzone's own too. A server calls it when the state has fallen behind what it serves.
func (s *Scheduler) Suspect() { s.suspect.Store(true) }

// lookForRollback asks secondaries for their serials before the run writes to a served zone. A server
// asks about every zone only now and then, and after a pause; otherwise about those that have work.
func (r *Run) lookForRollback(ctx context.Context) (bool, error) {
	if r.lookedBack || r.options.Quick {
		return false, nil
	}
	r.lookedBack = true
	now, suspect := r.state.Uptime(), r.suspect.Swap(false)
	all := r.options.ListEvery == 0 || suspect || r.clockStepped || now >= time.Duration(r.nextLook.Load())
	var zones []*store.Zone
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		if all {
			r.nextLook.Store(int64(now + r.options.ListEvery))
			zones, err = r.servedZones(tx)
		} else {
			zones, err = zonesWithWork(tx, r.horizon)
		}
		return err
	}); err != nil {
		return false, err
	}
	// A zone that could not be compared is held, and is tried again.
	if err := r.observer.LookForRollback(ctx, zones, suspect); err != nil && ctx.Err() == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.failures = append(r.failures, err)
	}
	return false, context.Cause(ctx)
}

func zonesWithWork(tx *store.Tx, now time.Time) ([]*store.Zone, error) {
	zones, err := tx.ZonesDue(now)
	if err != nil {
		return nil, err
	}
	steps, err := tx.StepsDue(now)
	for i := 0; err == nil && i < len(steps); i++ {
		if !slices.ContainsFunc(zones, func(z *store.Zone) bool { return z.ID == steps[i].Zone }) {
			var z *store.Zone
			if z, err = tx.ZoneByID(steps[i].Zone); z != nil {
				zones = append(zones, z)
			}
		}
	}
	return zones, err
}

// writeCounters catches up with the counters that a revocation could not write.
func (r *Run) writeCounters(ctx context.Context) error {
	var behind []int64
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) error {
		zones, err := tx.HostedZones()
		for _, z := range zones {
			if z.Counter.Due > z.Counter.Written && !r.options.Quick {
				behind = append(behind, z.ID)
			}
		}
		return err
	}); err != nil {
		return err
	}
	return r.WriteCounters(ctx, behind)
}

// WriteCounters leaves the record at the zones' providers by which a state that went back in time is noticed.
func (r *Run) WriteCounters(ctx context.Context, zoneIDs []int64) error {
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for _, id := range zoneIDs {
		if !r.zoneIsHeld(id) {
			group.Go(func() error { return r.providers.WriteCounter(ctx, id) })
		}
	}
	return group.Wait()
}

// Compare looks for the signs of a state that went back in time, and publishes nothing. If it finds one, it compares every zone with DNS.
func (s *Scheduler) Compare(ctx context.Context) error {
	// A sign in the last zone is a reason to compare the first again.
	for range 2 {
		r := s.Begin(Options{ListAll: true, Patient: true})
		s.Suspect()
		if err := r.Repeat(ctx, r.noticeClock, r.lookForRollback, r.repairDrift); err != nil {
			return err
		}
	}
	return nil
}
