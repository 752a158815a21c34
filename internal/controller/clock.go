package controller

import (
	"context"
	"crypto/rand"
	"fmt"
	"strings"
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
var processID, processStart = processPrefix + rand.Text(), time.Now()

const processPrefix = "process/"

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

// Now gives the time by the controller's clock.
func (c *Controller) Now() time.Time { return c.Clock.Read().Wall }

const (
	// jumpTolerance is far above the noise of reading two clocks.
	jumpTolerance = time.Second
	// setBackTolerance is well within the hour by which signatures are backdated.
	setBackTolerance = 10 * time.Minute
)

// jumpedAhead gives how much further the wall clock has moved than time has, or 0.
func jumpedAhead(last, now store.Reading) time.Duration {
	if step := now.Wall.Sub(last.Wall) - (now.Uptime - last.Uptime); last.Boot == now.Boot && step > jumpTolerance {
		return step
	}
	return 0
}

func setBack(last, now store.Reading) bool { return now.Wall.Before(last.Wall.Add(-setBackTolerance)) }

// rebooted reports whether the stored reading is of no use any more for finding jumps.
func rebooted(last, now store.Reading) bool {
	return last.Boot != now.Boot && !strings.HasPrefix(now.Boot, processPrefix)
}

// followClock keeps a step of the wall clock from shortening a wait, or from
// leaving signatures that are not yet valid.
func (ch *change) followClock(reading store.Reading) error {
	last := ch.head.Clock
	ch.head.Clock = reading
	if ch.now.After(ch.head.Latest) {
		ch.head.Latest = ch.now
	}
	if step := jumpedAhead(last, reading); step > 0 {
		ch.audit("clock", "", fmt.Sprintf("the clock jumped ahead by %v; running waits move with it", step.Round(time.Second)), "")
		return ch.postponeAll(step)
	}
	if setBack(last, reading) {
		ch.audit("clock", "", fmt.Sprintf("the clock went back by %v", last.Wall.Sub(ch.now).Round(time.Second)), "")
		return ch.reviewAllSignatures()
	}
	return nil
}

func (ch *change) postponeAll(step time.Duration) error {
	shift := func(at *time.Time) {
		if !at.IsZero() {
			*at = earlier(at.Add(step), ch.now)
		}
	}
	zones, err := ch.allZones()
	if err != nil {
		return err
	}
	for _, z := range zones {
		z.Keyring.Postpone(step, ch.now)
		for _, at := range []*time.Time{&z.NegativeTTL.Seen, &z.DNSKEYTTL.Seen, &z.MaxTTL.Seen, &z.Parent.GoneSince, &z.Delegation.EndSeen} {
			shift(at)
		}
		z.dirty = true
	}
	ids, err := ch.waitingIdentities()
	for _, id := range ids {
		id.Postpone(step, ch.now)
		id.dirty = true
	}
	return err
}

// waitingIdentities gives every identity that can have a wait running.
func (ch *change) waitingIdentities() ([]*tracked, error) {
	declared, err := ch.tx.DeclaredIdentities()
	if err != nil {
		return nil, err
	}
	enrolled, err := ch.tx.BusyEnrolled()
	if err != nil {
		return nil, err
	}
	return ch.track(append(declared, enrolled...))
}

func (ch *change) reviewAllSignatures() error {
	zones, err := ch.allZones()
	for _, z := range zones {
		if z.Signing != nil {
			z.Sweep.Running, z.Sweep.After, z.dirty = true, nil, true
		}
	}
	return err
}

// trustClock forgets that a later time was ever seen, after a clock that was
// wrongly ahead has been put right.
func (ch *change) trustClock() error {
	ch.head.Latest = ch.now
	ch.audit("clock", "", "the clock is trusted; times ahead of it are taken back", "")
	if err := ch.postponeAll(0); err != nil {
		return err
	}
	for _, id := range ch.ids {
		for i := range id.Keys {
			if key := &id.Keys[i]; key.Live() {
				key.Activated, key.Expires = earlier(key.Activated, ch.now), earlier(key.Expires, ch.expiry(id, key))
			}
		}
		id.deferred = true
	}
	for _, z := range ch.zones {
		for i := range z.Keyring.Keys {
			z.Keyring.Keys[i].Since = earlier(z.Keyring.Keys[i].Since, ch.now)
		}
		z.tendSoon()
	}
	return ch.reviewAllSignatures()
}

func earlier(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

func later(a, b time.Time) time.Time {
	if b.After(a) {
		return b
	}
	return a
}

func seconds(ttl uint32) time.Duration { return time.Duration(ttl) * time.Second }
