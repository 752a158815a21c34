// Package delivery hands keys to their signers, and takes ended ones back. A key
// becomes active in the transaction that records its delivery.
package delivery

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/zone"
)

// Failures takes what goes wrong with one identity or one zone, and stops no other.
type Failures interface {
	IdentityFailed(name zone.Name, cause error)
	// ZoneFailed fails if the state itself is in trouble.
	ZoneFailed(ctx context.Context, zoneID int64, cause error) error
}

// Options says how one run delivers.
type Options struct {
	Priority store.Priority
	// SkipCommands leaves out the deliveries that run a program.
	SkipCommands bool
}

// Round is one run's deliveries.
type Round struct {
	state    *state.State
	failures Failures
	options  Options
	// unrecorded holds the identities whose delivery could not be stored. They get no second one.
	unrecorded map[zone.Name]bool
}

// Begin starts a run's deliveries.
func Begin(s *state.State, failures Failures, options Options) *Round {
	return &Round{state: s, failures: failures, options: options, unrecorded: map[zone.Name]bool{}}
}

// Deliver makes, or takes back, the deliveries that are due for the identities. It writes
// folders in batches. A command can be slow, so each has a lock and a transaction of its own.
func (r *Round) Deliver(ctx context.Context, names []zone.Name) (progressed bool, err error) {
	const batchSize = 200
	var withCommand []zone.Name
	for batch := range slices.Chunk(names, batchSize) {
		others, some, err := r.deliverBatch(ctx, "deliver", batch, false)
		if err != nil {
			return false, err
		}
		withCommand, progressed = append(withCommand, others...), progressed || some
	}
	for i := 0; i < len(withCommand) && !r.options.SkipCommands; i++ {
		_, some, err := r.deliverBatch(ctx, "deliver/"+withCommand[i].Bare(), withCommand[i:i+1], true)
		if err != nil {
			return false, err
		}
		progressed = progressed || some
	}
	return progressed, nil
}

// deliverBatch hands over the keys that are due. Unless commands is true, it skips and gives those that need one.
func (r *Round) deliverBatch(ctx context.Context, lockName string, names []zone.Name, commands bool) (skipped []zone.Name, progressed bool, err error) {
	lock, err := r.lockDelivery(ctx, lockName)
	if err != nil || lock == nil {
		return nil, false, err
	}
	defer lock.Release()
	var batch []*handover
	var dir string
	err = r.state.Read(ctx, func(ch *change.Change) error {
		if r.state.Clock.Read().JumpedAhead(ch.Head.Clock) > 0 {
			return nil // the waits have yet to be moved
		}
		settings, err := ch.Tx.Settings()
		if dir = settings.Dir; err != nil {
			return err
		}
		ids, err := ch.Identities(names...)
		for _, id := range ids {
			switch step := rotation.NextDelivery(&id.Identity.Identity); {
			case !step.Due(ch.Now) || r.unrecorded[id.Name]:
			case step.Action == rotation.Deliver && len(id.Spec.Deliver.Run) > 0 && !commands:
				skipped = append(skipped, id.Name)
			default:
				batch = append(batch, prepare(ch, id, step))
			}
		}
		return err
	})
	if err != nil || len(batch) == 0 {
		return skipped, false, err
	}
	var group errgroup.Group
	group.SetLimit(16) // the time goes on syncing files, which overlaps well
	for _, h := range batch {
		group.Go(func() error {
			if h.err == nil {
				h.err = r.handOver(ctx, h, dir)
			}
			return nil
		})
	}
	_ = group.Wait()
	return skipped, true, r.recordHandovers(ctx, batch)
}

// lockDelivery gives nil if a revocation would have to wait. The run that holds the lock then finds the delivery due.
func (r *Round) lockDelivery(ctx context.Context, name string) (*store.Lock, error) {
	if r.options.Priority == store.Ordinary {
		return r.state.Store().Lock(ctx, name)
	}
	limited, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
	defer cancel()
	lock, err := r.state.Store().Lock(limited, name)
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, nil
	}
	return lock, err
}
