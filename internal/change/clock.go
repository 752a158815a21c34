package change

import (
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
)

// FollowClock keeps a step of the wall clock from shortening a wait, or from
// leaving signatures that are not yet valid.
func (ch *Change) FollowClock(reading store.Reading) error {
	last := ch.Head.Clock
	ch.Head.Clock = reading
	if ch.Now.After(ch.Head.Latest) {
		ch.Head.Latest = ch.Now
	}
	if step := reading.JumpedAhead(last); step > 0 {
		ch.Audit("clock", "", fmt.Sprintf("the clock jumped ahead by %v; running waits move with it", step.Round(time.Second)), "")
		return ch.postponeAll(step)
	}
	if reading.SetBack(last) {
		ch.Audit("clock", "", fmt.Sprintf("the clock went back by %v", last.Wall.Sub(ch.Now).Round(time.Second)), "")
		return ch.reviewAllSignatures()
	}
	return nil
}

func (ch *Change) postponeAll(step time.Duration) error {
	shift := func(at *time.Time) {
		if !at.IsZero() {
			*at = times.Earlier(at.Add(step), ch.Now)
		}
	}
	zones, err := ch.AllZones()
	if err != nil {
		return err
	}
	for _, z := range zones {
		z.Keyring.Postpone(step, ch.Now)
		for _, at := range []*time.Time{&z.NegativeTTL.Seen, &z.DNSKEYTTL.Seen, &z.MaxTTL.Seen, &z.Parent.GoneSince, &z.Delegation.EndSeen} {
			shift(at)
		}
		if z.dirty = true; z.Leaving != nil {
			shift(&z.Leaving.Left)
		}
	}
	ids, err := ch.WaitingIdentities()
	for _, id := range ids {
		id.Postpone(step, ch.Now)
		id.dirty = true
	}
	return err
}

func (ch *Change) reviewAllSignatures() error {
	zones, err := ch.AllZones()
	for _, z := range zones {
		if z.Signing != nil {
			z.Sweep.Running, z.Sweep.After, z.dirty = true, nil, true
		}
	}
	return err
}

// TrustClock forgets that a later time was ever seen, after a clock that was
// wrongly ahead has been put right.
func (ch *Change) TrustClock() error {
	ch.Head.Latest = ch.Now
	ch.Audit("clock", "", "the clock is trusted; times ahead of it are taken back", "")
	if err := ch.postponeAll(0); err != nil {
		return err
	}
	for _, id := range ch.ids {
		for i := range id.Keys {
			if key := &id.Keys[i]; key.Live() {
				key.Activated, key.Expires = times.Earlier(key.Activated, ch.Now), times.Earlier(key.Expires, ch.Expiry(id, key))
			}
		}
		id.deferred = true
	}
	for _, z := range ch.zones {
		for i := range z.Keyring.Keys {
			z.Keyring.Keys[i].Since = times.Earlier(z.Keyring.Keys[i].Since, ch.Now)
		}
		z.MaintainSoon()
	}
	return ch.reviewAllSignatures()
}
