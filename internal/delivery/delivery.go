// Package delivery hands keys to their signers, and takes ended ones back. A key
// becomes active in the transaction that records its delivery.
package delivery

import (
	"context"
	"slices"
	"sync"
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
	// Warn takes trouble that fails nothing.
	Warn(name zone.Name, cause error)
	// ZoneFailed fails if the state itself is in trouble.
	ZoneFailed(ctx context.Context, zoneID int64, cause error) error
}

// Options says how one run delivers.
type Options struct {
	Priority store.Priority
	// SkipCommands leaves out the deliveries that run a program.
	SkipCommands bool
}

// Deliverer delivers the keys of one state. It is safe for concurrent use.
type Deliverer struct {
	state    *state.State
	commands commands
}

// New gives a deliverer.
func New(s *state.State) *Deliverer {
	return &Deliverer{state: s, commands: commands{turn: make(chan struct{}, 1), running: map[zone.Name]bool{}, pauses: map[zone.Name]pause{}}}
}

// Round is one run's deliveries.
type Round struct {
	*Deliverer
	failures Failures
	options  Options
	// ended gets a signal when one of its commands has ended.
	ended chan struct{}

	mu sync.Mutex
	// leftOut holds the identities that get no further attempt: another process has them, or their delivery could not be stored.
	leftOut map[zone.Name]bool
	// These count its commands. noticed is how many had finished when Wait last returned.
	started, finished, noticed int
}

// Begin starts a run's deliveries.
func (d *Deliverer) Begin(failures Failures, options Options) *Round {
	return &Round{Deliverer: d, failures: failures, options: options, ended: make(chan struct{}, 1), leftOut: map[zone.Name]bool{}}
}

// Deliver makes, or takes back, the deliveries that are due for the identities. It writes folders
// in batches. A delivery that runs a command is only started, and goes on beside all other work.
func (r *Round) Deliver(ctx context.Context, names []zone.Name) (progressed bool, err error) {
	const batchSize = 200
	for batch := range slices.Chunk(names, batchSize) {
		lock, err := r.lockFolders(ctx)
		if err != nil || lock == nil {
			return progressed, err
		}
		withCommand, some, err := r.deliverBatch(ctx, batch, false)
		if lock.Release(); err != nil {
			return false, err
		}
		for i := 0; i < len(withCommand) && !r.options.SkipCommands; i++ {
			r.start(ctx, withCommand[i])
		}
		progressed = progressed || some
	}
	return progressed, nil
}

// lockFolders gives nil if a revocation would have to wait. The run that holds the lock then finds the delivery due.
func (r *Round) lockFolders(ctx context.Context) (*store.Lock, error) {
	if r.options.Priority == store.Ordinary {
		return r.state.Store().Lock(ctx, "deliver")
	}
	return r.lockWithin(ctx, "deliver", 500*time.Millisecond)
}

// lockWithin gives nil if another process keeps the lock for longer than limit.
func (r *Round) lockWithin(ctx context.Context, name string, limit time.Duration) (*store.Lock, error) {
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	lock, err := r.state.Store().Lock(limited, name)
	if err != nil && ctx.Err() == nil && limited.Err() != nil {
		return nil, nil
	}
	return lock, err
}

func (r *Round) leaveOut(name zone.Name) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.leftOut[name] = true
}

func (r *Round) isLeftOut(name zone.Name) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.leftOut[name]
}

// deliverBatch hands over the keys that are due. Unless commands is true, it skips and gives those that need one.
func (r *Round) deliverBatch(ctx context.Context, names []zone.Name, commands bool) (skipped []zone.Name, progressed bool, err error) {
	var batch []*task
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
			case !step.Due(ch.Now) || id.Withheld != nil || r.isLeftOut(id.Name):
			case !commands && (step.Action == rotation.Tell || step.Action == rotation.Deliver && len(id.Destination().Run) > 0):
				skipped = append(skipped, id.Name)
			default:
				// The files go at once, and no command can hold that up. It is told afterwards.
				if step.Action == rotation.Withdraw && len(id.Destination().Run)+len(id.Delivered.To.Run) > 0 {
					skipped = append(skipped, id.Name)
				}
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
	for _, t := range batch {
		group.Go(func() error {
			if t.err == nil {
				t.err = r.do(ctx, t, dir)
			}
			return nil
		})
	}
	_ = group.Wait()
	return skipped, true, r.record(ctx, batch)
}
