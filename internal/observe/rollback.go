package observe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// serialTime is how long work waits for a secondary's serial before it goes ahead.
const serialTime = 400 * time.Millisecond

// LookForRollback asks the secondaries of served zones for their serials, before anything is written to those
// zones. One that is ahead shows that the state went back in time. With withOwn, keyzone's own servers are asked too.
func (o *Observer) LookForRollback(ctx context.Context, zones []*store.Zone, withOwn bool) error {
	const atOnce = 32
	var silent sync.Map
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, z := range zones {
		if !z.Config.Served() || z.Config.Catalog || z.Ahead != nil && z.Ahead.Compared {
			continue
		}
		addresses := slices.Concat(z.Followers, z.Config.Witnesses())
		if withOwn {
			own, err := o.ownServers(ctx, z.Name())
			if err != nil {
				return errors.Join(err, group.Wait())
			}
			for _, server := range own {
				addresses = append(addresses, addressOf(server))
			}
		}
		if slices.Sort(addresses); len(addresses) == 0 {
			continue
		}
		group.Go(func() error {
			look := newReadback(z, serversAt(slices.DeleteFunc(slices.Compact(addresses), func(address string) bool {
				_, known := silent.Load(address)
				return known
			})), o.network)
			limited, cancel := context.WithTimeout(ctx, serialTime)
			defer cancel()
			if look.readSOA(limited); limited.Err() != nil { // a server that is down must not cost each zone the wait
				for address := range look.lagging {
					silent.Store(address, true)
				}
			}
			return o.noticeAhead(ctx, look)
		})
	}
	return group.Wait()
}

// noticeAhead holds a served zone whose look has found a later serial than the state has, and withholds the keys that this version lacks.
func (o *Observer) noticeAhead(ctx context.Context, look *readback) error {
	z := look.zone
	if !z.Config.Served() || z.Config.Catalog || z.Ahead != nil && z.Ahead.Compared {
		return nil
	}
	ahead := store.Ahead{Serial: z.Serial}
	for _, server := range look.servers {
		for i, serial := range look.serials[server.Name] {
			if address := server.Reachable()[i]; zone.SerialBefore(ahead.Serial, serial) && !look.foreign[server.Name] && o.follows(ctx, z, address, look.unlisted[server.Name]) {
				ahead.Server, ahead.Serial = address, serial
			}
		}
	}
	if ahead.Server == "" {
		return nil
	}
	held := false
	hold := func(ch *change.Change) error {
		current, err := ch.Zone(z.ID)
		if held = err == nil && current != nil && zone.SerialBefore(current.Serial, ahead.Serial); held {
			current.Hold(ahead)
		}
		return err
	}
	// Mostly, another process has made that version since the zone was read.
	if err := o.state.Read(ctx, hold); err != nil || !held {
		return err
	}
	keys, _ := o.network.Ask(ctx, ahead.Server, z.Name(), dns.TypeDNSKEY)
	ahead.OtherKSK, _ = change.OtherZoneKeys(z, keys.Set)
	if err := o.state.Write(ctx, store.Urgent, hold); err != nil || !held {
		return err
	}
	return o.withholdAbsent(ctx, z, ahead.Server)
}

// follows reports whether a server has its versions from this state. Any other, such as the
// primary that keyzone replaces, may well have a higher serial.
func (o *Observer) follows(ctx context.Context, z *store.Zone, address string, unlisted bool) bool {
	if slices.Contains(z.Followers, address) || !unlisted && !slices.Contains(z.Config.Witnesses(), address) {
		return true
	}
	if z.Signing == nil || len(z.Signing.Import) > 0 {
		return false
	}
	keys, _ := o.network.Ask(ctx, address, z.Name(), dns.TypeDNSKEY)
	return slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return providers.Holds(dns.TypeDNSKEY, keys.Set.Data, key.DNSKEY) })
}

// withholdAbsent compares the zone's keys with a server that is ahead, some at a time.
func (o *Observer) withholdAbsent(ctx context.Context, z *store.Zone, address string) error {
	var identities, written []zone.Name
	if err := o.state.Read(ctx, func(ch *change.Change) error {
		opened, err := ch.Zone(z.ID)
		if err != nil || opened == nil {
			return err
		}
		if identities, err = opened.IdentityNames(); err == nil {
			written, err = opened.WrittenKeyNames()
		}
		return err
	}); err != nil {
		return err
	}
	compare := func(names []zone.Name, withhold func(*change.Zone, change.Live) error) error {
		live, err := o.readLive(ctx, address, names)
		if err != nil {
			return fmt.Errorf("comparing the state with %s: %w", address, err)
		}
		return o.state.Write(ctx, store.Urgent, func(ch *change.Change) error {
			opened, err := ch.Zone(z.ID)
			if err != nil || opened == nil || opened.Ahead == nil || opened.Ahead.Compared {
				return err
			}
			return withhold(opened, live)
		})
	}
	for batch := range slices.Chunk(identities, confirmBatch) {
		var names []zone.Name
		err := o.state.Read(ctx, func(ch *change.Change) error {
			ids, err := ch.Identities(batch...)
			for _, id := range ids {
				names = append(names, id.PossibleNames(ch.Now)...)
			}
			return err
		})
		if err == nil {
			err = compare(names, func(z *change.Zone, live change.Live) error { return z.WithholdIdentities(batch, live) })
		}
		if err != nil {
			return err
		}
	}
	return compare(written, func(z *change.Zone, live change.Live) error {
		z.Compared()
		return z.WithholdWritten(written, live)
	})
}

func (o *Observer) readLive(ctx context.Context, address string, names []zone.Name) (change.Live, error) {
	const inFlight = 16
	live := change.Live{}
	var mu sync.Mutex
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	atOnce(len(names), inFlight, func(i int) {
		answer, err := o.network.Ask(ctx, address, names[i], dns.TypeTXT)
		if _, cut := errors.AsType[*query.Delegated](err); cut {
			return
		} else if err != nil {
			fail(err)
		}
		mu.Lock()
		defer mu.Unlock()
		live[names[i]] = keyrecord.Split([]zone.RRset{answer.Set, answer.Alias})
	})
	return live, context.Cause(ctx)
}
