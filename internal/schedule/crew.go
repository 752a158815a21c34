package schedule

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
)

const (
	// zonesAtOnce bounds the zones of one service that are worked on side by side.
	zonesAtOnce = 16
	// A phase leaves its tasks to go on by themselves once none has ended for quietTime, or after longestPhase.
	quietTime    = 250 * time.Millisecond
	longestPhase = 2 * time.Second
)

type taskKind int

const (
	listing taskKind = iota
	revoking
	confirming
)

// task is one zone's work that waits for other machines.
type task struct {
	zone int64
	kind taskKind
}

// crew runs the tasks, so that a provider or a nameserver that hangs holds up only its own zones. The zero value is ready to use.
type crew struct {
	mu      sync.Mutex
	running map[task]bool
	slots   map[string]chan struct{}
	// ended is closed, and replaced, whenever a task ends.
	ended chan struct{}
	// progressed and err are what has come of the tasks since they were last collected.
	progressed bool
	err        error
}

// do starts work on each zone that has no such task yet, and waits for as long as that keeps getting somewhere.
func (c *crew) do(ctx context.Context, kind taskKind, zones []*store.Zone, work func(*store.Zone) (progressed bool, err error)) (bool, error) {
	done, started := make(chan struct{}, len(zones)), 0
	for _, z := range zones {
		t := task{z.ID, kind}
		slots := c.claim(t, z.Config.Provider.Service())
		if slots == nil {
			continue
		}
		started++
		go func() {
			slots <- struct{}{}
			progressed, err := work(z)
			<-slots
			c.finish(t, progressed, err)
			done <- struct{}{}
		}()
	}
	for limit := time.After(longestPhase); started > 0 && ctx.Err() == nil; started-- {
		select {
		case <-done:
		case <-time.After(quietTime):
			started = 0
		case <-limit:
			started = 0
		}
	}
	progressed, _, err := c.collect()
	return progressed, err
}

// claim gives the slots of a task that may start, or nil. Revocations have their own, so that they never queue behind other work.
func (c *crew) claim(t task, service string) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.running == nil {
		c.running, c.slots, c.ended = map[task]bool{}, map[string]chan struct{}{}, make(chan struct{})
	}
	if c.running[t] {
		return nil
	}
	if t.kind == revoking {
		service = "revoking " + service
	}
	if c.running[t] = true; c.slots[service] == nil {
		c.slots[service] = make(chan struct{}, zonesAtOnce)
	}
	return c.slots[service]
}

func (c *crew) finish(t task, progressed bool, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.running, t)
	c.progressed, c.err = c.progressed || progressed, cmp.Or(c.err, err)
	close(c.ended)
	c.ended = make(chan struct{})
}

// collect gives what has come of the tasks. While some still run, next is closed when one ends.
func (c *crew) collect() (progressed bool, next <-chan struct{}, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.running) > 0 {
		next = c.ended
	}
	progressed, err, c.progressed, c.err = c.progressed, c.err, false, nil
	return progressed, next, err
}

// drain returns once every task has ended.
func (c *crew) drain() (err error) {
	for {
		_, next, failure := c.collect()
		if err = cmp.Or(err, failure); next == nil {
			return err
		}
		<-next
	}
}

func (c *crew) has(t task) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.running[t]
}

func (c *crew) busy() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.running) > 0 || c.progressed
}
