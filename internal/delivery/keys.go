package delivery

import (
	"context"
	"fmt"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Describe gives the key.json of one of an identity's keys. With an error, it lacks the record's value.
func Describe(id *change.Identity, key selectors.Key) (info keyfolder.Info, err error) {
	owner, err := id.Spec.Owner(key.Label)
	if err != nil {
		return info, err
	}
	info = keyfolder.Info{
		Identity: id.Name.Bare(), Protocol: id.Spec.Protocol, Domain: id.Spec.Domain.Bare(), Label: key.Label,
		Record: owner.Bare(), Algorithm: key.Algorithm, PublicKey: key.Public,
	}
	if id.Spec.Place() == selectors.InDirectory {
		info.Agent, info.KeyID = id.Spec.Tags.URL, key.PublicKey().Thumbprint()
	}
	if !key.Expires.IsZero() {
		info.Expires = &key.Expires
	}
	info.Value, err = id.Value(key)
	return info, err
}

func deliverable(ch *change.Change, id *change.Identity, key selectors.Key) (*keyfolder.Key, error) {
	info, err := Describe(id, key)
	if err != nil {
		return nil, err
	}
	out := &keyfolder.Key{Info: info}
	if key.SecretTag != "" {
		if out.RKDF, err = ch.RKDFSecret(id, key); err != nil {
			return nil, err
		}
	}
	if key.Custody == selectors.PKCS11 {
		out.PKCS11 = &keyfolder.TokenKey{Token: key.Token}
		if out.PKCS11.ID, err = change.TokenKeyID(key); err == nil {
			out.PKCS11.ID = keystore.IDInToken(key.Token, out.PKCS11.ID) // other programs go by the CKA_ID
		}
	} else {
		out.Private, err = ch.Unseal(change.SecretName(key.PublicKey()))
	}
	return out, err
}

// ActiveKey gives an identity's active key, with its private half.
func ActiveKey(ctx context.Context, s *state.State, name zone.Name) (key *keyfolder.Key, err error) {
	err = s.Read(ctx, func(ch *change.Change) error {
		id, err := ch.KnownIdentity(name)
		if err != nil {
			return err
		}
		switch active := id.Newest(selectors.Active); {
		case id.Revocation != nil:
			return fmt.Errorf("%s is revoked", name.Bare())
		case active == nil:
			return fmt.Errorf("%s has no active key yet", name.Bare())
		case !active.Custody.Delivered():
			return fmt.Errorf("keyzone does not hold the private key of %s", name.Bare())
		default:
			key, err = deliverable(ch, id, *active)
			return err
		}
	})
	return key, err
}
