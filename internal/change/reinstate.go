package change

import (
	"errors"
	"fmt"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// ErrNeedsNewKey is the error of reinstating an identity whose holder has not made a new key.
var ErrNeedsNewKey = errors.New("its public key is revoked, and only its holder can make a new one")

// Reinstate lets a revoked identity have a key again, and makes it.
func (ch *Change) Reinstate(id *Identity, reason string) error {
	if id.Removed {
		return fault.WithHint(fmt.Errorf("%s is no longer declared", id.Name.Bare()), "declare it and apply, then reinstate it")
	}
	if id.Spec.Custody() == selectors.External && id.Revocation != nil {
		key := store.FingerprintOf(records.PublicKey{Bytes: id.Spec.PublicKey})
		revoked, err := ch.Tx.RevokedKeys(key)
		if err == nil && len(revoked) > 0 {
			err = fault.WithHint(fmt.Errorf("%s: %w", id.Name.Bare(), ErrNeedsNewKey), "declare the new `public_key`, or pass it with --public-key")
		}
		if err != nil {
			return err
		}
		users, err := ch.Tx.LiveKeys(key)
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
	ch.Audit("reinstated", id.Name, "", reason)
	ch.Event("reinstated", id.Name, reason)
	ch.noteKeyless(id)
	return ch.Advance(id)
}
