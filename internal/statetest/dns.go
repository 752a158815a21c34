package statetest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// Server is a nameserver, as the records that it has. With none, it does not answer.
type Server interface{ Records() []zone.Record }

// DNS is every nameserver of a test. It implements query.Network, and opens no socket.
type DNS struct {
	mu        sync.Mutex
	servers   map[string]Server
	addresses map[zone.Name][]string
	// Asked counts the questions and the look-ups.
	Asked atomic.Int64
}

// Add gives a server its host name, and gives its address.
func (d *DNS) Add(host string, server Server) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	address := fmt.Sprintf("127.0.53.%d:53", len(d.servers)+1)
	d.servers[address], d.addresses[Name(host)] = server, []string{address}
	return address
}

// Server gives the one with a host name, or nil.
func (d *DNS) Server(host zone.Name) Server {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.addresses[host]) == 0 {
		return nil
	}
	return d.servers[d.addresses[host][0]]
}

// Open implements publish.Accounts. It gives the Host that the provider's endpoint names.
func (d *DNS) Open(_ context.Context, z *store.Zone, _ config.Settings, _ func(string) ([]byte, error)) (providers.Provider, error) {
	return d.Server(Name(strings.TrimPrefix(string(z.Config.Provider.Endpoint), "http://"))).(*Host), nil
}

// LookupHost implements query.Network.
func (d *DNS) LookupHost(_ context.Context, _ string, host zone.Name) ([]string, error) {
	d.Asked.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(d.addresses[host]) == 0 {
		return nil, errors.New("the resolver gives no answer")
	}
	return d.addresses[host], nil
}

// LookupNS implements query.Network. It believes a parent before the zone itself.
func (d *DNS) LookupNS(_ context.Context, _ string, origin zone.Name) (hosts []zone.Name, err error) {
	d.Asked.Add(1)
	d.mu.Lock()
	servers := slices.Collect(maps.Values(d.servers))
	d.mu.Unlock()
	var own []zone.Name
	for _, server := range servers {
		records := server.Records()
		if ns := query.HostsIn(setAt(records, origin, dns.TypeNS)); len(setAt(records, origin, dns.TypeSOA).Data) == 0 {
			hosts = append(hosts, ns...)
		} else {
			own = append(own, ns...)
		}
	}
	if len(hosts) == 0 {
		hosts = own
	}
	if slices.Sort(hosts); len(hosts) == 0 {
		return nil, query.ErrNoZone
	}
	return slices.Compact(hosts), nil
}

// Ask implements query.Network.
func (d *DNS) Ask(_ context.Context, address string, name zone.Name, rrtype uint16) (query.Answer, error) {
	d.Asked.Add(1)
	d.mu.Lock()
	server := d.servers[address]
	d.mu.Unlock()
	var records []zone.Record
	if server != nil {
		records = server.Records()
	}
	if len(records) == 0 {
		return query.Answer{}, errors.New("no answer")
	}
	origin := records[slices.IndexFunc(records, func(r zone.Record) bool { return r.Type == dns.TypeSOA })].Name
	if !name.Within(origin) {
		return query.Answer{}, errors.New("it answers REFUSED")
	}
	for above := name; above != origin; above = above.Parent() {
		if ns := setAt(records, above, dns.TypeNS); len(ns.Data) > 0 && above == name && rrtype == dns.TypeNS {
			return query.Answer{Set: ns}, nil
		} else if len(ns.Data) > 0 && (above != name || rrtype != dns.TypeDS) {
			return query.Answer{}, &query.Delegated{NS: ns}
		}
		if rename := setAt(records, above, dns.TypeDNAME); len(rename.Data) > 0 && above != name {
			rename.Name, rename.Type, rename.Data = name, dns.TypeCNAME, [][]byte{append([]byte(name[:len(name)-len(above)]), rename.Data[0]...)}
			return query.Answer{Alias: rename}, nil
		}
	}
	owner := name
	for encloser := name; !slices.ContainsFunc(records, func(r zone.Record) bool { return r.Name.Within(encloser) }); encloser = encloser.Parent() {
		owner, _ = encloser.Parent().Child("*")
	}
	answer := query.Answer{Set: setAt(records, owner, rrtype), Apex: name == origin && rrtype == dns.TypeNS}
	if answer.Set.Name = name; rrtype != dns.TypeCNAME {
		answer.Alias = setAt(records, owner, dns.TypeCNAME)
	}
	return answer, nil
}

func setAt(records []zone.Record, name zone.Name, rrtype uint16) zone.RRset {
	set := zone.RRset{Name: name, Type: rrtype}
	for _, record := range records {
		if record.Name == name && record.Type == rrtype {
			set.TTL, set.Data = max(set.TTL, record.TTL), append(set.Data, record.Data)
		}
	}
	return set
}

// Values gives the TXT values that a server has at a name, in order.
func Values(server Server, name string) (values []string) {
	for _, rdata := range setAt(server.Records(), Name(name), dns.TypeTXT).Data {
		values = append(values, zone.JoinTXT(rdata))
	}
	slices.Sort(values)
	return values
}

// Secondary takes a served zone from the state whenever that has a higher serial.
type Secondary struct {
	Address string
	// Frozen keeps it at its version, and Down keeps it from answering.
	Frozen, Down atomic.Bool

	site   *Site
	origin string
	mu     sync.Mutex
	held   []zone.Record
}

// Secondary adds one.
func (s *Site) Secondary(host, origin string) *Secondary {
	secondary := &Secondary{site: s, origin: origin}
	secondary.Address = s.DNS.Add(host, secondary)
	return secondary
}

// Records implements Server.
func (s *Secondary) Records() []zone.Record {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Down.Load() {
		return nil
	}
	serial := func(records []zone.Record) uint32 { return setAt(records, Name(s.origin), dns.TypeSOA).Serial() }
	if s.Frozen.Load() {
		return s.held
	}
	if latest := s.site.Served(s.origin); len(latest) > 0 && (s.held == nil || zone.SerialBefore(serial(s.held), serial(latest))) {
		s.held = latest
	}
	return s.held
}
