package store

import (
	"database/sql"
	"encoding/json"
	"time"

	"github.com/keyzone/keyzone/internal/parallel"
	"github.com/keyzone/keyzone/zone"
)

// zones gives the zones that a clause selects. Decoding is most of the cost of a long list, so it runs on every core.
func (tx *Tx) zones(clause string, args ...any) ([]*Zone, error) {
	var encoded [][]byte
	zones, err := collect(tx, "SELECT id, due, data FROM zones "+clause, func(rows *sql.Rows) (*Zone, error) {
		var z Zone
		encoded = append(encoded, nil)
		return &z, rows.Scan(&z.ID, &z.Due, &encoded[len(encoded)-1])
	}, args...)
	if err != nil {
		return nil, err
	}
	return zones, parallel.Each(len(zones), func(i int) error { return decodeJSON(encoded[i], zones[i]) })
}

func only(zones []*Zone, err error) (*Zone, error) {
	if len(zones) == 0 {
		return nil, err
	}
	return zones[0], err
}

// Zone gives a zone by name, or nil. Of one that is moving, it gives the new host.
func (tx *Tx) Zone(name zone.Name) (*Zone, error) {
	return only(tx.zones("WHERE name = ?", name.Bare()))
}

// ZoneByID gives a zone, or nil.
func (tx *Tx) ZoneByID(id int64) (*Zone, error) {
	return only(tx.zones("WHERE id = ?", id))
}

// Zones gives every zone, by name, after the hosts that zones are leaving.
func (tx *Tx) Zones() ([]*Zone, error) { return tx.zones("ORDER BY name") }

// ZonesChanged gives the zones that were written after a commit.
func (tx *Tx) ZonesChanged(commit int64) ([]*Zone, error) {
	return tx.zones("WHERE changed > ?", commit)
}

// ZonesDue gives the zones that have work at now.
func (tx *Tx) ZonesDue(now time.Time) ([]*Zone, error) {
	return tx.zones("WHERE due <= ? ORDER BY due", now.UnixMilli())
}

// ZonesUnconfirmed gives the zones with a change that is not yet confirmed.
func (tx *Tx) ZonesUnconfirmed() ([]*Zone, error) {
	return tx.zones("WHERE unconfirmed = 1")
}

// ZonesRevoking gives those of them in which that change is a revocation.
func (tx *Tx) ZonesRevoking() ([]*Zone, error) {
	return tx.zones("WHERE unconfirmed = 1 AND EXISTS (SELECT 1 FROM pending WHERE pending.zone = zones.id AND urgent = 1)")
}

// ServedNames gives the names of the zones that keyzone serves and that are not leaving it, in order, without reading the zones.
func (tx *Tx) ServedNames() ([]zone.Name, error) {
	return collect(tx, "SELECT name FROM zones WHERE hosted = 0 AND name >= ? ORDER BY name", scanName, afterLeaving)
}

// DeclareZone notes that a zone's declaration is new or has changed. A new zone gets its ID.
func (tx *Tx) DeclareZone(z *Zone) (err error) {
	if z.ID == 0 {
		if z.ID, err = tx.nextID(); err != nil {
			return err
		}
	}
	return tx.changeLayout()
}

// PutZone stores a zone.
func (tx *Tx) PutZone(z *Zone) error {
	data, err := json.Marshal(z)
	if err != nil {
		return err
	}
	stamp, err := tx.stamp()
	if err != nil {
		return err
	}
	return tx.exec(`INSERT INTO zones (id, name, changed, due, unconfirmed, hosted, data) VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id)
		DO UPDATE SET name = excluded.name, changed = excluded.changed, due = excluded.due, unconfirmed = excluded.unconfirmed, hosted = excluded.hosted, data = excluded.data`,
		z.ID, z.rowName(), stamp, z.Due, bit(z.Unconfirmed()), bit(!z.Config.Served()), data)
}

// DeleteZone removes a zone and all its records.
func (tx *Tx) DeleteZone(id int64) error {
	for _, table := range []string{"nodes", "journal", "pending", "file_keys"} {
		if err := tx.exec("DELETE FROM "+table+" WHERE zone = ?", id); err != nil {
			return err
		}
	}
	if err := tx.changeLayout(); err != nil {
		return err
	}
	return tx.exec("DELETE FROM zones WHERE id = ?", id)
}

// NextDueAfter gives the earliest moment after a time at which a zone or an identity has work.
func (tx *Tx) NextDueAfter(after time.Time) (next Moment, err error) {
	for _, query := range []string{
		"SELECT MIN(due) FROM zones WHERE due > ?",
		"SELECT MIN(due) FROM identities WHERE due > ?",
		"SELECT MIN(deliver) FROM identities WHERE deliver > ?",
	} {
		due, err := first(tx, query, scanValue[Moment], after.UnixMilli())
		if err != nil {
			return Moment{}, err
		}
		next = next.Earlier(due)
	}
	return next, nil
}
