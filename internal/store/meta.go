package store

import (
	"crypto/rand"
	"encoding/json"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/zone"
)

// Head is the small record that every write updates.
type Head struct {
	// Commit counts the writes. Layout is the Commit at which the settings, or
	// the list of zones or their declarations, last changed.
	Commit int64 `json:"commit"`
	Layout int64 `json:"layout"`
	// Claims rises whenever an identity, a key, a zone's file or the layout changes.
	Claims int64 `json:"claims"`
	// LastID is the last number given to a zone, an audit entry or an event.
	LastID int64 `json:"last_id"`
	// Clock is the last writer's reading, and Latest the latest time that any has seen.
	Clock  Reading   `json:"clock"`
	Latest time.Time `json:"latest"`
	// MasterKey identifies the key that the secrets are sealed under.
	MasterKey string `json:"master_key,omitempty"`
	// NewMasterKeyFile is where the last rotation of that key left it, for the processes that were running then.
	NewMasterKeyFile string `json:"new_master_key_file,omitempty"`
	// LastGoodRun is when all that was due was last done and confirmed.
	LastGoodRun time.Time `json:"last_good_run,omitzero"`
	// Restored is the Commit at which a backup last replaced the zones.
	Restored int64    `json:"restored,omitempty"`
	Lineage  []Branch `json:"lineage"`
	// Installed is when a restore last made the database anew, so that running servers have yet to register in it.
	Installed time.Time `json:"installed,omitzero"`
	// Failing lists the zones whose failure the hook has been told of, and not yet of its end.
	Failing  []int64   `json:"failing,omitempty"`
	Rollback *Rollback `json:"rollback,omitempty"`
}

// Head gives the head. In a write, changes to it are stored with the commit,
// provided that something else is written or TouchHead is called.
func (tx *Tx) Head() (*Head, error) {
	if tx.head == nil {
		head, err := readMeta[Head](tx, "head")
		if err != nil {
			return nil, err
		}
		tx.head = &head
	}
	return tx.head, nil
}

// TouchHead has the head stored even if nothing else is.
func (tx *Tx) TouchHead() { tx.wrote = true }

// stamp is the number that this write will have once it commits.
func (tx *Tx) stamp() (int64, error) {
	head, err := tx.Head()
	if err != nil {
		return 0, err
	}
	return head.Commit + 1, nil
}

func (tx *Tx) nextID() (int64, error) {
	head, err := tx.Head()
	if err != nil {
		return 0, err
	}
	head.LastID++
	return head.LastID, nil
}

func (tx *Tx) changeLayout() error {
	head, err := tx.Head()
	if err == nil {
		head.Layout, head.Claims = head.Commit+1, head.Claims+1
	}
	return err
}

func (tx *Tx) countClaim() error {
	head, err := tx.Head()
	if err == nil {
		head.Claims++
	}
	return err
}

func (tx *Tx) saveHead() error {
	if !tx.wrote {
		return nil
	}
	head, err := tx.Head()
	if err != nil {
		return err
	}
	if head.Commit++; len(head.Lineage) == 0 {
		head.Lineage = []Branch{{ID: rand.Text()}}
	}
	if err := writeMeta(tx, "head", head); err != nil {
		return err
	}
	return tx.engine.announce(tx)
}

// Settings gives the settings of the last apply.
func (tx *Tx) Settings() (config.Settings, error) { return readMeta[config.Settings](tx, "settings") }

// PutSettings stores the settings.
func (tx *Tx) PutSettings(settings config.Settings) error {
	if err := tx.changeLayout(); err != nil {
		return err
	}
	return writeMeta(tx, "settings", settings)
}

func readMeta[T any](tx *Tx, name string) (T, error) {
	return first(tx, "SELECT data FROM meta WHERE name = ?", scanJSON[T], name)
}

func writeMeta[T any](tx *Tx, name string, value T) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return tx.exec("INSERT INTO meta (name, data) VALUES (?, ?) ON CONFLICT (name) DO UPDATE SET data = excluded.data", name, data)
}

// OfflineZone is a zone that is signed from file to file, and is not otherwise in the state.
type OfflineZone struct {
	Keyring dnssec.Keyring `json:"keyring"`
	Serial  uint32         `json:"serial"`
}

// OfflineZone gives such a zone; it has no keys if there is none.
func (tx *Tx) OfflineZone(origin zone.Name) (OfflineZone, error) {
	return readMeta[OfflineZone](tx, "offline/"+origin.Bare())
}

// PutOfflineZone stores such a zone.
func (tx *Tx) PutOfflineZone(origin zone.Name, z OfflineZone) error {
	return writeMeta(tx, "offline/"+origin.Bare(), z)
}

// Tally gives what was last stored under a name by PutTally, or the zero value.
func Tally[T any](tx *Tx, name string) (T, error) { return readMeta[T](tx, "tally/"+name) }

// PutTally stores a count that the processes share, such as that of their calls to a provider.
// It is no change of the state: it makes no new commit, and wakes no server.
func PutTally[T any](tx *Tx, name string, value T) error {
	defer func(before bool) { tx.wrote = before }(tx.wrote)
	return writeMeta(tx, "tally/"+name, value)
}
