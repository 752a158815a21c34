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
	return r.Deliver(ctx, slices.DeleteFunc(store.NamesOf(due), func(name zone.Name) bool { return r.failedIDs[name] }))
}

// Deliver makes, or takes back, the deliveries that are due for the identities.
func (r *Run) Deliver(ctx context.Context, names []zone.Name) (progressed bool, err error) {
	return r.deliveries.Deliver(ctx, names)
}

// finishSwaps waits for the caches of keys that are swapped in, and delivers those keys.
func (r *Run) finishSwaps(ctx context.Context) error {
	const limit = 5 * time.Minute
	var waits []time.Time
	err := r.state.Read(ctx, func(ch *change.Change) error {
		due, err := ch.Tx.DeliveriesDue(ch.Now.Add(limit))
		if err != nil {
			return err
		}
		ids, err := ch.Identities(store.NamesOf(due)...)
		for _, id := range ids {
			if key := id.Newest(selectors.Pending); key != nil && key.Swapped && !r.failedIDs[id.Name] {
				waits = append(waits, id.Deliver.At)
				r.logger.Info("waiting for caches, to deliver a key that changed in place", "identity", id.Name.Bare(), "until", id.Deliver.At.Format(time.TimeOnly)+" UTC")
			}
		}
		return err
	})
	slices.SortFunc(waits, time.Time.Compare)
	for i := 0; err == nil && i < len(waits); i++ {
		if err = r.state.Clock.Sleep(ctx, min(limit, waits[i].Sub(r.state.Now()))); err == nil {
			err = r.Repeat(ctx, r.noticeClock, r.deliverDue, r.confirmZones)
		}
	}
	return err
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
