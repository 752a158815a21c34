package schedule

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// noticeClock has a step of the clock dealt with before any wait is judged by it.
func (r *Run) noticeClock(ctx context.Context) (bool, error) {
	var stepped bool
	err := r.state.Read(ctx, func(ch *change.Change) error {
		reading := r.state.Clock.Read()
		last := ch.Head.Clock
		stepped = reading.JumpedAhead(last) > 0 || reading.SetBack(last) || reading.Rebooted(last) && !r.state.Store().Shared()
		r.horizon = times.Earlier(r.horizon, reading.Wall)
		return ch.CheckMaster()
	})
	if r.clockStepped = r.clockStepped || stepped; err != nil || !stepped {
		return false, err
	}
	return false, r.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		ch.Tx.TouchHead()
		return nil
	})
}

// stepBatchSize bounds one transaction of steps, so that a revocation never waits long.
const (
	stepBatchSize = 2000
	batchTime     = 300 * time.Millisecond
)

// takeSteps gives each zone's identities their own transactions, so a zone that cannot be signed holds up no other.
func (r *Run) takeSteps(ctx context.Context) (progressed bool, err error) {
	var due []store.Due
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.StepsDue(r.horizon)
		return err
	}); err != nil {
		return false, err
	}
	byZone := map[int64][]zone.Name{}
	for _, one := range due {
		if !r.identityHasFailed(one.Name) {
			byZone[one.Zone] = append(byZone[one.Zone], one.Name)
		}
	}
	for _, zoneID := range slices.Sorted(maps.Keys(byZone)) {
		for names := byZone[zoneID]; len(names) > 0 && !r.zoneIsHeld(zoneID); progressed = true {
			done, err := r.stepBatch(ctx, names[:min(len(names), stepBatchSize)])
			if names = names[done:]; err != nil {
				if err := r.ZoneFailed(ctx, zoneID, err); err != nil {
					return false, err
				}
			}
		}
	}
	return progressed, nil
}

// stepBatch advances the first of the identities, as many as time allows, and gives their number.
func (r *Run) stepBatch(ctx context.Context, names []zone.Name) (done int, err error) {
	var failed []*change.Identity
	err = r.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		if _, err := ch.Identities(names...); err != nil {
			return err
		}
		failed = nil
		start := time.Now()
		for done = 0; done < len(names) && (done == 0 || time.Since(start) < batchTime); done++ {
			if id := ch.Opened(names[done]); id != nil {
				if err := ch.Advance(id); err != nil {
					return err
				}
				if id.Stuck {
					failed = append(failed, id)
				}
			}
		}
		return nil
	})
	for _, id := range failed {
		r.IdentityFailed(id.Name, errors.New(id.Failure.Cause))
	}
	return done, err
}
