package schedule

import (
	"context"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

func (r *Run) deliverDue(ctx context.Context) (progressed bool, err error) {
	var due []store.Due
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		due, err = tx.DeliveriesDue(r.state.Now())
		return err
	}); err != nil {
		return false, err
	}
	// A zone's listing may yet show that the state went back in time, and that a key must be withheld.
	due = slices.DeleteFunc(due, func(one store.Due) bool { return r.identityHasFailed(one.Name) || r.crew.has(task{one.Zone, listing}) })
	return r.Deliver(ctx, store.NamesOf(due))
}

// Deliver makes, or takes back, the deliveries that are due for the identities.
func (r *Run) Deliver(ctx context.Context, names []zone.Name) (progressed bool, err error) {
	return r.deliveries.Deliver(ctx, names)
}

// finishDeliveries stays until the run's commands have ended and, if asked to, until the keys
// that were swapped in place are delivered. After each, it publishes what follows from it.
func (r *Run) finishDeliveries(ctx context.Context) error {
	for announced := map[zone.Name]bool{}; !r.options.Detached; {
		swap, err := r.nextSwap(ctx, announced)
		if err != nil || !swap.Set && !r.deliveries.Outstanding() {
			return err
		}
		if err := r.deliveries.Wait(ctx, swap); err != nil {
			return err
		}
		if swap.Set {
			r.waited = 0
		}
		if err := r.Repeat(ctx, r.noticeClock, r.deliverDue, r.confirmZones); err != nil {
			return err
		}
	}
	return nil
}

// AwaitCommands returns once the run's delivery commands have ended.
func (r *Run) AwaitCommands(ctx context.Context) (err error) {
	for err == nil && r.deliveries.Outstanding() {
		err = r.deliveries.Wait(ctx, store.Moment{})
	}
	return err
}

// nextSwap gives the time at which caches have the next key that was swapped in place.
func (r *Run) nextSwap(ctx context.Context, announced map[zone.Name]bool) (next store.Moment, err error) {
	const limit = 5 * time.Minute
	if !r.options.FinishSwaps {
		return next, nil
	}
	err = r.state.Read(ctx, func(ch *change.Change) error {
		due, err := ch.Tx.DeliveriesDue(ch.Now.Add(limit))
		if err != nil {
			return err
		}
		ids, err := ch.Identities(store.NamesOf(due)...)
		for _, id := range ids {
			if key := id.Newest(selectors.Pending); key == nil || !key.Swapped || r.identityHasFailed(id.Name) || r.deliveries.Occupied(id.Name) {
				continue
			}
			if next = next.Earlier(id.Deliver); !announced[id.Name] {
				announced[id.Name] = true
				r.logger.Info("waiting for caches, to deliver a key that changed in place", "identity", id.Name.Bare(), "until", id.Deliver.At.Format(time.TimeOnly)+" UTC")
			}
		}
		return err
	})
	return next, err
}

// DestroyEndedKeys removes ended keys from their tokens. A transaction cannot do
// that, so each stays listed until it is gone, also while its token is out of reach.
func (r *Run) DestroyEndedKeys(ctx context.Context) error {
	var keys []store.TokenKey
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		keys, err = tx.Condemned()
		return err
	}); err != nil {
		return err
	}
	unreachable := map[selectors.Token]bool{}
	for _, key := range keys {
		if unreachable[key.Token] { // and a wrong PIN must not be tried until the token locks
			continue
		}
		if err := keystore.DestroyInToken(key.Token, key.ID); err != nil {
			unreachable[key.Token] = true
			r.logger.Warn("an ended key is still in its token; the next run tries again", "error", err)
		} else if err := r.state.Store().Write(ctx, r.options.Priority, func(tx *store.Tx) error { return tx.Destroyed(key) }); err != nil {
			return err
		}
	}
	return nil
}

// Warn implements delivery.Failures.
func (r *Run) Warn(name zone.Name, cause error) { r.logger.Warn(name.Bare() + ": " + cause.Error()) }
