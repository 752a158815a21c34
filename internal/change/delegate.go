package change

import (
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// delegate publishes the zone's NS, DS and glue in its parent, if that is a
// declared zone. It waits until the zone's own servers can answer.
func (z *Zone) delegate() error {
	if z.Config.Catalog || z.Delegation.Ended != 0 || z.Leaving != nil && len(z.Delegation.Names) == 0 {
		return nil
	}
	parent, err := z.ch.ParentOf(z.Name())
	if err != nil {
		return err
	}
	if parent == nil {
		return z.undelegate()
	}
	answers := z.Confirmed > 0 || z.Version == 0 && z.Hosting.Listed
	incomplete := z.Delegation.Moving && z.Awaiting
	// Whoever asks keyzone's own server for the parent gets the child's answers too. A secondary would send them on.
	sameServer := z.Config.Served() && parent.Config.Served() && len(z.Config.Witnesses()) == 0 &&
		len(parent.Config.Witnesses()) == 0 && !parent.Config.Transfer.Allowed() && !z.Moving() && !parent.Moving()
	ready := len(z.Delegation.Names) > 0 || answers && !incomplete || sameServer
	if z.Delegation.Waiting = !ready; !ready {
		return nil
	}
	shares, err := z.delegationSets()
	if err != nil || len(shares) == 0 {
		return err
	}
	hosts, err := z.FormerHosts()
	for i := 0; err == nil && i < len(hosts); i++ {
		err, hosts[i].dirty = hosts[i].undelegate(), true
	}
	if err != nil {
		return err
	}
	if z.Delegation.Parent != parent.ID {
		if err := z.undelegate(); err != nil {
			return err
		}
		if !slices.Contains(parent.Children, z.ID) {
			parent.Children, parent.dirty = append(parent.Children, z.ID), true
		}
		z.ch.Audit("delegated", z.Name(), "from "+parent.Name().Bare(), "")
	}
	if err := z.leaveFormerZone(); err != nil {
		return err
	}
	names := z.Delegation.Names
	z.Delegation.Parent, z.Delegation.Names, z.dirty = parent.ID, nil, true
	for name := range shares {
		z.Delegation.Names = append(z.Delegation.Names, name)
	}
	slices.Sort(z.Delegation.Names)
	for _, name := range slices.Concat(names, z.Delegation.Names) {
		if _, err := parent.Put(store.FromDelegation, name, shares[name]); err != nil {
			return err
		}
	}
	return nil
}

// delegationSets gives what the parent should hold for the zone, by name.
func (z *Zone) delegationSets() (map[zone.Name][]zone.RRset, error) {
	ns, ds, err := z.cutSets()
	if err != nil || len(ns.Data) == 0 {
		return nil, err
	}
	shares := map[zone.Name][]zone.RRset{z.Name(): {ns}}
	z.Delegation.TTL = max(z.Delegation.TTL, ns.TTL)
	if len(ds.Data) > 0 {
		shares[z.Name()] = append(shares[z.Name()], ds)
		z.Delegation.TTL, z.Parent.DSTTL = max(z.Delegation.TTL, ds.TTL), max(z.Parent.DSTTL, ds.TTL)
	}
	for _, rdata := range ns.Data {
		if host := zone.Name(rdata); host.Within(z.Name()) {
			node, err := z.edit().Node(host)
			if err != nil {
				return nil, err
			}
			for _, glue := range []zone.RRset{node.Set(dns.TypeA), node.Set(dns.TypeAAAA)} {
				if len(glue.Data) > 0 {
					shares[host] = append(shares[host], glue)
				}
			}
		}
	}
	return shares, nil
}

// cutSets gives the zone's NS set, and the DS set that its parent should hold.
func (z *Zone) cutSets() (ns, ds zone.RRset, err error) {
	if !z.Config.Served() {
		ds = zone.RRset{Name: z.Name(), Type: dns.TypeDS, TTL: config.NameserverTTL, Data: slices.Clone(z.Hosting.DS)}
		ds.Sort()
		return z.HostedNS(), ds, nil
	}
	apex, err := z.edit().Node(z.Name())
	if err != nil {
		return ns, ds, err
	}
	if z.Config.DNSSEC != nil {
		ds = z.Keyring.DS(z.Name(), z.Signing.Settings)
	}
	return apex.Set(dns.TypeNS).Canonical(), ds, nil
}

// undelegate takes the zone's delegation out of the parent that has it.
func (z *Zone) undelegate() error {
	parent, err := z.ch.Zone(z.Delegation.Parent)
	// A parent that is no longer declared keeps the delegation for as long as it lasts itself.
	for i := 0; err == nil && parent != nil && !parent.Removed && i < len(z.Delegation.Names); i++ {
		_, err = parent.Put(store.FromDelegation, z.Delegation.Names[i], nil)
	}
	z.Delegation.Names = nil
	if !z.Removed {
		z.Delegation.Parent = 0
	}
	return err
}

// DelegatesAway reports whether name is at or below the delegation of a declared child zone.
func (z *Zone) DelegatesAway(name zone.Name) (bool, error) {
	for ; name != z.Name(); name = name.Parent() {
		node, err := z.edit().Node(name)
		if err != nil {
			return false, err
		}
		if share, err := store.Share(node, store.FromDelegation); err != nil || len(share) > 0 {
			return err == nil, err
		}
	}
	return false, nil
}
