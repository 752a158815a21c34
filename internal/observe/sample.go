package observe

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// atOnce calls ask with each number below count, and has so many calls in flight at once.
func atOnce(count, inFlight int, ask func(i int)) {
	var group errgroup.Group
	group.SetLimit(inFlight)
	for i := range count {
		group.Go(func() error {
			ask(i)
			return nil
		})
	}
	_ = group.Wait()
}

// Sample asks one nameserver of a provider's zone for its SOA, and for the RRsets. It is not
// ok unless each has an answer or a referral. That is enough to notice drift, and confirms nothing.
func (o *Observer) Sample(ctx context.Context, z *store.Zone, resolver string, keys []providers.Key) (soa query.Answer, replies []query.Reply, ok bool) {
	const inFlight = 8
	address, soa := o.anyServer(ctx, z, resolver)
	if address == "" {
		return soa, nil, false
	}
	var failed atomic.Bool
	replies = make([]query.Reply, len(keys))
	atOnce(len(keys), inFlight, func(i int) {
		if reply := &replies[i]; !failed.Load() {
			reply.Answer, reply.Err = o.network.Ask(ctx, address, keys[i].Name, keys[i].Type)
			if _, cut := errors.AsType[*query.Delegated](reply.Err); reply.Err != nil && !cut {
				failed.Store(true)
			}
		}
	})
	return soa, replies, !failed.Load()
}

// hostCache spares each of many zones the look-up of the nameservers that they share, and the wait for one that is down.
type hostCache struct {
	mu    sync.Mutex
	hosts map[zone.Name]func() []string
	// silent holds the addresses that gave no reply. Both are dropped at the uptime until.
	silent map[string]bool
	until  time.Duration
}

func (o *Observer) withHosts(use func(*hostCache)) {
	c := &o.hosts
	c.mu.Lock()
	defer c.mu.Unlock()
	if now := o.state.Uptime(); c.hosts == nil || now > c.until {
		c.hosts, c.silent, c.until = map[zone.Name]func() []string{}, map[string]bool{}, now+usualAge
	}
	use(c)
}

// sampleAddresses prefers the nameservers that the provider has named, which takes no look-up for each zone.
func (o *Observer) sampleAddresses(ctx context.Context, z *store.Zone, resolver string) (addresses []string) {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	hosts := hostsOf(z)
	if len(z.Config.Confirm) > 0 || len(hosts) == 0 {
		servers, _ := o.serversOf(ctx, z) // a confirmation reports the failure
		for _, server := range servers {
			addresses = append(addresses, server.Reachable()...)
		}
		return addresses
	}
	for _, host := range hosts {
		var lookUp func() []string
		o.withHosts(func(c *hostCache) {
			if c.hosts[host] == nil {
				c.hosts[host] = sync.OnceValue(func() []string {
					found, _ := o.network.LookupHost(ctx, resolver, host)
					return query.Server{Addresses: found}.Reachable()
				})
			}
			lookUp = c.hosts[host]
		})
		addresses = append(addresses, lookUp()...)
	}
	return addresses
}

// anyServer gives an address that answers for the zone, or "". It picks by chance, so that in time all are asked.
func (o *Observer) anyServer(ctx context.Context, z *store.Zone, resolver string) (string, query.Answer) {
	const tries = 2
	addresses, tried := o.sampleAddresses(ctx, z, resolver), 0
	for _, i := range rand.Perm(len(addresses)) {
		var silent bool
		if o.withHosts(func(c *hostCache) { silent = c.silent[addresses[i]] }); silent || tried == tries {
			continue
		}
		start := time.Now()
		soa, err := askSOA(ctx, o.network, addresses[i], z.Name())
		if tried++; err == nil {
			return addresses[i], soa
		}
		if time.Since(start) > time.Second {
			o.withHosts(func(c *hostCache) { c.silent[addresses[i]] = true })
		}
	}
	return "", query.Answer{}
}
