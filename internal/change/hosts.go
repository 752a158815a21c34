package change

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Nameservers gives the NS hosts of the zone at this host, as far as they are known.
func (z *Zone) Nameservers() ([]zone.Name, error) {
	if z.Leaving != nil {
		return z.Leaving.Nameservers, nil
	}
	ns, _, err := z.cutSets()
	hosts := make([]zone.Name, len(ns.Data))
	for i, rdata := range ns.Data {
		hosts[i], _ = zone.ReadName(rdata)
	}
	return hosts, err
}

// FormerHosts opens the hosts that the zone is leaving.
func (z *Zone) FormerHosts() (hosts []*Zone, err error) {
	for i := 0; err == nil && i < len(z.Former); i++ {
		var former *Zone
		if former, err = z.ch.Zone(z.Former[i]); former != nil {
			hosts = append(hosts, former)
		}
	}
	return hosts, err
}

// OtherHosts opens every other host of a zone that is moving, the new one included.
func (z *Zone) OtherHosts() ([]*Zone, error) {
	if z.Leaving == nil {
		return z.FormerHosts()
	}
	current, err := z.ch.Zone(z.Leaving.To)
	if err != nil || current == nil {
		return nil, err
	}
	hosts, err := current.FormerHosts()
	return append(slices.DeleteFunc(hosts, func(other *Zone) bool { return other == z }), current), err
}

// Publishes reports whether an identity's records go into this zone.
func (z *Zone) Publishes(id *Identity) bool {
	home := z.ID
	if z.Leaving != nil {
		home = z.Leaving.To
	}
	return id.Zone == home || id.Former == home
}

// NextHost gives the row that is to take over from z as it is declared: a host
// that it was leaving, so that the move is undone, or else one that is not yet stored.
func (z *Zone) NextHost(declared config.Zone) (*Zone, error) {
	hosts, err := z.FormerHosts()
	if at := slices.IndexFunc(hosts, func(host *Zone) bool { return host.Config.Provider.SamePlace(declared.Provider) }); at >= 0 {
		return hosts[at], err
	}
	next := &store.Zone{Config: declared, Kept: z.Kept}
	if declared.Served() && z.Kept != nil && declared.DNSSEC != nil && len(declared.DNSSEC.Import) == 0 {
		next.Keyring, next.Tokens, next.Kept = z.Kept.Keyring, z.Kept.Tokens, nil
	}
	return z.ch.RestoredZone(next), err
}

// KeepCredentials saves what reaches the zone's present host, before the declaration of another replaces it.
func (z *Zone) KeepCredentials(keys []config.TSIGKey) (kept []config.TSIGKey, err error) {
	keep := func(secret *config.Secret, name string) {
		if secret.Sealed != "" && err == nil {
			var value []byte
			if value, err = z.ch.Unseal(secret.Sealed); err == nil {
				secret.Sealed = z.credentialPrefix() + name
				err = z.ch.seal(secret.Sealed, value)
			}
		}
	}
	if z.Config.Provider != nil {
		keep(&z.Config.Provider.Token, "token")
	}
	for _, key := range keys {
		key.Update = nil
		keep(&key.Secret, "tsig/"+key.Name.Bare())
		kept = append(kept, key)
	}
	return kept, err
}

func (z *Zone) credentialPrefix() string { return fmt.Sprintf("setting/provider/ %d/", z.ID) }

func (z *Zone) eraseCredentials() error {
	names, err := z.ch.Tx.SecretNames(z.credentialPrefix())
	for i := 0; err == nil && i < len(names); i++ {
		err = z.ch.Tx.EraseSecret(names[i])
	}
	return err
}

// HandOver makes next, which is declared, the zone's host. z goes on getting every change to
// an identity or a policy until no resolver is led to it. keys is what KeepCredentials gave.
func (z *Zone) HandOver(next *Zone, keys []config.TSIGKey) error {
	ch := z.ch
	nameservers, err := z.Nameservers()
	if err != nil {
		return err
	}
	z.Leaving = &store.Leaving{Since: ch.Now, Nameservers: nameservers, TTL: z.Delegation.TTL, TSIG: keys}
	next.Former = append(slices.DeleteFunc(z.Former, func(id int64) bool { return id == next.ID }), z.ID)
	next.Leaving, next.Children, z.Former, z.Children, z.Kept = nil, z.Children, nil, nil, nil
	next.FromProvider = z.FromProvider || !z.Config.Served()
	next.Delegation.Moving = true // a parent that keyzone holds refers to it only once it has every record
	hosts, err := next.FormerHosts()
	for _, host := range hosts {
		host.Leaving.To, host.dirty = next.ID, true
	}
	ch.Audit("moving", z.Name(), "from "+z.Host()+" to "+next.Host(), "")
	// The name is unique, so the old row gives it up first.
	if err := cmp.Or(err, ch.Tx.PutZone(z.Zone), ch.Tx.PutZone(next.Zone), next.eraseCredentials(), z.handOverChildren(next)); err != nil {
		return err
	}
	ids, err := z.Identities()
	for i := 0; err == nil && i < len(ids); i++ {
		ids[i].Zone, ids[i].Version = next.ID, 0
		ids[i].Republish()
		err = ch.Publish(ids[i])
	}
	return err
}

func (z *Zone) handOverChildren(next *Zone) error {
	for _, id := range next.Children {
		child, err := z.ch.Zone(id)
		if err != nil {
			return err
		}
		if child == nil || child.Delegation.Parent != z.ID {
			continue
		}
		child.Delegation.Parent, child.dirty = next.ID, true
		if child.Delegation.Ended != 0 { // it counted versions of the old row
			child.Delegation.Ended = next.Version + 1
		}
		for _, name := range child.Delegation.Names {
			share, err := z.Share(store.FromDelegation, name)
			if err == nil {
				_, err = next.Put(store.FromDelegation, name, share)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// MirrorPolicy gives the hosts that the zone is leaving the policy that it now has at a name.
func (z *Zone) MirrorPolicy(name zone.Name, sets []zone.RRset) error {
	if len(z.Former) == 0 || !keyrecord.IsPolicyName(name) {
		return nil
	}
	hosts, err := z.FormerHosts()
	for i := 0; err == nil && i < len(hosts); i++ {
		hosts[i].BaseSum = "" // so that an undone move compares its records anew
		_, err = hosts[i].Put(store.FromBase, name, sets)
	}
	return err
}
