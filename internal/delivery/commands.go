package delivery

import (
	"context"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

const (
	// Commands run one after another, as they may share a signer. One that takes longer than slowCommand no longer holds up the next.
	slowCommand = 500 * time.Millisecond
	// otherProcess is how long to wait for a command that another process runs for the same identity.
	otherProcess = 2 * time.Second
	// A server tries a failed command again after a pause that doubles between these.
	firstPause, lastPause = 100 * time.Millisecond, 10 * time.Second
)

// commands holds the deliveries that run a program. In a server they outlast the run that started them.
type commands struct {
	turn chan struct{}
	all  sync.WaitGroup

	mu      sync.Mutex
	running map[zone.Name]bool
	pauses  map[zone.Name]pause
}

type pause struct{ until, length time.Duration }

// start runs an identity's delivery beside all other work, unless it is running or has just failed.
func (r *Round) start(ctx context.Context, name zone.Name) {
	c := &r.commands
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running[name] || r.state.Uptime() < c.pauses[name].until {
		return
	}
	c.running[name] = true
	r.mu.Lock()
	r.started++
	r.mu.Unlock()
	c.all.Go(func() {
		if err := r.runCommand(ctx, name); err != nil {
			r.leaveOut(name)
			r.failures.IdentityFailed(name, err)
		}
		c.mu.Lock()
		delete(c.running, name)
		c.mu.Unlock()
		r.mu.Lock()
		r.finished++
		r.mu.Unlock()
		select {
		case r.ended <- struct{}{}:
		default:
		}
	})
}

func (r *Round) runCommand(ctx context.Context, name zone.Name) error {
	select {
	case r.commands.turn <- struct{}{}:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	pass := sync.OnceFunc(func() { <-r.commands.turn })
	defer pass()
	defer time.AfterFunc(slowCommand, pass).Stop()
	lock, err := r.lockWithin(ctx, "deliver/"+name.Bare(), otherProcess)
	if err != nil || lock == nil {
		r.leaveOut(name)
		return err
	}
	defer lock.Release()
	_, _, err = r.deliverBatch(ctx, []zone.Name{name}, true)
	return err
}

// noteOutcome spaces out the attempts at a delivery that keeps failing.
func (r *Round) noteOutcome(name zone.Name, failed bool) {
	c := &r.commands
	c.mu.Lock()
	defer c.mu.Unlock()
	length := min(max(2*c.pauses[name].length, firstPause), lastPause)
	if delete(c.pauses, name); failed {
		c.pauses[name] = pause{r.state.Uptime() + length, length}
	}
}

// Occupied reports whether the round can do nothing for an identity now, since its command runs or it is left out.
func (r *Round) Occupied(name zone.Name) bool {
	r.commands.mu.Lock()
	defer r.commands.mu.Unlock()
	return r.commands.running[name] || r.state.Uptime() < r.commands.pauses[name].until || r.isLeftOut(name)
}

// Outstanding reports whether a command of the round has not ended, or has ended since Wait last returned.
func (r *Round) Outstanding() bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.noticed < r.started
}

// Wait returns when a command of the round has ended, or at until if that is set.
func (r *Round) Wait(ctx context.Context, until store.Moment) error {
	defer func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.noticed = r.finished
	}()
	if !r.Outstanding() && until.Set {
		return r.state.Clock.Sleep(ctx, until.At.Sub(r.state.Now()))
	}
	var due <-chan time.Time
	if until.Set {
		due = time.After(until.At.Sub(r.state.Now()))
	}
	select {
	case <-r.ended:
	case <-due:
	case <-ctx.Done():
	}
	return context.Cause(ctx)
}

// Close waits for every command that is running.
func (d *Deliverer) Close() { d.commands.all.Wait() }
