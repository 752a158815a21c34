package config

import (
	"fmt"
	"strings"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

var enrolledKeys = []string{"ttl", "drain", "overlap", "encoding"}

// declarations gathers what the domains publish, and finds what collides.
type declarations struct {
	*decoder
	config  *Config
	zones   map[zone.Name]bool
	owners  map[zone.Name]Identity // by each name that an identity is known to use
	keys    map[string]Identity    // by public key
	folders map[string]Identity
}

func (d *decoder) domains(n *node, config *Config) {
	all := &declarations{d, config, map[zone.Name]bool{}, map[zone.Name]Identity{}, map[string]Identity{}, map[string]Identity{}}
	for _, z := range config.Zones {
		all.zones[z.Name] = !z.Catalog
	}
	seen := map[zone.Name]int{}
	for name, value := range d.pairs(n) {
		domain := d.name(name)
		if line, twice := seen[domain]; twice {
			d.fail(name, fmt.Sprintf("the other is on line %d", line), fmt.Sprintf("the domain %s is written twice", domain.Bare()))
		}
		seen[domain] = name.at.Line
		sections := d.fields(value, domainKeys)
		for _, key := range domainKeys {
			all.section(records.Protocol(key), domain, sections.get(key))
		}
	}
	all.checkDatedLabels()
}

func (all *declarations) section(protocol records.Protocol, domain zone.Name, n *node) {
	f, start := all.fields(n, protocols[protocol].section), selectors.NewSpec(protocol, domain, "")
	if n != nil && start.Place() == selectors.InDirectory {
		directory := all.directory(domain, f, start.TTL)
		start.TTL, start.Tags.URL = directory.MaxAge, directory.Origin
	}
	if vendor := f.written("vendor"); vendor != nil {
		all.add(all.identity(start, vendor, vendor), vendor)
	}
	for name, value := range all.pairs(f.get(protocols[protocol].section[0])) {
		label, err := ParseLabel(protocol, all.text(name))
		all.check(name, err, "")
		spec := start
		spec.Name = label
		all.add(all.identity(spec, name, value), name)
	}
	if n := f.get("enrolled"); n != nil {
		all.fields(n, enrolledKeys)
		all.config.Settings.Enrolled = append(all.config.Settings.Enrolled, all.identity(start, n, n))
	}
	if n := f.written("well_known"); n != nil {
		all.wellKnown(domain, n)
	}
	all.policies(protocol, domain, f)
}

func (all *declarations) add(spec selectors.Spec, at *node) {
	if all.err != nil {
		return
	}
	if spec.Dated {
		_, err := spec.Owner(spec.Name + strings.Repeat("0", selectors.DatedSuffixLength))
		if err != nil {
			all.fail(at, "shorten the name", fmt.Sprintf("%q leaves no room for a date in a DNS name", spec.Name))
		}
	}
	identity := Identity{Spec: spec, At: at.at}
	for i, label := range spec.NamedLabels() {
		owner, err := spec.NameOf(label)
		if all.check(at, err, ""); err != nil {
			return
		}
		if i == 0 {
			identity.Name = owner
		}
		claim(all, all.owners, owner, identity, at, "the name "+owner.Bare())
	}
	if home := spec.Home(); home != "" {
		all.needZone(home, at)
	}
	if spec.PublicKey != nil {
		claim(all, all.keys, string(spec.PublicKey), identity, at, "this public key")
	}
	if spec.Deliver.Dir != "" {
		all.claimFolder(identity, at)
	}
	all.config.Identities = append(all.config.Identities, identity)
}

func claim[K comparable](all *declarations, taken map[K]Identity, key K, identity Identity, at *node, what string) {
	if other, ok := taken[key]; ok {
		all.fail(at, "each identity needs its own", fmt.Sprintf("%s is already used on line %d", what, other.At.Line))
	}
	taken[key] = identity
}

func (all *declarations) needZone(name zone.Name, at *node) {
	if _, ok := Home(name, func(origin zone.Name) bool { return all.zones[origin] }); !ok {
		all.fail(at, "add its zone under `zones:`", fmt.Sprintf("no configured zone holds %s", name.Bare()))
	}
}

// checkDatedLabels refuses a name that a dated identity could come to use.
func (all *declarations) checkDatedLabels() {
	for _, identity := range all.config.Identities {
		for _, label := range identity.Spec.NamedLabels() {
			for stem, cuts := label, 0; cuts < 2 && strings.Contains(stem, "-"); cuts++ {
				stem = stem[:strings.LastIndexByte(stem, '-')]
				name, _ := identity.Spec.NameOf(stem)
				if other, ok := all.owners[name]; ok && other.Name != identity.Name && other.Spec.MayUse(label) && all.err == nil {
					all.err = identity.At.Blame(fmt.Errorf("%q looks like a dated label of %q, on line %d", label, stem, other.At.Line), "choose another name")
				}
			}
		}
	}
}
