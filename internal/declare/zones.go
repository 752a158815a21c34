package declare

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

func (p *Planner) planZones() error {
	for _, b := range p.declaration.bases {
		z := p.old[b.config.Name]
		if z == nil {
			z = p.NewZone(&store.Zone{Config: b.config})
		}
		plan := p.planZoneAndBase
		if p.isMove(z, b.config) {
			plan = p.planMove
		}
		b, err := p.withLeavingMembers(b)
		if err == nil {
			err = plan(z, b)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (p *Planner) planZoneAndBase(z *change.Zone, b *base) error {
	if !b.config.Catalog {
		p.homes[b.config.Name] = z
	}
	if err := p.planZone(z, b.config); err != nil {
		return err
	}
	return p.planBase(z, b)
}

func (p *Planner) planZone(z *change.Zone, declared config.Zone) error {
	if transfer := declared.Transfer; len(transfer.Notify) > 0 && !transfer.Allowed() {
		p.warn("the secondaries of %s are notified, but nobody may transfer it; name a `tsig` key or an `allow` list", declared.Name.Bare())
	}
	changed := fields.Differing(z.Config, declared)
	switch {
	case p.moving[declared.Name]:
	case z.ID == 0 || z.Removed:
		p.note(Add, "zone", declared.Name, describeZone(declared))
	case len(changed) > 0:
		p.note(Alter, "zone", declared.Name, strings.Join(changed, ", "))
	default:
		return nil
	}
	action, options := "changed zone", change.DeclareOptions{Fresh: z.ID == 0 || !z.Config.Served(), NoParentDS: p.options.NoParentDS}
	if z.ID == 0 {
		action = "added zone"
	}
	if declared.DNSSEC != nil && len(z.Keyring.Keys) == 0 {
		var err error
		if options.Imported, err = ReadBINDKeys(declared.Name, declared.DNSSEC.Import, p.Now); err != nil {
			return declared.At.Blame(err, "")
		}
	} else if declared.DNSSEC != nil && z.Signing != nil && len(declared.DNSSEC.Import) > 0 && !slices.Equal(declared.DNSSEC.Import, z.Signing.Import) {
		p.warn("%s already has keys, so `import` has no effect", declared.Name.Bare())
	}
	p.then(func() error {
		p.Audit(action, declared.Name, describeZone(declared), "")
		p.redeclared = true
		return z.Declare(declared, options)
	})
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

func (p *Planner) planZoneRemovals() error {
	declared := map[zone.Name]bool{}
	for _, z := range p.declaration.Config.Zones {
		declared[z.Name] = true
	}
	for _, name := range slices.Sorted(maps.Keys(p.old)) {
		if z := p.old[name]; !declared[name] && !z.Removed {
			p.note(Remove, "zone", name, "once its identities have drained")
			// First, so that nothing takes the zone for a home or a parent.
			p.actions = slices.Insert(p.actions, 0, func() error {
				p.redeclared = true
				return z.Remove()
			})
		}
	}
	return nil
}
