package observe

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// Absent is a record of a backup whose key live DNS does not show, so that it may have been revoked since.
type Absent struct {
	Record zone.Name `json:"record"`
	Detail string    `json:"detail"`
	// Keys are the fingerprints by which it would be revoked.
	Keys []store.Fingerprint `json:"-"`
}

// LiveZone is the servers that answer for a zone now, for comparing an older state with.
type LiveZone struct {
	// Serial is the highest that the state or any server has.
	Serial uint32
	// Notes says which servers were not found, or did not answer.
	Notes []string

	network   query.Network
	addresses []string
}

// Answers reports whether any server does.
func (l LiveZone) Answers() bool { return len(l.addresses) > 0 }

// Live finds the servers that answer for a zone. Those at the addresses, if any, stand in for its own.
func (o *Observer) Live(ctx context.Context, z *store.Zone, addresses []string) LiveZone {
	live, name := LiveZone{Serial: z.Serial, network: o.network}, z.Name().Bare()
	servers := serversAt(addresses)
	if len(servers) == 0 {
		var err error
		if servers, err = o.formerServers(ctx, z); err != nil {
			live.Notes = append(live.Notes, fmt.Sprintf("%s: its nameservers were not found: %v", name, err))
		}
		live.network = o.networkOf(z)
	}
	look := newReadback(z, servers, live.network)
	look.readSOA(ctx)
	for _, server := range servers {
		if reason := look.lagging[server.Name]; reason != "" {
			live.Notes = append(live.Notes, fmt.Sprintf("%s: %s could not be compared: %s", name, server.Name, reason))
			continue
		}
		live.addresses = append(live.addresses, server.Reachable()...)
		for _, shown := range look.serials[server.Name] {
			live.Serial = times.LaterSerial(live.Serial, shown)
		}
	}
	return live
}

// formerServers is serversOf for a state that is not in use: of keyzone's own, it takes those that still answer.
func (o *Observer) formerServers(ctx context.Context, z *store.Zone) ([]query.Server, error) {
	if !z.Config.Served() {
		return o.serversOf(ctx, z)
	}
	var own []store.Server
	var settings config.Settings
	if err := o.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		if own, err = tx.Servers(); err == nil {
			settings, err = tx.Settings()
		}
		return err
	}); err != nil {
		return nil, err
	}
	addresses := slices.Clone(z.Config.Witnesses())
	for _, server := range own {
		if _, err := o.network.Ask(ctx, addressOf(server), z.Name(), dns.TypeSOA); err == nil {
			addresses = append(addresses, addressOf(server))
		}
	}
	if len(addresses) > 0 || z.Config.Catalog {
		return serversAt(addresses), nil
	}
	return query.Nameservers(ctx, o.network, settings.Resolver, z.Name())
}

// ZoneKeys gives the DNSKEY set of each server that has one.
func (l LiveZone) ZoneKeys(ctx context.Context, origin zone.Name) (sets []zone.RRset) {
	for _, address := range l.addresses {
		if answer, _ := l.network.Ask(ctx, address, origin, dns.TypeDNSKEY); len(answer.Set.Data) > 0 {
			sets = append(sets, answer.Set)
		}
	}
	return sets
}

// Lacks gives the nodes' key records that some server does not show, or that no server does.
func (l LiveZone) Lacks(ctx context.Context, nodes []*dnssec.Node) (absent []Absent) {
	const inFlight = 16
	var held []zone.Record
	for _, node := range nodes {
		held = append(held, keyrecord.Split([]zone.RRset{node.Set(dns.TypeTXT), node.Set(dns.TypeCNAME)})...)
	}
	var mu sync.Mutex
	atOnce(len(held), inFlight, func(i int) {
		record := held[i]
		if keys := keyrecord.Fingerprints(record); keyrecord.HoldsKey(record) && !l.shows(ctx, record, keys) {
			mu.Lock()
			defer mu.Unlock()
			absent = append(absent, Absent{record.Name, dns.Type(record.Type).String() + keyrecord.DescribeKeys(record), keys})
		}
	})
	return absent
}

// shows goes by keys, since a record's other tags change in the ordinary course of things.
func (l LiveZone) shows(ctx context.Context, record zone.Record, keys []store.Fingerprint) bool {
	for _, address := range l.addresses {
		answer, err := l.network.Ask(ctx, address, record.Name, record.Type)
		var shown []store.Fingerprint
		for _, rdata := range answer.Set.Data {
			shown = append(shown, keyrecord.Fingerprints(zone.Record{Name: record.Name, Type: record.Type, Data: rdata})...)
		}
		if err != nil || slices.ContainsFunc(keys, func(key store.Fingerprint) bool { return !slices.Contains(shown, key) }) {
			return false
		}
	}
	return len(l.addresses) > 0
}
