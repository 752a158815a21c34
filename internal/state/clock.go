package state

import (
	"context"
	"crypto/rand"
	"time"

	"github.com/keyzone/keyzone/internal/store"
)

// Clock tells the time.
type Clock interface {
	Read() store.Reading
	Sleep(ctx context.Context, d time.Duration) error
}

type systemClock struct{}

// Where the system has no clock that outlasts a process, jumps show only within one.
var processID, processStart = store.ProcessBoot + rand.Text(), time.Now()

func (systemClock) Read() store.Reading {
	boot, uptime, ok := sinceBoot()
	if !ok {
		boot, uptime = processID, time.Since(processStart)
	}
	return store.Reading{Wall: time.Now().UTC(), Boot: boot, Uptime: uptime}
}

func (systemClock) Sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(d):
		return nil
	}
}

// Now gives the time by the state's clock.
func (s *State) Now() time.Time { return s.Clock.Read().Wall }

// Uptime reads the clock that cannot be set, for measuring waits.
func (s *State) Uptime() time.Duration { return s.Clock.Read().Uptime }
