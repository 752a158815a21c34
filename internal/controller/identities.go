package controller

import (
	"cmp"
	"slices"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// tracked is an identity that a change has opened.
type tracked struct {
	*store.Identity
	stored footprint
	// changed holds the RRsets that have to be put in its zone.
	changed []zone.RRset
	dirty   bool
	// deferred leaves its steps to a later transaction.
	deferred bool
	// bulk confirms it by the zone's version, and not record by record.
	bulk bool
	// stuck is true if one of its steps failed in this change.
	stuck   bool
	deleted bool
}

// identities opens those of the named identities that exist.
func (ch *change) identities(names ...zone.Name) ([]*tracked, error) {
	stored, err := ch.tx.Identities(names...)
	if err != nil {
		return nil, err
	}
	return ch.track(stored)
}

// identity opens one identity. It gives nil if there is none.
func (ch *change) identity(name zone.Name) (*tracked, error) {
	if id := ch.ids[name]; id != nil {
		return id, nil
	}
	if _, err := ch.identities(name); err != nil {
		return nil, err
	}
	return ch.ids[name], nil
}

func (ch *change) track(stored []*store.Identity) ([]*tracked, error) {
	ids := make([]*tracked, len(stored))
	for i, id := range stored {
		if ids[i] = ch.ids[id.Name]; ids[i] != nil {
			continue
		}
		ids[i] = &tracked{Identity: id, stored: footprintOf(id)}
		ch.ids[id.Name] = ids[i]
		if err := ch.catchUp(id); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// catchUp activates an identity that was published in bulk, once its zone version is confirmed.
func (ch *change) catchUp(id *store.Identity) error {
	if id.Version == 0 {
		return nil
	}
	z, err := ch.zone(id.Zone)
	if err != nil || z == nil || z.Confirmed < id.Version {
		return err
	}
	id.Version = 0
	id.Observe(id.Spec.Name, 0, z.NegativeTTL.Longest(ch.now), z.ConfirmedAt)
	return id.Activate(id.Keys[0].Created)
}

func (ch *change) newIdentity(name zone.Name, spec selectors.Spec, home *zoneEdit) *tracked {
	id := &tracked{Identity: &store.Identity{Name: name, Zone: home.ID, Identity: selectors.Identity{Spec: spec}}, dirty: true}
	ch.ids[name] = id
	return id
}

// publish renders the identity, and notes the RRsets that have changed.
func (ch *change) publish(id *tracked) error {
	sets, err := id.Publish(ch.now)
	for _, set := range sets {
		id.note(set)
	}
	id.dirty = true
	return cmp.Or(err, ch.tx.Interrupted())
}

func (id *tracked) note(set zone.RRset) {
	id.changed = append(slices.DeleteFunc(id.changed, func(other zone.RRset) bool { return other.Name == set.Name }), set)
}

// identities opens every identity of the zone.
func (z *zoneEdit) identities() ([]*tracked, error) {
	names, err := z.ch.tx.NamesIn(z.ID)
	if err != nil {
		return nil, err
	}
	return z.ch.identities(names...)
}
