package controller

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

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

// planBase compares the zone's file and policies with what is stored of them.
func (p *planner) planBase(z *zoneEdit, b *base) error {
	if z.BaseSum == b.sum && !z.Removed {
		return nil
	}
	sets, dropped, keys, err := p.withoutRevoked(b.sets)
	if err != nil {
		return err
	}
	for _, name := range dropped {
		p.warn("a record at %s holds a revoked key, and is left out", name.Bare())
	}
	nodes, err := z.tree.Declared()
	if err != nil {
		return err
	}
	wanted, old := maps.Collect(eachName(sets)), map[zone.Name][]zone.RRset{}
	for _, node := range nodes {
		if old[node.Name], err = store.Share(node, store.FromBase); err != nil {
			return err
		}
		if _, ok := wanted[node.Name]; !ok {
			wanted[node.Name] = nil
		}
	}
	var changed []zone.Name
	for name, sets := range wanted {
		if !sameSets(withoutSerial(old[name]), withoutSerial(sets)) {
			changed = append(changed, name)
		}
	}
	slices.Sort(changed)
	p.noteRecords(z, changed, old, wanted)
	p.then(func() error {
		z.BaseSum = b.sum
		z.tendSoon()
		z.minSerial = p.leastSerial(z, wanted[z.Name()])
		if z.Version > 0 && len(changed) > 0 {
			p.audit("changed records", z.Name(), fmt.Sprintf("at %d names", len(changed)), "")
		}
		if err := z.edit().Load(changed); err != nil {
			return err
		}
		for _, name := range changed {
			if _, err := z.put(store.FromBase, name, wanted[name]); err != nil {
				return b.config.At.Blame(err, "an identity or a delegation already has records at this name")
			}
		}
		return p.tx.SetFileKeys(z.ID, keys)
	})
	return nil
}

// leastSerial gives the serial that the zone must reach: its file's, or, for a new zone
// with no file, the time, so that a zone that is made again is newer to its secondaries.
// A zone that moves in with more than its file holds is newer than the file.
func (p *planner) leastSerial(z *zoneEdit, apex []zone.RRset) uint32 {
	if z.Config.File == "" && z.Serial == 0 {
		return uint32(p.now.Unix())
	}
	for _, set := range apex {
		if set.Type == dns.TypeSOA && z.Serial == 0 && (z.Signing != nil || len(p.declaration.Config.Identities)+len(p.declaration.Config.Policies) > 0) {
			return set.Serial() + 1
		} else if set.Type == dns.TypeSOA {
			return set.Serial()
		}
	}
	return 0
}

// withoutSerial lets SOA sets be compared, since keyzone keeps the serial itself.
func withoutSerial(sets []zone.RRset) []zone.RRset {
	if at := slices.IndexFunc(sets, func(set zone.RRset) bool { return set.Type == dns.TypeSOA }); at >= 0 {
		sets = slices.Clone(sets)
		sets[at] = sets[at].WithSerial(0)
	}
	return sets
}

func (p *planner) noteRecords(z *zoneEdit, names []zone.Name, old, wanted map[zone.Name][]zone.RRset) {
	const listed = 1000
	if len(names) > listed {
		p.note(Change, "zone", z.Name(), fmt.Sprintf("records at %d names", len(names)))
		return
	}
	slices.SortFunc(names, func(a, b zone.Name) int { return strings.Compare(a.SortKey(), b.SortKey()) })
	for _, name := range names {
		before, after := recordLines(old[name]), recordLines(wanted[name])
		for _, line := range before {
			if !slices.Contains(after, line) {
				p.note(Remove, "record", name, line)
			}
		}
		for _, line := range after {
			if !slices.Contains(before, line) {
				p.note(Add, "record", name, line)
			}
		}
	}
}

// recordLines gives each record's TTL, type and data as a master file has them, but for the serial.
func recordLines(sets []zone.RRset) (lines []string) {
	for _, set := range sets {
		for _, rdata := range set.Data {
			text := zone.DataText(set.Type, rdata)
			if set.Type == dns.TypeSOA {
				text = strings.Replace(text, fmt.Sprintf(" %d ", set.Serial()), " (serial) ", 1)
			}
			lines = append(lines, fmt.Sprintf("%d %s %s", set.TTL, dns.Type(set.Type), text))
		}
	}
	return lines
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
