package change

import (
	"errors"

	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// Adopt gives an identity a key that is already in use. ttl is that of its present record.
func (ch *Change) Adopt(id *Identity, private keystore.PrivateKey, ttl uint32) error {
	if ch.Head.Rollback != nil {
		return errRolledBack
	}
	key, err := id.Adopt(private.Public, ttl, ch.Now)
	if err != nil {
		return err
	}
	key.Expires = ch.Expiry(id, key)
	ch.auditKey("adopted", id, key)
	return ch.seal(SecretName(private.Public), private.DER)
}

// Refused says why an identity cannot have a key that was made elsewhere.
type Refused struct{ error }

// TakeKey makes a key that a remote signer has made the identity's pending one. prev is the active key's signature of it, if any.
func (ch *Change) TakeKey(id *Identity, public records.PublicKey, prev []byte) (*selectors.Key, error) {
	fingerprint := store.FingerprintOf(public)
	taken, err := ch.Tx.Claims(id.Zone, nil, []store.Fingerprint{fingerprint})
	if err != nil {
		return nil, err
	}
	inFiles, err := ch.Tx.FileKeys(fingerprint)
	switch _, free, ok := id.NextLabel(ch.Now); {
	case err != nil:
		return nil, err
	case ch.Head.Rollback != nil:
		return nil, Refused{errRolledBack}
	case public.Validate() != nil:
		return nil, Refused{public.Validate()}
	case taken.Revoked[fingerprint] != "":
		return nil, Refused{errors.New("it was revoked")}
	case taken.Live[fingerprint] != "" || len(inFiles) > 0 || id.Find(public.Fingerprint()) != nil:
		return nil, Refused{errors.New("it is, or was, in use")}
	case !ok || free.After(ch.Now):
		return nil, Refused{errors.New("none of its labels is free yet")}
	}
	label, err := ch.freeLabel(id)
	if cause, ok := errors.AsType[stuck](err); ok {
		return nil, Refused(cause)
	} else if err != nil {
		return nil, err
	}
	if old := id.Newest(selectors.Active); old == nil || old.Label != label {
		prev = nil
	}
	return ch.addKey(id, public, label, prev)
}
