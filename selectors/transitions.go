package selectors

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/records"
)

var errRevoked = errors.New("the identity is revoked")

// keptRetired is how many retired keys stay as history.
const keptRetired = 8

// Declare sets what the identity should be. The keys that it has stay as they
// are: one that no longer fits is rotated out in its own time.
func (id *Identity) Declare(spec Spec) {
	for i := range id.Keys {
		switch key := &id.Keys[i]; {
		case !key.Live():
		case (key.Custody == NoKey) == (spec.Custody() == NoKey):
			key.Tags = nil
			if key.Token.Label == spec.Token.Label {
				key.Token = spec.Token // the module or the PIN may have moved
			}
		case key.Tags == nil:
			key.Tags = new(id.Spec.Tags)
		}
	}
	for i := range id.Keys {
		// A longer drain is how an operator keeps a key that a signer is late to give up.
		if key := &id.Keys[i]; key.State == Draining && spec.Drain > id.Spec.Drain {
			key.DrainFor = max(key.DrainFor, time.Duration(spec.TTL)*time.Second+spec.Drain)
		}
	}
	// An identity that comes back while it drains keeps the key that its signer has.
	for i := len(id.Keys) - 1; i >= 0 && id.Removed && id.Newest(Active) == nil; i-- {
		if key := &id.Keys[i]; key.State == Draining && !key.Activated.IsZero() {
			key.State, key.Ended, key.DrainFor = Active, time.Time{}, 0
		}
	}
	id.Spec, id.Removed, id.Failure = spec, false, nil
}

// Add makes a new key pending under label. The key has Custody and Token as declared.
func (id *Identity) Add(public records.PublicKey, label string, now time.Time) (*Key, error) {
	if id.Revocation != nil {
		return nil, errRevoked
	}
	if id.Newest(Pending) != nil {
		return nil, errors.New("a key is already pending")
	}
	key := Key{
		Label: label, State: Pending, Custody: id.Spec.Custody(), Token: id.Spec.Token,
		Algorithm: public.Algorithm, Public: public.Bytes, Bits: id.Spec.Bits, Created: now,
	}
	// A holder who goes back to a key that is still draining gets it once, not twice.
	id.Keys = slices.DeleteFunc(id.Keys, func(old Key) bool {
		return old.State == Draining && old.Label == label && id.Spec.Overlap && old.Custody == External && old.PublicKey().Equal(public)
	})
	for i := range id.Keys {
		if old := &id.Keys[i]; old.Label == label {
			old.Marked = false
			key.InPlace = key.InPlace || old.Live() && (!id.Spec.Overlap || old.Custody == NoKey || key.Custody == NoKey)
		}
	}
	id.noteDated(label)
	id.Keys, id.RotateNow = append(id.Keys, key), false
	return &id.Keys[len(id.Keys)-1], nil
}

// Adopt makes a key that is already in use the identity's first, under the declared label.
// ttl is the one with which others have published it, or 0.
func (id *Identity) Adopt(public records.PublicKey, ttl uint32, now time.Time) (key *Key, err error) {
	label := id.Spec.Adopt.Label
	if key = id.Find(public.Fingerprint()); key != nil && key.Live() { // its holder has handed over the private half
		key.Custody, key.Bits = id.Spec.Custody(), id.Spec.Bits
	} else if key, err = id.Add(public, label, now); err != nil {
		return nil, err
	}
	if ttl > 0 && id.record(label) == nil {
		id.Records = append(id.Records, Record{Label: label, Sum: "?", TTL: ttl})
	}
	id.Adopted = &Adopted{Fingerprint: public.Fingerprint(), Label: label}
	return key, nil
}

// Activate puts the pending key in service. The key before it drains, or is
// retired at once if its record has been taken over.
func (id *Identity) Activate(now time.Time) error {
	key := id.Newest(Pending)
	if key == nil || key.InPlace && !key.Swapped {
		return errors.New("no published key is pending")
	}
	for i := range id.Keys {
		switch old := &id.Keys[i]; {
		case old == key || !old.Live():
		case key.InPlace && old.Label == key.Label:
			old.State, old.Ended = Retired, now
		case old.State == Active:
			id.drain(old, now)
		}
	}
	key.State, key.Activated, key.InPlace, key.Swapped = Active, now, false, false
	id.Failure = nil
	id.forgetOldKeys()
	return nil
}

func (id *Identity) drain(key *Key, now time.Time) {
	ttl := id.Spec.TTL
	if record := id.record(key.Label); record != nil {
		ttl = max(ttl, record.TTL)
	}
	key.State, key.Ended, key.DrainFor = Draining, now, time.Duration(ttl)*time.Second+id.Spec.Drain
}

// Retire takes a key out of DNS: one that has drained, or a pending one that
// was never used. Pointers into Keys are stale afterwards.
func (id *Identity) Retire(key *Key, now time.Time) error {
	if key.State != Draining && key.State != Pending {
		return fmt.Errorf("a key that is %s cannot be retired", key.State)
	}
	key.State, key.Ended, key.InPlace, key.Swapped = Retired, now, false, false
	id.forgetOldKeys()
	return nil
}

// Remove ends the declaration. Every key that a signer may hold drains.
func (id *Identity) Remove(now time.Time) {
	id.Removed, id.RotateNow, id.Failure = true, false, nil
	if key := id.Newest(Pending); key != nil && key.InPlace {
		key.State, key.Ended, key.InPlace, key.Swapped = Retired, now, false, false
	}
	for i := range id.Keys {
		if key := &id.Keys[i]; key.State == Active || key.State == Pending {
			id.drain(key, now)
		}
	}
}

// Revoke ends every live key, and keeps the identity from getting another.
// A second revocation changes nothing.
func (id *Identity) Revoke(reason string, now time.Time) {
	for i := range id.Keys {
		id.RevokeKey(&id.Keys[i], now)
	}
	if id.Revocation == nil {
		id.Revocation = &Revocation{At: now, Reason: reason}
	}
	id.RotateNow, id.Failure = false, nil
}

// RevokeKey ends one key, if it is live.
func (id *Identity) RevokeKey(key *Key, now time.Time) {
	if key.Live() {
		key.State, key.Ended, key.InPlace, key.Swapped = Revoked, now, false, false
		key.Marked = protocols[id.Spec.Protocol].marker != nil
	}
}

// Reinstate lets a revoked identity have keys again. The revoked ones stay revoked.
func (id *Identity) Reinstate() error {
	if id.Revocation == nil {
		return errors.New("the identity is not revoked")
	}
	id.Revocation = nil
	return nil
}

// forgetOldKeys bounds the history, but keeps what says when each ring label is free.
func (id *Identity) forgetOldKeys() {
	seen, retired := map[string]bool{}, 0
	for i := len(id.Keys) - 1; i >= 0; i-- {
		key := id.Keys[i]
		if key.State == Retired {
			if retired++; retired > keptRetired && (seen[key.Label] || !slices.Contains(id.Spec.Ring, key.Label)) {
				id.Keys = slices.Delete(id.Keys, i, i+1)
			}
		}
		seen[key.Label] = true
	}
}

// Postpone moves every running wait after the clock has jumped ahead by step.
// No wait is left to start in the future.
func (id *Identity) Postpone(step time.Duration, now time.Time) {
	shift := func(at *time.Time) {
		if !at.IsZero() {
			if *at = at.Add(step); at.After(now) {
				*at = now
			}
		}
	}
	for i := range id.Keys {
		if key := &id.Keys[i]; key.State == Draining || key.State == Retired && now.Add(-step).Before(key.Ended.Add(CoolingOff)) {
			shift(&key.Ended)
		}
	}
	for i := range id.Records {
		if record := &id.Records[i]; now.Add(-step).Before(record.settles()) {
			shift(&record.Seen)
		}
	}
}
