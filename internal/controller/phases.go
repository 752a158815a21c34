package controller

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// noticeClock has a step of the clock dealt with before any wait is judged by it.
func (r *run) noticeClock(ctx context.Context) (bool, error) {
	var stepped bool
	err := r.read(ctx, func(ch *change) error {
		reading := r.Clock.Read()
		last := ch.head.Clock
		stepped = jumpedAhead(last, reading) > 0 || setBack(last, reading) || rebooted(last, reading) && !r.store.Shared()
		r.horizon = earlier(r.horizon, reading.Wall)
		return ch.checkMaster()
	})
	if err != nil || !stepped {
		return false, err
	}
	return false, r.write(ctx, store.Ordinary, func(ch *change) error {
		ch.tx.TouchHead()
		return nil
	})
}

// identityBatch bounds one transaction of steps, so that a revocation never waits long.
const (
	identityBatch = 2000
	batchTime     = 300 * time.Millisecond
)

// takeSteps gives each zone's identities their own transactions, so a zone that cannot be signed holds up no other.
func (r *run) takeSteps(ctx context.Context) (progressed bool, err error) {
	var due []store.Due
	if err := r.store.Read(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.StepsDue(r.horizon)
		return err
	}); err != nil {
		return false, err
	}
	byZone := map[int64][]zone.Name{}
	for _, one := range due {
		if !r.failedIDs[one.Name] {
			byZone[one.Zone] = append(byZone[one.Zone], one.Name)
		}
	}
	for _, zoneID := range slices.Sorted(maps.Keys(byZone)) {
		for names := byZone[zoneID]; len(names) > 0 && !r.failedZones[zoneID]; progressed = true {
			done, err := r.stepBatch(ctx, names[:min(len(names), identityBatch)])
			if names = names[done:]; err != nil {
				if err := r.zoneFailed(ctx, zoneID, err); err != nil {
					return false, err
				}
			}
		}
	}
	return progressed, nil
}

// stepBatch advances the first of the identities, as many as time allows, and gives their number.
func (r *run) stepBatch(ctx context.Context, names []zone.Name) (done int, err error) {
	var failed []*tracked
	err = r.write(ctx, store.Ordinary, func(ch *change) error {
		if _, err := ch.identities(names...); err != nil {
			return err
		}
		failed = nil
		start := time.Now()
		for done = 0; done < len(names) && (done == 0 || time.Since(start) < batchTime); done++ {
			if id := ch.ids[names[done]]; id != nil {
				if err := ch.advance(id); err != nil {
					return err
				}
				if id.stuck {
					failed = append(failed, id)
				}
			}
		}
		return nil
	})
	for _, id := range failed {
		r.identityFailed(id.Name, errors.New(id.Failure.Cause))
	}
	return done, err
}

func (r *run) tendZones(ctx context.Context) (progressed bool, err error) {
	var due []*store.Zone
	if err := r.store.Read(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.ZonesDue(r.horizon)
		return err
	}); err != nil {
		return false, err
	}
	for _, z := range due {
		if r.failedZones[z.ID] || r.Quick && watchesParent(z) {
			continue
		}
		progressed = !r.Quick
		if err := r.tendZone(ctx, z, r.horizon); err != nil {
			if err := r.zoneFailed(ctx, z.ID, err); err != nil {
				return false, err
			}
		}
	}
	return progressed, nil
}

// revocations pushes on with unconfirmed revocations before any other work is begun.
func (r *run) revocations(ctx context.Context) (bool, error) {
	return r.confirmAll(ctx, true, func(tx *store.Tx, z *store.Zone) (bool, error) {
		if _, tried := r.zones[z.ID]; tried || !z.Awaiting {
			return false, nil
		}
		return tx.HasPending(z.ID, true)
	})
}

func (r *run) confirmZones(ctx context.Context) (bool, error) {
	return r.confirmAll(ctx, false, func(*store.Tx, *store.Zone) (bool, error) { return true, nil })
}

// confirmAll confirms, side by side, the unconfirmed zones that wanted picks.
func (r *run) confirmAll(ctx context.Context, onlyUrgent bool, wanted func(*store.Tx, *store.Zone) (bool, error)) (progressed bool, err error) {
	const atOnce = 16
	var zones []*store.Zone
	err = r.store.Read(ctx, func(tx *store.Tx) error {
		unconfirmed, err := tx.ZonesUnconfirmed()
		for i := 0; err == nil && i < len(unconfirmed); i++ {
			z, want := unconfirmed[i], false
			remote := !z.Config.Served() || len(z.Config.Witnesses()) > 0
			if want, err = wanted(tx, z); want && !r.failedZones[z.ID] && (!r.Quick || !remote) {
				zones = append(zones, z)
			}
		}
		return err
	})
	if err != nil {
		return false, err
	}
	for id, result := range r.zones { // another process may have confirmed it
		result.Lagging = nil
		r.zones[id] = result
	}
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, z := range zones {
		group.Go(func() error {
			result, err := r.confirmZone(ctx, z, onlyUrgent)
			r.mu.Lock()
			r.zones[z.ID], progressed = result, progressed || result.progressed
			r.mu.Unlock()
			if err != nil {
				return r.zoneFailed(ctx, z.ID, err)
			}
			return nil
		})
	}
	err = group.Wait()
	return progressed, err
}

// linger waits for the caches of keys that are swapped in, and delivers those keys.
func (r *run) linger(ctx context.Context) error {
	const limit = 5 * time.Minute
	var waits []time.Time
	err := r.read(ctx, func(ch *change) error {
		due, err := ch.tx.DeliveriesDue(ch.now.Add(limit))
		if err != nil {
			return err
		}
		ids, err := ch.identities(dueNames(due)...)
		for _, id := range ids {
			if key := id.Newest(selectors.Pending); key != nil && key.Swapped && !r.failedIDs[id.Name] {
				waits = append(waits, id.Deliver.At)
				r.Logger.Info("waiting for caches, to deliver a key that changed in place", "identity", id.Name.Bare(), "until", id.Deliver.At.Format(time.TimeOnly)+" UTC")
			}
		}
		return err
	})
	slices.SortFunc(waits, time.Time.Compare)
	for i := 0; err == nil && i < len(waits); i++ {
		if err = r.Clock.Sleep(ctx, min(limit, waits[i].Sub(r.Now()))); err == nil {
			err = r.repeat(ctx, r.noticeClock, r.deliverKeys, r.confirmZones)
		}
	}
	return err
}
