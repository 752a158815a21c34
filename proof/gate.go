package proof

import (
	"context"
	"errors"
	"sync"
)

// ErrBusy is the error of a look-up that was not made, as too many others are waiting.
var ErrBusy = errors.New("too many look-ups")

// The look-ups that one gate lets run, and lets run or wait.
const (
	maxRunning, maxRunningPerDomain = 512, 32
	maxEntered, maxEnteredPerDomain = 8192, 1024
)

// gate bounds the sockets and goroutines that invented names can cause. A
// domain whose servers never answer fills only its own part.
type gate struct {
	running chan struct{}

	mu      sync.Mutex
	entered int
	lanes   map[string]*lane
}

type lane struct {
	domain  string
	running chan struct{}
	entered int
}

func newGate() *gate {
	return &gate{running: make(chan struct{}, maxRunning), lanes: map[string]*lane{}}
}

// enter never waits. It gives nil if there is no room; otherwise run must follow.
func (g *gate) enter(domain string) *lane {
	g.mu.Lock()
	defer g.mu.Unlock()
	l := g.lanes[domain]
	if g.entered >= maxEntered || l != nil && l.entered >= maxEnteredPerDomain {
		return nil
	}
	if l == nil {
		l = &lane{domain: domain, running: make(chan struct{}, maxRunningPerDomain)}
		g.lanes[domain] = l
	}
	g.entered++
	l.entered++
	return l
}

// run calls work in its turn, unless ctx ends first.
func (g *gate) run(ctx context.Context, l *lane, work func()) {
	defer g.leave(l)
	for _, running := range []chan struct{}{l.running, g.running} {
		select {
		case running <- struct{}{}:
			defer func() { <-running }()
		case <-ctx.Done():
			return
		}
	}
	work()
}

func (g *gate) leave(l *lane) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.entered--
	if l.entered--; l.entered == 0 {
		delete(g.lanes, l.domain)
	}
}
