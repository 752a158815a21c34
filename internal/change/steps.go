package change

import (
	"crypto"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// stuck is an error that stops one identity, and leaves the others to go on.
type stuck struct{ error }

// Advance publishes the identity as it stands, and takes every step that is due.
func (ch *Change) Advance(id *Identity) error {
	if id.deferred = false; id.Withheld != nil {
		id.dirty = true
		return nil
	}
	for {
		if err := ch.Publish(id); err != nil {
			return err
		}
		step := rotation.Next(&id.Identity.Identity, ch.Now)
		if !step.Due(ch.Now) || id.deleted || id.Stuck && step.Action == rotation.MakeKey {
			return nil
		}
		err := ch.take(id, step)
		if cause, ok := errors.AsType[stuck](err); ok {
			ch.fail(id, fmt.Errorf("could not %s: %w", step.Action, cause.error), ch.Now)
			return nil
		}
		if err != nil {
			return fmt.Errorf("%s: %w", id.Name.Bare(), err)
		}
	}
}

func (ch *Change) take(id *Identity, step rotation.Step) error {
	switch step.Action {
	case rotation.MakeKey:
		return ch.makeKey(id)
	case rotation.Swap:
		ch.Swap(id, step.Key)
	case rotation.Activate:
		return ch.Activate(id)
	case rotation.Retire:
		ch.auditKey("retired", id, step.Key)
		if step.Key.State == selectors.Pending {
			id.Failure = nil
		}
		return id.Retire(step.Key, ch.Now)
	case rotation.Renew:
		step.Key.Expires = ch.Expiry(id, step.Key)
		ch.auditKey("renewed", id, step.Key)
	case rotation.Unmark:
		step.Key.Marked = false
		ch.auditKey("unmarked", id, step.Key)
	case rotation.Forget:
		id.deleted = true
	default:
		return fmt.Errorf("cannot %s inside a transaction", step.Action)
	}
	return nil
}

// Expiry gives the expiry that a key's record would state if it were made now.
func (ch *Change) Expiry(id *Identity, key *selectors.Key) time.Time {
	return rotation.Expiry(&id.Identity.Identity, key, times.Later(ch.Now, ch.Head.Latest))
}

func (ch *Change) auditKey(action string, id *Identity, key *selectors.Key) {
	ch.Audit(action, id.Name, DescribeKey(id.Spec, *key), "")
}

// DescribeKey names a key for the audit trail.
func DescribeKey(spec selectors.Spec, key selectors.Key) string {
	text := "record"
	if key.Custody != selectors.NoKey {
		text = fmt.Sprintf("%s key %.16s", key.Algorithm, key.PublicKey().Fingerprint())
	}
	if key.Label != spec.Name {
		text += " at " + key.Label
	}
	return text
}

// Swap puts a pending key in place of the one before it.
func (ch *Change) Swap(id *Identity, key *selectors.Key) {
	key.Swapped = true
	ch.auditKey("swapped in", id, key)
}

// Activate puts the identity's pending key in service.
func (ch *Change) Activate(id *Identity) error {
	key, rotated := id.Newest(selectors.Pending), id.InService()
	ch.auditKey("activated", id, key)
	if rotated {
		ch.Event("rotated", id.Name, "")
	}
	return id.Activate(ch.Now)
}

// FailDelivery notes that a signer could not take a key. pending is that key, unless it was an active one.
func (ch *Change) FailDelivery(id *Identity, pending *selectors.Key, cause error) error {
	retry := ch.Now
	if pending != nil && pending.Swapped {
		// The signer still has the old key, so that goes back into DNS. Each try
		// cuts it off for a moment, so they are spaced out.
		const spacing = 10
		pending.Swapped, pending.Released, retry = false, false, ch.Now.Add(spacing*times.Seconds(min(id.Spec.TTL, selectors.InPlaceTTL)))
	}
	ch.fail(id, cause, retry)
	return ch.Advance(id)
}

func (ch *Change) makeKey(id *Identity) error {
	label, err := ch.freeLabel(id)
	if err != nil {
		return err
	}
	public, private, err := ch.newKey(id)
	if err != nil {
		return err
	}
	var prev []byte
	if old := id.Newest(selectors.Active); old != nil && id.Vouches() && old.Label == label && old.Custody.Delivered() && !public.IsZero() {
		signer, err := ch.identitySigner(*old)
		if err == nil {
			prev, err = signer.Sign(nil, public.Bytes, crypto.Hash(0))
		}
		// prev is optional, and must not keep an identity in a token that has died.
		if _, dead := errors.AsType[stuck](err); err != nil && (!dead || old.Fits(id.Spec)) {
			return err
		}
	}
	if private != nil {
		if err := ch.seal(SecretName(public), private); err != nil {
			return err
		}
	}
	_, err = ch.addKey(id, public, label, prev)
	return err
}

func (ch *Change) addKey(id *Identity, public records.PublicKey, label string, prev []byte) (*selectors.Key, error) {
	key, err := id.Add(public, label, ch.Now)
	if err != nil {
		return nil, err
	}
	key.Prev, key.Expires = prev, ch.Expiry(id, key)
	ch.Succeed(id)
	ch.auditKey("made", id, key)
	return key, nil
}

// newKey gives the identity's next public key, and its private half if the state is to keep one.
func (ch *Change) newKey(id *Identity) (public records.PublicKey, private []byte, err error) {
	switch spec := id.Spec; spec.Custody() {
	case selectors.External:
		public = records.PublicKey{Algorithm: spec.Algorithm, Bytes: spec.PublicKey}
		// Whatever path a declaration took, this is where a revoked key is stopped.
		revoked, err := ch.Tx.RevokedKeys(store.FingerprintOf(public))
		if len(revoked) > 0 {
			err = stuck{errors.New("its public key is revoked; declare a new one")}
		} else if err == nil && ch.Head.Rollback != nil {
			err = stuck{errRolledBack}
		}
		return public, nil, err
	case selectors.PKCS11:
		made, err := keystore.GenerateInToken(spec.Token, keystore.Kind(spec.Algorithm), id.Name.Bare())
		if err != nil {
			return public, nil, stuck{err}
		}
		public, err = records.FromCrypto(made)
		return public, nil, err
	case selectors.Generated:
		public, private, err = keystore.Generate(spec.Algorithm, spec.Bits, ch.Tx.Interrupted)
		// Verifiers hold the shared secret, so only the salt rotates.
		if old := id.Newest(selectors.Active); err == nil && old != nil && old.Algorithm == records.KDFHMACSHA256 && spec.Algorithm == old.Algorithm {
			private, err = ch.Unseal(SecretName(old.PublicKey()))
		}
	}
	return public, private, err
}

// freeLabel gives the identity's next label that no other identity holds.
func (ch *Change) freeLabel(id *Identity) (string, error) {
	for {
		label, _, _ := id.NextLabel(ch.Now)
		if label == id.Spec.Name {
			return label, nil
		}
		owner, err := id.Spec.Owner(label)
		if err != nil {
			return "", stuck{err}
		}
		holder, err := ch.HolderOf(owner)
		if err != nil {
			return "", err
		}
		written, err := ch.handWritten(id.Zone, owner)
		switch {
		case err != nil:
			return "", err
		case len(written) > 0 && id.Spec.Dated:
		case slices.ContainsFunc(written, keyrecord.IsIdentity) && id.Spec.Custody().Rotates():
			return "", stuck{keyrecord.Taken(owner)}
		case holder == "" || holder == id.Name:
			return label, nil
		case !id.Spec.Dated:
			return "", stuck{fmt.Errorf("the label %s belongs to %s", label, holder.Bare())}
		}
		id.SkipLabel(label)
	}
}

// handWritten gives the records that a zone's file has at name.
func (ch *Change) handWritten(zoneID int64, name zone.Name) ([]zone.Record, error) {
	z, err := ch.Zone(zoneID)
	if err != nil || z == nil {
		return nil, err
	}
	share, err := z.Share(store.FromBase, name)
	return keyrecord.Split(share), err
}
