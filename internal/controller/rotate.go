package controller

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Rotate asks for a rotation of each identity, of all or of none. Run carries them out.
// Where lenient is true, it skips those that cannot rotate, and gives the reasons.
func (c *Controller) Rotate(ctx context.Context, names []zone.Name, lenient bool) (skipped []error, err error) {
	err = c.write(ctx, store.Ordinary, func(ch *change) error {
		if err := ch.checkMaster(); err != nil { // or the request would outlive the error
			return err
		}
		ids, err := ch.identities(names...)
		skipped = nil
		for _, id := range ids {
			if err := ch.mayRotate(id); err != nil {
				if skipped = append(skipped, err); !lenient {
					return err
				}
				continue
			}
			// With a key already pending, this only cuts short the pause after a failure.
			if id.RotateNow = id.Newest(selectors.Pending) == nil; id.RotateNow {
				ch.audit("asked to rotate", id.Name, "", "")
			} else if !lenient {
				c.Logger.Info("a rotation is already under way", "identity", id.Name.Bare())
			}
			if id.Failure != nil {
				id.Failure.RetryAt = ch.now
			}
			id.dirty = true
		}
		if err == nil && len(skipped) > 0 && len(skipped) == len(ids) {
			return skipped[0]
		}
		return err
	})
	return skipped, err
}

func (ch *change) mayRotate(id *tracked) error {
	name := id.Name.Bare()
	switch _, free, ok := id.NextLabel(ch.now); {
	case id.Revocation != nil:
		return fault.WithHint(fmt.Errorf("%s is revoked", name), "`keyzone reinstate` brings it back with a new key")
	case id.Removed:
		return fmt.Errorf("%s is no longer declared", name)
	case id.Spec.Custody() == selectors.NoKey:
		return fmt.Errorf("%s has no key to rotate", name)
	case id.Spec.Custody() == selectors.External:
		return fault.WithHint(fmt.Errorf("the holder of %s makes its keys", name), "declare the new `public_key` and apply, or enroll it with --replace")
	case id.Newest(selectors.Pending) != nil || len(id.Spec.Ring) == 0:
	case !ok:
		return fault.WithHint(fmt.Errorf("every label in the ring of %s is in use", name), "add a label; for a stolen key, use `keyzone revoke --rekey`")
	case free.After(ch.now):
		return fault.WithHint(fmt.Errorf("no label in the ring of %s is free before %s", name, free.Format(time.RFC3339)),
			"add a label; for a stolen key, use `keyzone revoke --rekey`")
	}
	return nil
}

// Reinstate brings a revoked identity back with a new key. Run publishes it.
// An identity whose holder keeps the private half needs the new public key, here or in its declaration.
func (c *Controller) Reinstate(ctx context.Context, name zone.Name, key records.PublicKey, reason string) error {
	return c.write(ctx, store.Ordinary, func(ch *change) error {
		id, err := ch.knownIdentity(name)
		if err != nil {
			return err
		}
		if !key.IsZero() {
			if id.Spec.Custody() != selectors.External {
				return fault.Inputf("keyzone makes the keys of %s, so it takes no public key", name.Bare())
			}
			if key.Algorithm != id.Spec.Algorithm {
				return fault.Inputf("%s takes an %s key, and this one is %s", name.Bare(), id.Spec.Algorithm, key.Algorithm)
			}
			id.Spec.PublicKey = key.Bytes
		}
		return ch.reinstate(id, reason)
	})
}

var errNeedsNewKey = errors.New("its public key is revoked, and only its holder can make a new one")

func (ch *change) reinstate(id *tracked, reason string) error {
	if id.Removed {
		return fault.WithHint(fmt.Errorf("%s is no longer declared", id.Name.Bare()), "declare it and apply, then reinstate it")
	}
	if id.Spec.Custody() == selectors.External && id.Revocation != nil {
		key := store.FingerprintOf(records.PublicKey{Bytes: id.Spec.PublicKey})
		revoked, err := ch.tx.RevokedKeys(key)
		if err == nil && len(revoked) > 0 {
			err = fault.WithHint(fmt.Errorf("%s: %w", id.Name.Bare(), errNeedsNewKey), "declare the new `public_key`, or pass it with --public-key")
		}
		if err != nil {
			return err
		}
		users, err := ch.tx.LiveKeys(key)
		if err == nil && len(users) > 0 {
			err = fault.Inputf("this public key belongs to %s", users[0].Name.Bare())
		}
		if err != nil {
			return err
		}
	}
	if err := id.Reinstate(); err != nil {
		return fmt.Errorf("%s: %w", id.Name.Bare(), err)
	}
	ch.audit("reinstated", id.Name, "", reason)
	ch.event("reinstated", id.Name, reason)
	return ch.advance(id)
}
