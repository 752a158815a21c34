package schedule

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
)

// followMoves looks, once in a run, where the delegation of each moving zone leads.
func (r *Run) followMoves(ctx context.Context) (bool, error) {
	if r.followedMoves || r.options.Quick {
		return false, nil
	}
	r.followedMoves = true
	var leaving []*store.Zone
	if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		leaving, err = tx.ZonesLeaving()
		return err
	}); err != nil {
		return false, err
	}
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for _, old := range leaving {
		group.Go(func() error { return r.followMove(ctx, old) })
	}
	return false, group.Wait()
}

func (r *Run) followMove(ctx context.Context, old *store.Zone) error {
	view, err := r.observer.Departure(ctx, old)
	if err != nil {
		return err
	}
	altered := false
	note := func(ch *change.Change) error {
		z, err := ch.Zone(old.ID)
		if err != nil || z == nil || z.Leaving == nil || z.Leaving.To != old.Leaving.To {
			return err
		}
		err = z.NoteDeparture(view)
		altered = z.Altered()
		return err
	}
	// So that a look that shows nothing new writes nothing.
	if err := r.state.Read(ctx, note); err != nil || !altered {
		return err
	}
	return r.state.Write(ctx, store.Ordinary, note)
}
