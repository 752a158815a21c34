package store

import (
	"bytes"
	"crypto/sha256"
	"database/sql"
	"errors"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Fingerprint identifies a public key, whatever its protocol or encoding. It is
// the first half of the key's SHA-256, which keeps a fleet's indexes small.
type Fingerprint string

// FingerprintOf gives a key's fingerprint.
func FingerprintOf(key records.PublicKey) Fingerprint {
	sum := sha256.Sum256(key.Bytes)
	return Fingerprint(sum[:16])
}

// KeyUse is a key at a name: of an identity, or of a record in a zone's file.
type KeyUse struct {
	Key  Fingerprint
	Name zone.Name
	Zone int64 // only for a file's record
}

func scanKeyUse(rows *sql.Rows) (KeyUse, error) {
	var key []byte
	var name textName
	var zoneID int64
	err := rows.Scan(&key, &name, &zoneID)
	return KeyUse{Fingerprint(key), name.Name, zoneID}, err
}

func (tx *Tx) keyUses(query string, keys []Fingerprint) ([]KeyUse, error) {
	keys = slices.Compact(slices.Sorted(slices.Values(keys)))
	blobs := make([][]byte, len(keys))
	for i, key := range keys {
		blobs[i] = []byte(key)
	}
	return collectIn(tx, query+" WHERE fingerprint IN", scanKeyUse, blobs)
}

func (tx *Tx) addKeyUses(table string, uses []KeyUse) error {
	if len(uses) == 0 {
		return nil
	}
	if err := tx.countClaim(); err != nil {
		return err
	}
	slices.SortFunc(uses, func(a, b KeyUse) int { return strings.Compare(string(a.Key), string(b.Key)) })
	return insertAll(tx, "INSERT INTO "+table+" (fingerprint, identity)", "ON CONFLICT DO NOTHING", uses, func(args []any, use KeyUse) ([]any, error) {
		return append(args, []byte(use.Key), use.Name.Bare()), nil
	})
}

// LiveKeys gives the identities in which any of the keys is live.
func (tx *Tx) LiveKeys(keys ...Fingerprint) ([]KeyUse, error) {
	return tx.keyUses("SELECT fingerprint, identity, 0 FROM live_keys", keys)
}

// AddLiveKeys notes keys that have become live.
func (tx *Tx) AddLiveKeys(uses []KeyUse) error { return tx.addKeyUses("live_keys", uses) }

// DropLiveKey notes that a key is no longer live in one identity.
func (tx *Tx) DropLiveKey(use KeyUse) error {
	return tx.exec("DELETE FROM live_keys WHERE fingerprint = ? AND identity = ?", []byte(use.Key), use.Name.Bare())
}

// RevokedKeys gives those of the keys that are revoked, each with the name that it had.
func (tx *Tx) RevokedKeys(keys ...Fingerprint) (map[Fingerprint]zone.Name, error) {
	uses, err := tx.keyUses("SELECT fingerprint, identity, 0 FROM revoked_keys", keys)
	revoked := make(map[Fingerprint]zone.Name, len(uses))
	for _, use := range uses {
		revoked[use.Key] = use.Name
	}
	return revoked, err
}

// HasRevokedKeys reports whether any key has ever been revoked.
func (tx *Tx) HasRevokedKeys() (bool, error) {
	return first(tx, "SELECT 1 FROM revoked_keys LIMIT 1", scanValue[bool])
}

// AddRevokedKeys revokes keys for good. Nothing removes them again.
func (tx *Tx) AddRevokedKeys(uses []KeyUse) error { return tx.addKeyUses("revoked_keys", uses) }

// FileKeys gives the records in zones' files that hold any of the keys.
func (tx *Tx) FileKeys(keys ...Fingerprint) ([]KeyUse, error) {
	return tx.keyUses("SELECT fingerprint, name, zone FROM file_keys", keys)
}

// SetFileKeys replaces the list of keys in one zone's file.
func (tx *Tx) SetFileKeys(zoneID int64, uses []KeyUse) error {
	if err := errors.Join(tx.countClaim(), tx.exec("DELETE FROM file_keys WHERE zone = ?", zoneID)); err != nil {
		return err
	}
	return insertAll(tx, "INSERT INTO file_keys (fingerprint, zone, name)", "ON CONFLICT DO NOTHING", uses, func(args []any, use KeyUse) ([]any, error) {
		return append(args, []byte(use.Key), zoneID, use.Name.Bare()), nil
	})
}

// Secret gives a sealed secret, or nil.
func (tx *Tx) Secret(name string) ([]byte, error) {
	return first(tx, "SELECT sealed FROM secrets WHERE name = ?", scanValue[[]byte], name)
}

// PutSecret stores a sealed secret.
func (tx *Tx) PutSecret(name string, sealed []byte) error {
	return tx.exec("INSERT INTO secrets (name, sealed) VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET sealed = excluded.sealed", name, sealed)
}

// EraseSecret removes a secret.
func (tx *Tx) EraseSecret(name string) error {
	return tx.exec("DELETE FROM secrets WHERE name = ?", name)
}

// SecretNames gives the names of the secrets that start with prefix.
func (tx *Tx) SecretNames(prefix string) ([]string, error) {
	return collect(tx, "SELECT name FROM secrets WHERE name >= ? AND name < ? ORDER BY name", scanValue[string], prefix, prefix+nameLimit)
}

// TokenKey is a key in a PKCS#11 token.
type TokenKey struct {
	Token selectors.Token `json:"token"`
	ID    string          `json:"id"`
}

const condemnedPrefix = "condemned/"

// Condemn lists a key that is to be destroyed in its token.
func (tx *Tx) Condemn(key TokenKey) error { return writeMeta(tx, condemnedPrefix+key.ID, key) }

// Condemned gives the keys that are yet to be destroyed.
func (tx *Tx) Condemned() ([]TokenKey, error) {
	return collect(tx, "SELECT data FROM meta WHERE name > ? AND name < ?", scanJSON[TokenKey], condemnedPrefix, condemnedPrefix+nameLimit)
}

// Destroyed takes a key off that list.
func (tx *Tx) Destroyed(key TokenKey) error {
	return tx.exec("DELETE FROM meta WHERE name = ?", condemnedPrefix+key.ID)
}

// KeysStarting gives the uses, live, hand-written or revoked, of the keys whose fingerprints start with prefix.
func (tx *Tx) KeysStarting(prefix []byte) (uses []KeyUse, err error) {
	end := append(slices.Clone(prefix), bytes.Repeat([]byte{0xff}, sha256.Size)...)
	for _, query := range []string{
		"SELECT fingerprint, identity, 0 FROM live_keys", "SELECT fingerprint, name, zone FROM file_keys", "SELECT fingerprint, identity, 0 FROM revoked_keys",
	} {
		some, err := collect(tx, query+" WHERE fingerprint >= ? AND fingerprint < ?", scanKeyUse, prefix, end)
		if uses = append(uses, some...); err != nil {
			return nil, err
		}
	}
	return uses, nil
}
