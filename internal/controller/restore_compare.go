package controller

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Absent is a record of a backup whose key live DNS does not show, so that it may have been revoked since.
type Absent struct {
	Record zone.Name `json:"record"`
	Detail string    `json:"detail"`
	bars   []store.Fingerprint
}

// liveZone is the servers that answer for a zone now.
type liveZone struct {
	network   Network
	addresses []string
}

// compareWithDNS learns from the zones' servers what has happened since the backup.
func (r *restore) compareWithDNS(ctx context.Context) error {
	var zones []*store.Zone
	var own []store.Server
	if err := r.staged.store.Read(ctx, func(tx *store.Tx) (err error) {
		if zones, err = tx.Zones(); err == nil {
			own, err = tx.Servers()
		}
		return err
	}); err != nil {
		return err
	}
	if r.Replaces {
		r.Aside = r.asideName("replaced-%s.backup")
		r.note("the state that is there has not gone on from this backup, so it is replaced whole")
	}
	found := make([]restore, len(zones))
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for i, z := range zones {
		found[i] = *r
		found[i].Notes, found[i].Absent, found[i].serials = nil, nil, map[zone.Name]uint32{}
		group.Go(func() error { return found[i].compareZone(ctx, z, own) })
	}
	err := group.Wait()
	for i, z := range zones {
		r.Notes, r.Absent, r.serials[z.Name()] = append(r.Notes, found[i].Notes...), append(r.Absent, found[i].Absent...), found[i].serials[z.Name()]
	}
	slices.SortFunc(r.Absent, func(a, b Absent) int { return compareNames(a.Record, b.Record) })
	return err
}

func (r *restore) compareZone(ctx context.Context, z *store.Zone, own []store.Server) error {
	z.Config = relocate(r, z.Config)
	live := r.reach(ctx, z, own)
	if err := r.compareZoneKeys(ctx, z, live); err != nil {
		return err
	}
	for after := []byte(nil); ; {
		var nodes []*dnssec.Node
		if err := r.staged.store.Read(ctx, func(tx *store.Tx) (err error) {
			nodes, err = tx.Tree(z.ID).After(after, confirmBatch)
			return err
		}); err != nil || len(nodes) == 0 {
			return err
		}
		after = []byte(dnssec.Hash(nodes[len(nodes)-1].Name))
		absent, err := r.notRevoked(ctx, live.lacks(ctx, nodes))
		if r.Absent = append(r.Absent, absent...); err != nil {
			return err
		}
	}
}

// notRevoked leaves out what is known to be revoked, and so needs no question.
func (r *restore) notRevoked(ctx context.Context, absent []Absent) ([]Absent, error) {
	if !r.Replaces {
		return slices.DeleteFunc(absent, func(a Absent) bool {
			return slices.ContainsFunc(a.bars, func(key store.Fingerprint) bool { return r.salvaged[key] != "" })
		}), nil
	}
	err := r.target.store.Read(ctx, func(tx *store.Tx) (err error) {
		absent = slices.DeleteFunc(absent, func(a Absent) bool {
			var revoked barred
			if err == nil {
				revoked, err = tx.RevokedKeys(a.bars...)
			}
			return len(revoked) > 0
		})
		return err
	})
	return absent, err
}

// witnesses gives the servers to compare a zone with. own holds those that ran when the backup was made.
func (r *restore) witnesses(ctx context.Context, z *store.Zone, own []store.Server) ([]query.Server, error) {
	c := r.staged
	switch {
	case len(r.Servers) > 0:
		return serversAt(r.Servers), nil
	case !z.Config.Served():
		return c.authorities(ctx, z)
	}
	addresses := slices.Clone(z.Config.Witnesses())
	for _, server := range own {
		if _, err := c.Network.Ask(ctx, addressOf(server), z.Name(), dns.TypeSOA); err == nil {
			addresses = append(addresses, addressOf(server))
		}
	}
	if len(addresses) > 0 || z.Config.Catalog {
		return serversAt(addresses), nil
	}
	settings, err := c.settings(ctx)
	if err != nil {
		return nil, err
	}
	return c.Network.Nameservers(ctx, settings.Resolver, z.Name())
}

// reach finds the servers that answer for a zone, and the highest serial that it may have.
func (r *restore) reach(ctx context.Context, z *store.Zone, own []store.Server) liveZone {
	live, serial := liveZone{network: r.staged.networkOf(z)}, z.Serial
	if len(r.Servers) > 0 {
		live.network = r.staged.Network
	}
	servers, err := r.witnesses(ctx, z, own)
	if err != nil {
		r.note("%s: its nameservers were not found: %v", z.Name().Bare(), err)
	}
	look := &readback{network: live.network, zone: z, servers: servers, lagging: map[string]string{}, serials: map[string][]uint32{}}
	look.readSOA(ctx)
	for _, server := range servers {
		if reason := look.lagging[server.Name]; reason != "" {
			r.note("%s: %s could not be compared: %s", z.Name().Bare(), server.Name, reason)
			continue
		}
		live.addresses = append(live.addresses, server.Reachable()...)
		for _, shown := range look.serials[server.Name] {
			serial = laterSerial(serial, shown)
		}
	}
	if len(live.addresses) == 0 {
		r.note("%s: no nameserver answered, so all its keys count as absent", z.Name().Bare())
	}
	// A primary can be ahead of all its secondaries, so even their serial gets a margin.
	r.serials[z.Name()] = r.guessSerial(serial, r.staged.Now())
	return live
}

// lacks gives the nodes' key records that some server does not show, or that no server does.
func (l liveZone) lacks(ctx context.Context, nodes []*dnssec.Node) (absent []Absent) {
	const inFlight = 16
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(inFlight)
	for _, node := range nodes {
		owner, ok := records.Classify(node.Name)
		keyName := ok && (owner.Kind == records.KindKey || owner.Kind == records.KindVendor)
		for _, record := range providerRecords([]zone.RRset{node.Set(dns.TypeTXT), node.Set(dns.TypeCNAME)}) {
			if (!keyName || !isLive(record)) && (record.Type != dns.TypeTXT || len(keysIn(record.Data)) == 0) {
				continue
			}
			group.Go(func() error {
				if bars := barsOf(record.Name, record.Type, record.Data); !l.shows(ctx, record, bars) {
					mu.Lock()
					defer mu.Unlock()
					absent = append(absent, Absent{record.Name, dns.Type(record.Type).String() + describeKeysIn(record), bars})
				}
				return nil
			})
		}
	}
	_ = group.Wait()
	return absent
}

// shows goes by keys, since a record's other tags change in the ordinary course of things.
func (l liveZone) shows(ctx context.Context, record providers.Record, bars []store.Fingerprint) bool {
	for _, address := range l.addresses {
		answer, err := l.network.Ask(ctx, address, record.Name, record.Type)
		var shown []store.Fingerprint
		for _, rdata := range answer.Set.Data {
			shown = append(shown, barsOf(record.Name, record.Type, rdata)...)
		}
		if err != nil || slices.ContainsFunc(bars, func(key store.Fingerprint) bool { return !slices.Contains(shown, key) }) {
			return false
		}
	}
	return len(l.addresses) > 0
}

// compareZoneKeys refuses DNSSEC keys that the parent's DS may no longer lead to.
func (r *restore) compareZoneKeys(ctx context.Context, z *store.Zone, live liveZone) error {
	if !z.Config.Served() || z.Config.Catalog {
		return nil
	}
	signs := func(role dnssec.Role, matches func(dnssec.Key) bool) bool {
		return slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return key.Role == role && key.Signing && matches(key) })
	}
	name, otherKSK, otherZSK := z.Name().Bare(), false, false
	for _, address := range live.addresses {
		answer, _ := live.network.Ask(ctx, address, z.Name(), dns.TypeDNSKEY) // no keys are no sign of a rollover
		published := func(key dnssec.Key) bool { return holds(answer.Set.Data, key.DNSKEY) }
		if len(answer.Set.Data) > 0 {
			otherZSK = otherZSK || !signs(dnssec.ZSK, published)
			otherKSK = otherKSK || !signs(dnssec.KSK, published) || slices.ContainsFunc(answer.Set.Data, func(rdata []byte) bool {
				return len(rdata) > 1 && rdata[1]&dns.SEP != 0 && !signs(dnssec.KSK, func(key dnssec.Key) bool { return bytes.Equal(key.DNSKEY, rdata) })
			})
		}
	}
	if otherZSK {
		r.note("%s is signed with keys that the backup lacks; resolvers that have cached them may reject answers until the zone's TTLs have run out", name)
	}
	if !otherKSK && len(z.Config.Parent) == 0 {
		if len(live.addresses) == 0 && z.Signing != nil {
			r.note("%s: check that the parent's DS is what `keyzone zone ds` prints", name)
		}
		return nil
	}
	settings, err := r.staged.settings(ctx)
	if err != nil {
		return err
	}
	look := r.staged.lookAtParent(ctx, z.Config, settings.Resolver)
	broken := slices.ContainsFunc(look.sets, func(ds zone.RRset) bool {
		return len(ds.Data) > 0 && !signs(dnssec.KSK, func(key dnssec.Key) bool {
			const tagAndAlgorithm = 3 // the parent may use another digest
			return slices.ContainsFunc(ds.Data, func(rdata []byte) bool { return bytes.HasPrefix(rdata, key.DS(z.Name())[:tagAndAlgorithm]) })
		})
	})
	var problem error
	switch {
	case broken:
		problem = fmt.Errorf("the parent's DS for %s matches no key of the backup, so resolvers would reject the zone", name)
	case otherKSK && (look.err != nil || look.configured && len(z.Config.Parent) == 0):
		problem = fmt.Errorf("%s has a KSK that the backup lacks, and the parent's DS may match only that one", name)
	default:
		return nil
	}
	if r.note("%v; give the parent what `keyzone zone ds` prints", problem); r.OldZoneKeys {
		return nil
	}
	return fault.WithHint(problem, "nothing was changed; use a later backup, or pass --old-zone-keys and then give the parent what `keyzone zone ds` prints")
}
