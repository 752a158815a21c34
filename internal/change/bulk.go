package change

import (
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Draft gives an enrolled identity with its first key pending, and its record rendered.
// It needs no transaction, so that a fleet can be drafted on every core.
func Draft(name zone.Name, spec selectors.Spec, home int64, now time.Time) (*Identity, error) {
	id := &Identity{Identity: &store.Identity{Name: name, Zone: home, Enrolled: true}, dirty: true, bulk: true}
	id.Spec = spec
	_, err := id.Add(records.PublicKey{Algorithm: spec.Algorithm, Bytes: spec.PublicKey}, spec.Name, now)
	if err == nil {
		id.changed, err = id.Publish(now)
	}
	if err != nil {
		return nil, err
	}
	return id, nil
}

// DraftedSet gives a draft's one RRset, so that it can be signed ahead.
func (id *Identity) DraftedSet() *zone.RRset { return &id.changed[0] }

// Admit adds drafts to the zone. entry is the audit entry of their batch.
func (z *Zone) Admit(drafts []*Identity, entry int64) {
	z.signedAhead = make(map[zone.Name]zone.RRset, len(drafts))
	for _, id := range drafts {
		id.Entry, z.ch.ids[id.Name], z.signedAhead[id.Name] = entry, id, id.changed[0]
	}
}
