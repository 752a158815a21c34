package controller

import (
	"context"
	"crypto"
	"crypto/x509"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// vault holds the master key once it has been needed. Work that seals and signs
// nothing, such as a revocation at a provider, runs without it.
type vault struct {
	folder string
	mu     sync.Mutex
	master *keystore.Master
}

func (ch *change) master() (*keystore.Master, error) {
	v := ch.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.master == nil || ch.head.MasterKey != "" && v.master.ID != ch.head.MasterKey {
		settings, err := ch.tx.Settings()
		if err != nil {
			return nil, err
		}
		if v.master, err = keystore.LoadMaster(settings.MasterKeyFile, v.folder, ch.head.MasterKey); err != nil {
			return nil, err
		}
	}
	ch.head.MasterKey = v.master.ID
	return v.master, nil
}

// checkMaster finds a missing or wrong master key before the day that it is needed.
func (ch *change) checkMaster() (err error) {
	if ch.head.MasterKey != "" {
		_, err = ch.master()
	}
	return err
}

// CheckMaster fails if this process lacks the key that the state is sealed under.
func (c *Controller) CheckMaster(ctx context.Context) error {
	return c.read(ctx, (*change).checkMaster)
}

func (ch *change) seal(name string, secret []byte) error {
	master, err := ch.master()
	if err != nil {
		return err
	}
	return ch.tx.PutSecret(name, master.Seal(name, secret))
}

func (ch *change) unseal(name string) ([]byte, error) {
	sealed, err := ch.tx.Secret(name)
	if err != nil {
		return nil, err
	}
	if sealed == nil {
		return nil, fmt.Errorf("the state holds no secret %s", name)
	}
	master, err := ch.master()
	if err != nil {
		return nil, err
	}
	return master.Open(name, sealed)
}

func (ch *change) sealedSigner(name string) (crypto.Signer, error) {
	der, err := ch.unseal(name)
	if err != nil {
		return nil, err
	}
	return keystore.ParseSigner(der)
}

func secretName(public records.PublicKey) string { return "key/" + public.Fingerprint() }

func tokenKeyID(key selectors.Key) (string, error) {
	public, err := key.PublicKey().Crypto()
	if err != nil {
		return "", err
	}
	return keystore.TokenKeyID(public)
}

func (ch *change) identitySigner(key selectors.Key) (crypto.Signer, error) {
	if key.Custody != selectors.PKCS11 {
		return ch.sealedSigner(secretName(key.PublicKey()))
	}
	id, err := tokenKeyID(key)
	if err != nil {
		return nil, err
	}
	signer, err := keystore.TokenSigner(key.Token, id)
	if err != nil {
		return nil, stuck{err}
	}
	return signer, nil
}

func (ch *change) erasePrivateKey(key selectors.Key) error {
	switch key.Custody {
	case selectors.Generated:
		return ch.tx.EraseSecret(secretName(key.PublicKey()))
	case selectors.PKCS11:
		id, err := tokenKeyID(key)
		if err != nil {
			return err
		}
		return ch.tx.Condemn(store.TokenKey{Token: key.Token, ID: id})
	}
	return nil
}

// A zone key's Private is the name of a sealed secret, or tokenPrefix, its ID, a slash and the token's label.
const tokenPrefix = "pkcs11/"

func (z *zoneEdit) tokenOf(private string) (token selectors.Token, id string, ok bool) {
	rest, ok := strings.CutPrefix(private, tokenPrefix)
	id, label, _ := strings.Cut(rest, "/")
	return z.Tokens[label], id, ok
}

// sealZoneKey keeps a zone's private key, and gives the name that it has.
func (ch *change) sealZoneKey(origin zone.Name, signer crypto.Signer) (string, error) {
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

func (ch *change) makeSealedKey(origin zone.Name, role dnssec.Role, algorithm dnssec.Algorithm) (dnssec.Key, error) {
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
func (z *zoneEdit) makeKey(role dnssec.Role, algorithm dnssec.Algorithm) (key dnssec.Key, err error) {
	defer func() { z.privateKeys = append(z.privateKeys, key.Private) }()
	token := z.Signing.Token
	if token == (selectors.Token{}) {
		return z.ch.makeSealedKey(z.Name(), role, algorithm)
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

func (z *zoneEdit) openKey(key dnssec.Key) (crypto.Signer, error) {
	if token, id, ok := z.tokenOf(key.Private); ok {
		return keystore.TokenSigner(token, id)
	}
	return z.ch.sealedSigner(key.Private)
}

func (z *zoneEdit) eraseUnusedKeys() error {
	for _, private := range z.privateKeys {
		if slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return key.Private == private }) {
			continue
		}
		err := z.ch.tx.EraseSecret(private)
		if token, id, ok := z.tokenOf(private); ok {
			err = z.ch.tx.Condemn(store.TokenKey{Token: token, ID: id})
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// destroyCondemned removes ended keys from their tokens. A transaction cannot do
// that, so each stays listed until it is gone, also while its token is out of reach.
func (r *run) destroyCondemned(ctx context.Context) error {
	var keys []store.TokenKey
	if err := r.store.Read(ctx, func(tx *store.Tx) (err error) {
		keys, err = tx.Condemned()
		return err
	}); err != nil {
		return err
	}
	unreachable := map[selectors.Token]bool{}
	for _, key := range keys {
		if unreachable[key.Token] { // and a wrong PIN must not be tried until the token locks
			continue
		}
		if err := keystore.DestroyInToken(key.Token, key.ID); err != nil {
			unreachable[key.Token] = true
			r.Logger.Warn("an ended key is still in its token; the next run tries again", "error", err)
		} else if err := r.store.Write(ctx, r.priority, func(tx *store.Tx) error { return tx.Destroyed(key) }); err != nil {
			return err
		}
	}
	return nil
}
