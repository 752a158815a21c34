package observe

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// lookupTime bounds the search for a zone's NS hosts, and again that for their addresses.
const lookupTime = 2 * time.Second

// delegation is the servers that resolvers are led to for a zone.
type delegation struct {
	hosts []host
	// ttl is that of the parent's NS set. err is set if that could not be read.
	ttl uint32
	err error
	// revoking is true if a revocation was pending when it was found. No other may confirm one.
	revoking bool
}

// host is one NS host of a zone.
type host struct {
	name zone.Name
	// delegated is true if the parent names it, and own if the zone as keyzone serves it does.
	delegated, own bool
	// answering holds the addresses that answer for the zone, and soa what each gave.
	answering []string
	soa       []zone.RRset
	// problem says why some address does not. dead is true if that is the host's fault, and not the resolver's.
	problem error
	dead    bool
}

// delegationCache spares a busy server the search before every confirmation.
type delegationCache struct {
	mu    sync.Mutex
	zones map[int64]cachedDelegation
}

type cachedDelegation struct {
	delegation
	layout int64
	commit int64
	at     time.Duration
}

// delegationOf finds a zone's NS hosts, unless that was done within maxAge. While a revocation
// is pending, it must also have been done since the last commit. A trial has none.
func (o *Observer) delegationOf(ctx context.Context, z *store.Zone, maxAge time.Duration) (delegation, error) {
	var trial, revoking bool
	var layout, commit int64
	var resolver string
	var apex query.Answer
	if err := o.state.Read(ctx, func(ch *change.Change) (err error) {
		settings, err := ch.Tx.Settings()
		if err != nil {
			return err
		}
		layout, commit, resolver = ch.Head.Layout, ch.Head.Commit, settings.Resolver
		if revoking, err = ch.Tx.HasPending(z.ID, true); err != nil {
			return err
		}
		if trial, err = IsTrial(ch, z); err == nil && !trial && z.Config.Served() {
			apex, err = storedNS(ch.Tx.Tree(z.ID), z.Name())
		}
		return err
	}); err != nil || trial || z.Config.Catalog {
		return delegation{revoking: revoking}, err
	}
	cache := &o.delegations
	cache.mu.Lock()
	cached, ok := cache.zones[z.ID]
	cache.mu.Unlock()
	if revoking {
		ok, maxAge = ok && cached.commit == commit, urgentAge
	}
	if ok && cached.layout == layout && o.state.Uptime()-cached.at < maxAge {
		return cached.delegation, nil
	}
	found := o.findDelegation(ctx, z, resolver, apex)
	if ctx.Err() != nil {
		return delegation{}, context.Cause(ctx)
	}
	found.revoking = revoking
	cached = cachedDelegation{found, layout, commit, o.state.Uptime()}
	cache.mu.Lock()
	defer cache.mu.Unlock()
	if cache.zones == nil {
		cache.zones = map[int64]cachedDelegation{}
	}
	cache.zones[z.ID] = cached
	return found, nil
}

// IsTrial reports whether nothing suggests that anyone else knows of a zone.
func IsTrial(ch *change.Change, z *store.Zone) (bool, error) {
	declared := z.Config
	if !declared.Served() || z.FromProvider || z.Moving() || declared.Transfer.Allowed() || len(declared.Witnesses())+len(declared.Parent) > 0 {
		return false, nil
	}
	if settings, err := ch.Tx.Settings(); err != nil || settings.Public {
		return false, err
	}
	own, err := ch.Tx.Servers()
	if err != nil || slices.ContainsFunc(own, func(server store.Server) bool { return server.Public }) {
		return false, err
	}
	parent, err := ch.ParentOf(z.Name())
	return parent == nil || parent.Config.Served(), err
}

// storedNS gives the NS set at a name of a stored zone, with the addresses that the zone has for its hosts.
func storedNS(tree store.Tree, name zone.Name) (query.Answer, error) {
	node, err := tree.Node(name)
	if err != nil {
		return query.Answer{}, err
	}
	answer := query.Answer{Set: node.Set(dns.TypeNS), Glue: map[zone.Name][]string{}}
	hosts, err := tree.Nodes(query.HostsIn(answer.Set))
	for _, host := range hosts {
		answer.Glue[host.Name] = append(query.AddressesIn(host.Set(dns.TypeA)), query.AddressesIn(host.Set(dns.TypeAAAA))...)
	}
	return answer, err
}

// findDelegation joins three views: the parent's, the resolver's, which stands for caches, and the zone's own.
func (o *Observer) findDelegation(ctx context.Context, z *store.Zone, resolver string, apex query.Answer) (found delegation) {
	limited, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	var cached []zone.Name
	var lookup sync.WaitGroup
	var lookupErr error
	if !z.Delegation.Waiting {
		lookup.Go(func() { cached, lookupErr = o.network.LookupNS(limited, resolver, z.Name()) })
	}
	referral, err := o.referralTo(limited, z, resolver)
	lookup.Wait()
	delegated, own := query.HostsIn(referral.Set), query.HostsIn(apex.Set)
	if found.ttl, found.err = referral.Set.TTL, err; err != nil && lookupErr == nil && len(cached) > 0 {
		delegated, found.err = cached, nil
	}
	names := slices.Compact(slices.Sorted(slices.Values(slices.Concat(delegated, cached, own))))
	found.hosts = make([]host, len(names))
	for i, name := range names {
		lookup.Go(func() {
			found.hosts[i] = o.reach(ctx, resolver, z.Name(), name, slices.Concat(referral.Glue[name], apex.Glue[name]))
			found.hosts[i].delegated, found.hosts[i].own = slices.Contains(delegated, name), slices.Contains(own, name)
		})
	}
	lookup.Wait()
	return found
}

// referralTo gives the NS records, and their glue, that any of the parent's servers has for a zone.
func (o *Observer) referralTo(ctx context.Context, z *store.Zone, resolver string) (all query.Answer, err error) {
	parent, err := o.findParent(ctx, z.Config, resolver)
	if err != nil {
		return all, err
	}
	if parent.stored != nil {
		all.Set = parent.stored.Set(dns.TypeNS)
	}
	all.Glue, err = map[zone.Name][]string{}, errors.New("the parent zone has no nameserver")
	answered := parent.stored != nil
	var servers []query.Server
	for _, server := range parent.servers {
		servers = append(servers, query.Server{Name: server.Name, Addresses: server.Reachable()[:1]})
	}
	for _, reply := range askEach(ctx, parent.network, servers, z.Name(), dns.TypeNS) {
		if reply.Err != nil {
			err = fmt.Errorf("asking %s for the delegation: %w", reply.server, reply.Err)
			continue
		}
		answered, all.Set.TTL, all.Set.Data = true, max(all.Set.TTL, reply.Set.TTL), slices.Concat(all.Set.Data, reply.Set.Data)
		maps.Copy(all.Glue, reply.Glue)
	}
	if answered {
		return all, nil
	}
	return all, err
}

// reach finds the addresses at which an NS host answers for a zone. Without glue, the resolver gives them.
func (o *Observer) reach(ctx context.Context, resolver string, origin, name zone.Name, glue []string) host {
	h := host{name: name}
	addresses := slices.Compact(slices.Sorted(slices.Values(glue)))
	if len(addresses) == 0 {
		limited, cancel := context.WithTimeout(ctx, lookupTime)
		defer cancel()
		if addresses, h.problem = o.network.LookupHost(limited, resolver, name); h.problem != nil {
			h.dead = errors.Is(h.problem, query.ErrNoAddress)
			return h
		}
	}
	for _, reply := range askEach(ctx, o.network, []query.Server{{Addresses: addresses}}, origin, dns.TypeSOA) {
		if err := checkSOA(reply.Answer, reply.Err); err != nil {
			h.problem = fmt.Errorf("at %s, %w", reply.address, err)
		} else {
			h.answering, h.soa = append(h.answering, reply.address), append(h.soa, reply.Set)
		}
	}
	h.dead = len(h.answering) == 0
	return h
}

func askSOA(ctx context.Context, network query.Network, address string, origin zone.Name) (query.Answer, error) {
	answer, err := network.Ask(ctx, address, origin, dns.TypeSOA)
	return answer, checkSOA(answer, err)
}

func checkSOA(answer query.Answer, err error) error {
	if err == nil && len(answer.Set.Data) == 0 {
		return errors.New("it does not serve the zone")
	}
	return err
}
