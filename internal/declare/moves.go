package declare

import (
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// isMove reports whether a zone goes to another host while resolvers may be led to the one that it has.
// A copy of a configuration must not go on writing to the original's files.
func (p *Planner) isMove(z *change.Zone, declared config.Zone) bool {
	if z.ID == 0 || z.Config.Provider.SamePlace(declared.Provider) {
		return false
	}
	return z.Config.Served() || (z.Hosting.Listed || z.Moving()) && (!p.relocated || z.Config.Provider.Path == "")
}

// planMove gives the zone a row at its new host, and keeps the old one until the delegation has left it.
func (p *Planner) planMove(old *change.Zone, b *base) error {
	next, err := old.NextHost(b.config)
	if err != nil {
		return err
	}
	settings, err := p.Tx.Settings()
	if err != nil {
		return err
	}
	name := b.config.Name
	p.moving[name] = true
	p.note(Alter, "zone", name, fmt.Sprintf("moves from %s to %s; both get every change until the delegation has moved", old.Host(), next.Host()))
	var keys []config.TSIGKey
	// First, before the new declaration's secrets take the place of the old ones.
	p.actions = slices.Insert(p.actions, 0, func() (err error) {
		keys, err = old.KeepCredentials(settings.TSIG)
		return err
	})
	p.homes[name] = next
	if err := p.planZone(next, b); err != nil {
		return err
	}
	p.then(func() error { return old.HandOver(next, keys) })
	if err := p.planBase(next, b); err != nil {
		return err
	}
	if kept := old.Kept; kept != nil && b.config.Served() {
		p.then(func() error {
			if next.Version == 0 {
				next.SerialAtLeast(times.LaterSerial(p.leastSerial(next, b.apex()), kept.Serial+1))
			}
			return nil
		})
	}
	return nil
}

func (b *base) apex() []zone.RRset {
	return slices.DeleteFunc(slices.Clone(b.sets), func(set zone.RRset) bool { return set.Name != b.config.Name })
}

// withLeavingMembers keeps a zone in the catalog while it leaves keyzone's own server, or the secondaries would drop it.
func (p *Planner) withLeavingMembers(b *base) (*base, error) {
	if !b.config.Catalog {
		return b, nil
	}
	cfg := *p.declaration.Config
	cfg.Zones = slices.Clone(cfg.Zones)
	extended := false
	for i, declared := range cfg.Zones {
		if declared.Served() {
			continue
		}
		served, err := p.Tx.ServedZone(declared.Name)
		if err != nil {
			return nil, err
		}
		if served != nil {
			cfg.Zones[i], extended = served.Config, true
		}
	}
	if !extended {
		return b, nil
	}
	b = &base{config: b.config}
	err := b.load(&cfg)
	b.group()
	return b, err
}
