package store

import (
	"database/sql"

	"github.com/keyzone/keyzone/zone"
)

// Bounds of one zone's journal. A secondary that is further behind gets the whole zone.
const (
	journalVersions = 1000
	journalBytes    = 32 << 20
)

// Extent is how much a zone's journal holds.
type Extent struct {
	Versions int64 `json:"versions,omitempty"`
	Bytes    int64 `json:"bytes,omitempty"`
}

// AppendJournal records the change that led to z.Version, and drops the oldest
// changes beyond the bounds. It updates z.Journal.
func (tx *Tx) AppendJournal(z *Zone, change zone.Changeset) error {
	data := encodeChangeset(change)
	size := int64(len(data))
	if size > journalBytes {
		return tx.ClearJournal(z)
	}
	for z.Journal.Versions > 0 && (z.Journal.Versions >= journalVersions || z.Journal.Bytes+size > journalBytes) {
		oldest := z.Version - z.Journal.Versions
		dropped, err := first(tx, "DELETE FROM journal WHERE zone = ? AND version = ? RETURNING size", scanValue[int64], z.ID, oldest)
		if err != nil {
			return err
		}
		z.Journal = Extent{z.Journal.Versions - 1, z.Journal.Bytes - dropped}
	}
	z.Journal = Extent{z.Journal.Versions + 1, z.Journal.Bytes + size}
	return tx.exec("INSERT INTO journal (zone, version, serial, size, data) VALUES (?, ?, ?, ?, ?)", z.ID, z.Version, int64(change.From), size, data)
}

// ChangesAfter gives the changes that lead from a version to the zone's latest.
// It is not ok if the journal no longer reaches back that far.
func (tx *Tx) ChangesAfter(z *Zone, version int64) (changes []zone.Changeset, ok bool, err error) {
	if version < z.Version-z.Journal.Versions || version > z.Version {
		return nil, false, nil
	}
	changes, err = collect(tx, "SELECT data FROM journal WHERE zone = ? AND version > ? ORDER BY version", func(rows *sql.Rows) (zone.Changeset, error) {
		data, err := scanValue[[]byte](rows)
		if err != nil {
			return zone.Changeset{}, err
		}
		return decodeChangeset(z.Name(), data)
	}, z.ID, version)
	return changes, err == nil, err
}

// VersionOf gives the version that had a serial, or 0 if the journal does not know it.
func (tx *Tx) VersionOf(z *Zone, serial uint32) (int64, error) {
	if serial == z.Serial {
		return z.Version, nil
	}
	return first(tx, "SELECT version - 1 FROM journal WHERE zone = ? AND serial = ? ORDER BY version DESC LIMIT 1", scanValue[int64], z.ID, int64(serial))
}

// ClearJournal empties a zone's journal, so that whoever follows it takes the whole zone.
func (tx *Tx) ClearJournal(z *Zone) error {
	z.Journal = Extent{}
	return tx.exec("DELETE FROM journal WHERE zone = ?", z.ID)
}
