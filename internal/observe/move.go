package observe

import (
	"bytes"
	"context"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// moveAge is how long a look at the delegation of a moving zone is good for.
const moveAge = 5 * time.Second

// Departure reads whether the delegation of a zone still leads to a host that it is leaving.
func (o *Observer) Departure(ctx context.Context, old *store.Zone) (view change.Departure, err error) {
	var next *store.Zone
	var nextHosts []zone.Name
	if err := o.state.Read(ctx, func(ch *change.Change) error {
		z, err := ch.Zone(old.Leaving.To)
		if err == nil && z != nil {
			next = z.Zone
			nextHosts, err = z.Nameservers()
		}
		return err
	}); err != nil || next == nil {
		return change.Departure{Dropped: err == nil}, err
	}
	// Only a served zone can name its parent's servers, and either host may be that one.
	asked := *next
	if len(asked.Config.Parent) == 0 {
		asked.Config.Parent = old.Config.Parent
	}
	asked.ID, asked.Delegation.Waiting = -old.ID, false
	found, err := o.delegationOf(ctx, &asked, moveAge)
	if err != nil {
		return view, err
	}
	from, to := o.traitsOf(ctx, old, old.Leaving.Nameservers), o.traitsOf(ctx, next, nextHosts)
	if len(from.addresses) > 0 && slices.Equal(from.addresses, to.addresses) && !old.Config.Served() && !next.Config.Served() && sameSOA(from.soa, to.soa) {
		return change.Departure{SameHost: true}, nil
	}
	view.TTL, view.Err = max(found.ttl, from.ttl), found.err
	for _, h := range found.hosts {
		if h.delegated && h.leadsTo(from, to) {
			view.Remaining = append(view.Remaining, h.name)
		}
	}
	return view, nil
}

// traits is what tells one host's servers from another's.
type traits struct {
	names     []zone.Name
	addresses []string
	soa       zone.RRset
	// ttl is that of its own NS set, which some resolvers go by.
	ttl uint32
}

func (o *Observer) traitsOf(ctx context.Context, z *store.Zone, names []zone.Name) traits {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	t := traits{names: names}
	servers, _ := o.serversOf(ctx, z) // without them, the names must do
	for _, server := range servers {
		t.addresses = append(t.addresses, server.Addresses...)
	}
	slices.Sort(t.addresses)
	from := source{network: storedNetwork{o.network, o.state, z}}
	if !z.Config.Served() {
		if len(servers) == 0 || z.Config.ConfirmedByFile() != "" {
			return t
		}
		from = source{o.network, servers[0].Reachable()[0]}
	}
	soa, _ := from.network.Ask(ctx, from.address, z.Name(), dns.TypeSOA)
	ns, _ := from.network.Ask(ctx, from.address, z.Name(), dns.TypeNS)
	t.soa, t.ttl = soa.Set, ns.Set.TTL
	return t
}

func sameSOA(a, b zone.RRset) bool {
	return len(a.Data) > 0 && len(b.Data) > 0 && bytes.Equal(a.Canonical().Data[0], b.Canonical().Data[0])
}

// leadsTo reports whether an NS host may be the old host's. The first trait that only one
// of the two has decides: what it serves, then its address, then its name. Doubt keeps the old host.
func (h host) leadsTo(old, next traits) bool {
	decided := len(h.answering) > 0
	for i, address := range h.answering {
		isOld, isNext := sameSOA(h.soa[i], old.soa), sameSOA(h.soa[i], next.soa)
		if isOld == isNext {
			isOld, isNext = slices.Contains(old.addresses, address), slices.Contains(next.addresses, address)
		}
		if isOld && !isNext {
			return true
		}
		decided = decided && isNext && !isOld
	}
	if len(old.names) == 0 {
		return !decided && !slices.Contains(next.names, h.name)
	}
	return !decided && slices.Contains(old.names, h.name)
}
