package controller

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

func (p *planner) planZones() error {
	stored, err := p.allZones()
	if err != nil {
		return err
	}
	for _, z := range stored {
		p.old[z.Name()] = z
	}
	for _, b := range p.declaration.bases {
		z := p.old[b.config.Name]
		if z == nil {
			z = newZoneEdit(p.change, &store.Zone{Config: b.config})
		}
		if !b.config.Catalog {
			p.homes[b.config.Name] = z
		}
		if err := p.planZone(z, b.config); err != nil {
			return err
		}
		if err := p.planBase(z, b); err != nil {
			return err
		}
	}
	return nil
}

func (p *planner) planZone(z *zoneEdit, declared config.Zone) error {
	if transfer := declared.Transfer; len(transfer.Notify) > 0 && !transfer.Allowed() {
		p.warn("the secondaries of %s are notified, but nobody may transfer it; name a `tsig` key or an `allow` list", declared.Name.Bare())
	}
	changed := differences(z.Config, declared)
	switch {
	case z.ID == 0 || z.Removed:
		p.note(Add, "zone", declared.Name, describeZone(declared))
	case len(changed) > 0:
		p.note(Change, "zone", declared.Name, strings.Join(changed, ", "))
	default:
		return nil
	}
	if !z.Config.Served() && (declared.Served() || declared.Provider.Type != z.Config.Provider.Type) {
		p.warn("%s leaves %s: keyzone no longer changes the records there, so delete them once its nameservers have changed", declared.Name.Bare(), z.Config.Provider.Type)
	}
	// No resolver has seen the zone unsigned from keyzone, so it can be signed at once.
	fresh := z.ID == 0 || !z.Config.Served()
	var imported []dnssec.BINDKey
	if declared.DNSSEC != nil && len(z.Keyring.Keys) == 0 {
		var err error
		if imported, err = readBINDKeys(declared.Name, declared.DNSSEC.Import, p.now); err != nil {
			return declared.At.Blame(err, "")
		}
	} else if declared.DNSSEC != nil && z.Signing != nil && len(declared.DNSSEC.Import) > 0 && !slices.Equal(declared.DNSSEC.Import, z.Signing.Import) {
		p.warn("%s already has keys, so `import` has no effect", declared.Name.Bare())
	}
	p.then(func() error { return p.declareZone(z, declared, fresh, imported) })
	return nil
}

func describeZone(z config.Zone) string {
	switch {
	case !z.Served():
		return "at " + z.Provider.Type
	case z.DNSSEC == nil:
		return "served, unsigned"
	}
	return fmt.Sprintf("served, signed with %s and %s", z.DNSSEC.Algorithm, z.DNSSEC.Denial)
}

func (p *planner) declareZone(z *zoneEdit, declared config.Zone, fresh bool, imported []dnssec.BINDKey) error {
	action, moved := "changed zone", z.ID != 0 && !z.Config.Provider.SamePlace(declared.Provider)
	if z.ID == 0 {
		action = "added zone"
	}
	p.audit(action, declared.Name, describeZone(declared), "")
	if err := p.tx.DeclareZone(z.Zone); err != nil {
		return err
	}
	z.Config, z.Removed, z.tree = declared, false, p.tx.Tree(z.ID)
	z.Delegation.Ended, z.Delegation.EndSeen = 0, time.Time{}
	p.zones[z.ID], p.redeclared = z, true
	z.tendSoon()
	if moved {
		if err := z.changeHost(); err != nil {
			return err
		}
	}
	if declared.DNSSEC == nil {
		if z.Signing != nil && (p.options.NoParentDS || !declared.Served()) {
			z.stopSigning()
		}
		return nil
	}
	if z.Signing = declared.DNSSEC; !z.Signing.Withdraw {
		z.Parent.GoneSince = time.Time{} // a DS may come back while nobody looks
	}
	if token := z.Signing.Token; token != (selectors.Token{}) {
		if z.Tokens == nil {
			z.Tokens = map[string]selectors.Token{}
		}
		z.Tokens[token.Label] = token
	}
	if len(z.Keyring.Keys) > 0 || !fresh && len(imported) == 0 {
		return nil
	}
	keys, err := p.importKeys(z.Name(), imported)
	if err != nil {
		return declared.At.Blame(err, "")
	}
	z.signWhole = true
	return z.Keyring.Start(z.Signing.Settings, keys, z.makeKey, p.now)
}

// changeHost starts a zone's publication afresh, when it moves to or from a provider.
func (z *zoneEdit) changeHost() error {
	z.Lagging, z.Hosting, z.arriving = nil, store.Hosting{}, true
	if err := z.ch.tx.ClearJournal(z.Zone); err != nil {
		return err
	}
	ids, err := z.identities()
	for i := 0; err == nil && i < len(ids); i++ {
		ids[i].Republish()
		err = z.ch.publish(ids[i])
	}
	return err
}

func (p *planner) planZoneRemovals() error {
	declared := map[zone.Name]bool{}
	for _, z := range p.declaration.Config.Zones {
		declared[z.Name] = true
	}
	for _, name := range slices.Sorted(maps.Keys(p.old)) {
		if z := p.old[name]; !declared[name] && !z.Removed {
			p.note(Remove, "zone", name, "once its identities have drained")
			// First, so that nothing takes the zone for a home or a parent.
			p.actions = slices.Insert(p.actions, 0, func() error {
				z.Removed, p.redeclared = true, true
				z.tendSoon()
				p.audit("removed zone", name, "it is served until its identities have drained", "")
				return p.tx.DeclareZone(z.Zone)
			})
		}
	}
	return nil
}

// finishZones signs and delegates the zones that the plan altered, children
// first, so that each one's first stored version is whole.
func (p *planner) finishZones() error {
	for _, declared := range p.declaration.Config.Zones {
		if z := p.homes[declared.Name]; z != nil && z.dirty && z.Version == 0 {
			if err := p.tx.PutZone(z.Zone); err != nil { // so that its children can find it
				return err
			}
		}
	}
	if err := p.saveIdentities(); err != nil {
		return err
	}
	for _, declared := range p.declaration.Config.Zones {
		z := p.homes[declared.Name]
		if z == nil || !z.dirty && !p.redeclared {
			continue
		}
		if err := z.followKeyring(); err != nil {
			return err
		}
		for z.signWhole && z.Sweep.Running {
			if err := z.sweep(z.signingBatch()); err != nil {
				return err
			}
		}
		if err := z.delegate(); err != nil {
			return err
		}
		if err := p.saveIdentities(); err != nil {
			return err
		}
	}
	return nil
}
