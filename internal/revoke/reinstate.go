package revoke

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Reinstatement says how to bring a revoked identity back.
type Reinstatement struct {
	// Key is the new public key of an identity whose holder keeps the private half, unless that is declared.
	Key    records.PublicKey
	Reason string
	// SameKey is the operator's word that the key which a delegate led to when it was revoked is safe.
	SameKey bool
}

// Reinstate brings a revoked identity back with a new key. The next run publishes it.
// The warning, if any, says what could not be checked about the key behind a delegate.
func (k *Revoker) Reinstate(ctx context.Context, name zone.Name, how Reinstatement) (warning string, err error) {
	if warning, err = k.checkTarget(ctx, name, how.SameKey); err != nil {
		return "", err
	}
	key, reason := how.Key, how.Reason
	return warning, k.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		id, err := ch.KnownIdentity(name)
		if err != nil {
			return err
		}
		if !key.IsZero() {
			if id.Spec.Remote {
				return fault.Inputf("the signer of %s brings its key when it joins, so this takes no public key", name.Bare())
			} else if id.Spec.Custody() != selectors.External {
				return fault.Inputf("keyzone makes the keys of %s, so it takes no public key", name.Bare())
			}
			if key.Algorithm != id.Spec.Algorithm {
				return fault.Inputf("%s takes an %s key, and this one is %s", name.Bare(), id.Spec.Algorithm, key.Algorithm)
			}
			id.Spec.PublicKey = key.Bytes
		}
		return ch.Reinstate(id, reason)
	})
}

// checkTarget refuses to send verifiers to a revoked key again.
func (k *Revoker) checkTarget(ctx context.Context, name zone.Name, sameKey bool) (warning string, err error) {
	id, home, err := k.withHome(ctx, name)
	if err != nil || id.Revocation == nil || id.Target() == "" || home == nil {
		return "", err
	}
	target := id.Target().Bare()
	keys, unread := k.observer.KeysBehind(ctx, home, id.Target())
	var revoked map[store.Fingerprint]zone.Name
	if err := k.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		revoked, err = tx.RevokedKeys(keys...)
		return err
	}); err != nil {
		return "", err
	}
	for _, as := range revoked {
		return "", fault.WithHint(fmt.Errorf("%s would lead to %s, which holds a key that was revoked, as %s", name.Bare(), target, as.Bare()),
			"have its holder publish a new key there first; nothing was changed")
	}
	same := slices.ContainsFunc(keys, func(key store.Fingerprint) bool { return slices.Contains(store.Unpacked(id.Delegated), key) })
	switch {
	case sameKey:
	case same:
		return "", fault.WithHint(fmt.Errorf("%s would lead to %s, which still holds the key that it had when %[1]s was revoked", name.Bare(), target),
			"have its holder publish a new key there first, or pass --same-key if that key is safe; nothing was changed")
	case unread != nil:
		return fmt.Sprintf("the key at %s could not be checked (%v), so it may be the one that was revoked", target, unread), nil
	case len(keys) > 0 && len(id.Delegated) == 0:
		return fmt.Sprintf("the key at %s was not read at the revocation, so the one there now may be the same", target), nil
	}
	return "", nil
}

func (k *Revoker) withHome(ctx context.Context, name zone.Name) (id *change.Identity, home *store.Zone, err error) {
	err = k.state.Read(ctx, func(ch *change.Change) error {
		if id, err = ch.KnownIdentity(name); err != nil {
			return err
		}
		home, err = ch.Tx.ZoneByID(id.Zone)
		return err
	})
	return id, home, err
}

// noteTargets remembers the keys that the revoked delegates led to, for the day that one is reinstated.
func (r *revocation) noteTargets(ctx context.Context) error {
	const patience = 5 * time.Second
	limited, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	behind := map[zone.Name][]store.Fingerprint{}
	for _, name := range r.aliases {
		id, home, err := r.withHome(ctx, name)
		if err != nil {
			return err
		}
		keys, asked := behind[id.Target()]
		if !asked && home != nil {
			keys, _ = r.observer.KeysBehind(limited, home, id.Target()) // reinstating warns of a key that was not read
			behind[id.Target()] = keys
		}
		if len(keys) == 0 {
			continue
		}
		if err := r.state.Write(ctx, store.Urgent, func(ch *change.Change) error {
			id, err := ch.KnownIdentity(name)
			if err == nil {
				id.Delegated = store.Packed(slices.Compact(slices.Sorted(slices.Values(append(store.Unpacked(id.Delegated), keys...)))))
				id.Touch()
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
