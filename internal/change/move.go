package change

import (
	"github.com/keyzone/keyzone/zone"
)

// Move makes another zone an identity's home. The old one goes on holding its
// records for as long as resolvers may look there.
func (ch *Change) Move(id *Identity, home *Zone) error {
	if id.Former != home.ID {
		if err := ch.dropFormer(id); err != nil {
			return err
		}
	}
	old, err := ch.Zone(id.Zone)
	if err != nil {
		return err
	}
	id.Zone, id.Former, id.Version = home.ID, 0, 0
	if old != nil && id.Published() {
		id.Former = old.ID
		home.Delegation.Moving = home.Delegation.Moving || home.Name().Within(old.Name())
		ch.Audit("moved", id.Name, "from zone "+old.Name().Bare()+" to "+home.Name().Bare(), "")
	}
	id.Republish()
	return ch.Advance(id)
}

// leaveFormerZone takes the records of identities that have moved down out of the parent.
func (z *Zone) leaveFormerZone() error {
	if !z.Delegation.Moving || z.Leaving != nil {
		return nil
	}
	z.Delegation.Moving = false
	if err := z.ch.SaveIdentities(); err != nil {
		return err
	}
	ids, err := z.Identities()
	for i := 0; err == nil && i < len(ids); i++ {
		err = z.ch.dropFormer(ids[i])
	}
	return err
}

func (ch *Change) dropFormer(id *Identity) error {
	former, err := ch.Zone(id.Former)
	if err != nil || former == nil {
		return err
	}
	id.Former, id.dirty = 0, true
	for _, label := range id.Labels() {
		owner, err := id.Spec.Owner(label)
		if err == nil {
			err = former.putIdentity(id, zone.RRset{Name: owner})
		}
		if err != nil {
			return err
		}
	}
	return nil
}
