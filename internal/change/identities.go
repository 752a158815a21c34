package change

import (
	"cmp"
	"slices"

	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Identity is an identity that a change has opened.
type Identity struct {
	*store.Identity
	stored tally
	// changed holds the RRsets that have to be put in its zone.
	changed []zone.RRset
	dirty   bool
	// deferred leaves its steps to a later transaction.
	deferred bool
	// bulk confirms it by the zone's version, and not record by record.
	bulk bool
	// Stuck is true if one of its steps failed in this change.
	Stuck   bool
	deleted bool
}

// Identities opens those of the named identities that exist.
func (ch *Change) Identities(names ...zone.Name) ([]*Identity, error) {
	stored, err := ch.Tx.Identities(names...)
	if err != nil {
		return nil, err
	}
	return ch.Open(stored)
}

// Identity opens one identity. It gives nil if there is none.
func (ch *Change) Identity(name zone.Name) (*Identity, error) {
	if id := ch.ids[name]; id != nil {
		return id, nil
	}
	if _, err := ch.Identities(name); err != nil {
		return nil, err
	}
	return ch.ids[name], nil
}

// KnownIdentity is Identity for one that must exist.
func (ch *Change) KnownIdentity(name zone.Name) (*Identity, error) {
	id, err := ch.Identity(name)
	if err == nil && id == nil {
		err = &match.NotFound{Pattern: name.Bare()}
	}
	return id, err
}

// Open opens identities that were read from the store.
func (ch *Change) Open(stored []*store.Identity) ([]*Identity, error) {
	ids := make([]*Identity, len(stored))
	for i, id := range stored {
		if ids[i] = ch.ids[id.Name]; ids[i] != nil {
			continue
		}
		ids[i] = &Identity{Identity: id, stored: tallyOf(id)}
		ch.ids[id.Name] = ids[i]
		if err := ch.activateIfConfirmed(id); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

// activateIfConfirmed activates an identity that was published in bulk, once its zone version is confirmed.
func (ch *Change) activateIfConfirmed(id *store.Identity) error {
	if id.Version == 0 {
		return nil
	}
	z, err := ch.Zone(id.Zone)
	if err != nil || z == nil || z.Confirmed < id.Version {
		return err
	}
	id.Version = 0
	id.Observe(id.Spec.Name, 0, z.NegativeTTL.Longest(ch.Now), z.ConfirmedAt)
	return id.Activate(id.Keys[0].Created)
}

// Opened gives an identity that is already open, or nil.
func (ch *Change) Opened(name zone.Name) *Identity { return ch.ids[name] }

// Holder opens the identity that a DNS name belongs to. It gives nil if there is none.
func (ch *Change) Holder(name zone.Name) (*Identity, error) {
	holder, err := ch.HolderOf(name)
	if err != nil || holder == "" {
		return nil, err
	}
	return ch.Identity(holder)
}

// HolderOf gives the identity that a DNS name belongs to, or "".
func (ch *Change) HolderOf(name zone.Name) (zone.Name, error) {
	if id, err := ch.Identity(name); err != nil || id != nil {
		return name, err
	}
	holders, err := ch.Tx.LabelHolders(name)
	return holders[name], err
}

// WaitingIdentities gives every identity that can have a wait running.
func (ch *Change) WaitingIdentities() ([]*Identity, error) {
	declared, err := ch.Tx.DeclaredIdentities()
	if err != nil {
		return nil, err
	}
	enrolled, err := ch.Tx.BusyEnrolled()
	if err != nil {
		return nil, err
	}
	return ch.Open(append(declared, enrolled...))
}

// Identities opens every identity of the zone.
func (z *Zone) Identities() ([]*Identity, error) {
	names, err := z.ch.Tx.NamesIn(z.ID)
	if err != nil {
		return nil, err
	}
	return z.ch.Identities(names...)
}

// NewIdentity adds an identity that has no key yet.
func (ch *Change) NewIdentity(name zone.Name, spec selectors.Spec, home *Zone) *Identity {
	id := &Identity{Identity: &store.Identity{Name: name, Zone: home.ID, Identity: selectors.Identity{Spec: spec}}, dirty: true}
	ch.ids[name] = id
	return id
}

// Target gives the name that the identity sends verifiers to, in place of a key of its own; or "".
func (id *Identity) Target() zone.Name { return cmp.Or(id.Spec.Tags.Delegate, id.Spec.Tags.Include) }

// Touch has the identity's row stored.
func (id *Identity) Touch() { id.dirty = true }

// Defer stores the identity, and leaves its steps to a later transaction.
func (id *Identity) Defer() { id.dirty, id.deferred = true, true }

// Publish renders the identity, and notes the RRsets that have changed.
func (ch *Change) Publish(id *Identity) error {
	if id.dirty = true; id.Withheld != nil {
		return nil
	}
	if err := ch.shareSecret(id); err != nil {
		return err
	}
	sets, err := id.Publish(ch.Now)
	for _, set := range sets {
		id.note(set)
	}
	return cmp.Or(err, ch.Tx.Interrupted())
}

func (id *Identity) note(set zone.RRset) {
	id.changed = append(slices.DeleteFunc(id.changed, func(other zone.RRset) bool { return other.Name == set.Name }), set)
}
