package change

import (
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// A zone key's Private is the name of a sealed secret, or tokenPrefix, its ID, a slash and the token's label.
const tokenPrefix = "pkcs11/"

func (z *Zone) tokenOf(private string) (token selectors.Token, id string, ok bool) {
	rest, ok := strings.CutPrefix(private, tokenPrefix)
	id, label, _ := strings.Cut(rest, "/")
	return z.Tokens[label], id, ok
}

// sealZoneKey keeps a zone's private key, and gives the name that it has.
func (ch *Change) sealZoneKey(origin zone.Name, signer crypto.Signer) (string, error) {
	der, err := x509.MarshalPKCS8PrivateKey(signer)
	if err != nil {
		return "", err
	}
	id, err := keystore.TokenKeyID(signer.Public())
	if err != nil {
		return "", err
	}
	name := "zone/" + origin.Bare() + "/" + id
	return name, ch.seal(name, der)
}

// MakeSealedKey makes a zone key whose private half the state keeps.
func (ch *Change) MakeSealedKey(origin zone.Name, role dnssec.Role, algorithm dnssec.Algorithm) (dnssec.Key, error) {
	signer, err := algorithm.Generate()
	if err != nil {
		return dnssec.Key{}, err
	}
	private, err := ch.sealZoneKey(origin, signer)
	if err != nil {
		return dnssec.Key{}, err
	}
	return dnssec.NewKey(role, algorithm, signer.Public(), private)
}

// makeKey is the zone's dnssec.KeyMaker.
func (z *Zone) makeKey(role dnssec.Role, algorithm dnssec.Algorithm) (key dnssec.Key, err error) {
	defer func() { z.privateKeys = append(z.privateKeys, key.Private) }()
	token := z.Signing.Token
	if token == (selectors.Token{}) {
		return z.ch.MakeSealedKey(z.Name(), role, algorithm)
	}
	public, err := keystore.GenerateInToken(token, algorithm, z.Name().Bare()+" "+string(role))
	if err != nil {
		return key, err
	}
	id, err := keystore.TokenKeyID(public)
	if err != nil {
		return key, err
	}
	return dnssec.NewKey(role, algorithm, public, tokenPrefix+id+"/"+token.Label)
}

func (z *Zone) openKey(key dnssec.Key) (crypto.Signer, error) {
	if token, id, ok := z.tokenOf(key.Private); ok {
		return keystore.TokenSigner(token, id)
	}
	return z.ch.SealedSigner(key.Private)
}

func (z *Zone) eraseUnusedKeys() error {
	for _, private := range z.privateKeys {
		if slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return key.Private == private }) {
			continue
		}
		err := z.ch.Tx.EraseSecret(private)
		if token, id, ok := z.tokenOf(private); ok {
			err = z.ch.Tx.Condemn(store.TokenKey{Token: token, ID: id})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ImportKeys seals the private halves, and gives the keys that the zone starts with, and those that it has ended.
func (ch *Change) ImportKeys(origin zone.Name, pairs []dnssec.BINDKey) (keys []dnssec.Key, err error) {
	var deleted []dnssec.Key
	for _, pair := range pairs {
		if !pair.Published {
			deleted = append(deleted, pair.Key)
			continue
		}
		if pair.Private, err = ch.sealZoneKey(origin, pair.Signer); err != nil {
			return nil, err
		}
		keys = append(keys, pair.Key)
		ch.Audit("dnssec", origin, fmt.Sprintf("imported %s %d", pair.Role, pair.Tag()), "")
	}
	if len(keys) == 0 {
		return nil, nil
	}
	keys, err = dnssec.CompleteImport(keys)
	return append(keys, deleted...), err
}

// SealedKeys names the secrets that hold the zone's private keys.
func (z *Zone) SealedKeys() []string {
	return slices.DeleteFunc(slices.Clone(z.privateKeys), func(name string) bool { return strings.HasPrefix(name, tokenPrefix) })
}

// CheckTokens fails if a key that signs the zone is in a token, and cannot be reached there. failed
// holds the tokens that need not be tried again: a wrong PIN must not lock one.
func (z *Zone) CheckTokens(failed map[selectors.Token]error) error {
	for _, key := range z.Keyring.Keys {
		if token, _, inToken := z.tokenOf(key.Private); inToken && key.Signing && z.Signing != nil {
			if failed[token] == nil {
				_, failed[token] = z.openKey(key)
			}
			if failed[token] != nil {
				return failed[token]
			}
		}
	}
	return nil
}
