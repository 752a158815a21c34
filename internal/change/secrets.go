package change

import (
	"crypto"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// Vault holds the master key once it has been needed. Work that seals and signs
// nothing, such as a revocation at a provider, runs without it.
type Vault struct {
	folder string
	mu     sync.Mutex
	master *keystore.Master
}

// NewVault gives the vault of the state in folder. master, unless nil, is a key that is already at hand.
func NewVault(folder string, master *keystore.Master) *Vault {
	return &Vault{folder: folder, master: master}
}

func (ch *Change) master() (*keystore.Master, error) {
	v := ch.vault
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.master == nil || ch.Head.MasterKey != "" && v.master.ID != ch.Head.MasterKey {
		settings, err := ch.Tx.Settings()
		if err != nil {
			return nil, err
		}
		master, err := keystore.LoadMaster(settings.MasterKeyFile, v.folder, ch.Head.MasterKey)
		if err != nil && v.master != nil { // it was rotated under a process whose environment still has the old one
			if handed, unread := keystore.ReadMaster(ch.Head.NewMasterKeyFile); unread == nil && handed.ID == ch.Head.MasterKey {
				master, err = handed, nil
			}
		}
		if err != nil {
			return nil, err
		}
		v.master = master
	}
	ch.Head.MasterKey = v.master.ID
	return v.master, nil
}

// CheckMaster finds a missing or wrong master key before the day that it is needed.
func (ch *Change) CheckMaster() (err error) {
	if ch.Head.MasterKey != "" {
		_, err = ch.master()
	}
	return err
}

// seal stores a secret under the master key.
func (ch *Change) seal(name string, secret []byte) error {
	master, err := ch.master()
	if err != nil {
		return err
	}
	return ch.Tx.PutSecret(name, master.Seal(name, secret))
}

// sealSeed stores 32 random bytes under a name, unless it has some.
func (ch *Change) sealSeed(name string) error {
	if sealed, err := ch.Tx.Secret(name); err != nil || sealed != nil {
		return err
	}
	seed := make([]byte, 32)
	rand.Read(seed)
	return ch.seal(name, seed)
}

// Unseal gives a stored secret.
func (ch *Change) Unseal(name string) ([]byte, error) {
	sealed, err := ch.Tx.Secret(name)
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

// SealedSigner gives a stored private key.
func (ch *Change) SealedSigner(name string) (crypto.Signer, error) {
	der, err := ch.Unseal(name)
	if err != nil {
		return nil, err
	}
	return keystore.ParseSigner(der)
}

// SecretName is the name that a generated key's private half is stored under.
func SecretName(public records.PublicKey) string { return "key/" + public.Fingerprint() }

// TokenKeyID is the ID that a key has in its PKCS#11 token.
func TokenKeyID(key selectors.Key) (string, error) {
	public, err := key.PublicKey().Crypto()
	if err != nil {
		return "", err
	}
	return keystore.TokenKeyID(public)
}

func (ch *Change) identitySigner(key selectors.Key) (crypto.Signer, error) {
	if key.Custody != selectors.PKCS11 {
		return ch.SealedSigner(SecretName(key.PublicKey()))
	}
	id, err := TokenKeyID(key)
	if err != nil {
		return nil, err
	}
	signer, err := keystore.TokenSigner(key.Token, id)
	if err != nil {
		return nil, stuck{err}
	}
	return signer, nil
}

func (ch *Change) erasePrivateKey(key selectors.Key) error {
	switch key.Custody {
	case selectors.Generated:
		return ch.Tx.EraseSecret(SecretName(key.PublicKey()))
	case selectors.PKCS11:
		id, err := TokenKeyID(key)
		if err != nil {
			return err
		}
		return ch.Tx.Condemn(store.TokenKey{Token: key.Token, ID: id})
	}
	return nil
}

// SealLiterals keeps the secrets that are written in the file itself under the
// master key, so that the stored declaration holds none.
func (ch *Change) SealLiterals(cfg *config.Config) error {
	stale, err := ch.Tx.SecretNames("setting/")
	if err != nil {
		return err
	}
	for _, secret := range cfg.Secrets() {
		if secret.Sealed == "" {
			continue
		}
		stale = slices.DeleteFunc(stale, func(name string) bool { return name == secret.Sealed })
		if old, err := ch.Unseal(secret.Sealed); err == nil && string(old) == secret.Literal {
			continue
		}
		if err := ch.seal(secret.Sealed, []byte(secret.Literal)); err != nil {
			return err
		}
		ch.Head.Layout = ch.Head.Commit + 1
	}
	for _, name := range stale {
		// A provider's token outlasts its declaration, for as long as its zone drains.
		if !strings.HasPrefix(name, "setting/provider/") {
			if err := ch.Tx.EraseSecret(name); err != nil {
				return err
			}
		}
	}
	return nil
}
