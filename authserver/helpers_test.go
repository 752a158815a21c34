package authserver

import (
	"context"
	"encoding/base64"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

const (
	origin zone.Name = "\x07example\x04test\x00"
	apex   string    = "@ SOA ns admin 1 3600 600 86400 60\n@ NS ns\nns A 127.0.0.1\n"
)

var (
	testKey  = Key{Name: "\x04xfer\x00", Algorithm: "hmac-sha256", Secret: []byte("thirty-two bytes of test secret!")}
	peerKey  = peers.Key{Name: "xfer", Secret: base64.StdEncoding.EncodeToString(testKey.Secret)}
	loopback = netip.MustParseAddr("127.0.0.1")
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func nameOf(t testing.TB, text string) zone.Name {
	t.Helper()
	name, err := zone.ParseName(text)
	must(t, err)
	return name
}

type setID struct {
	name   zone.Name
	rrtype uint16
}

// parseSets reads a master file into RRsets, each with its signatures.
func parseSets(t testing.TB, origin zone.Name, text string) (sets []zone.RRset) {
	t.Helper()
	index := map[setID]int{}
	parser := dns.NewZoneParser(strings.NewReader("$TTL 300\n"+text+"\n"), origin.String(), "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		one, err := zone.FromRR(rr)
		must(t, err)
		id := setID{one.Name, one.Type}
		sig, isSig := rr.(*dns.RRSIG)
		if isSig {
			id.rrtype = sig.TypeCovered
		}
		if _, known := index[id]; !known {
			index[id] = len(sets)
			sets = append(sets, zone.RRset{Name: id.name, Type: id.rrtype, TTL: one.TTL})
		}
		if set := &sets[index[id]]; isSig {
			set.Sigs = append(set.Sigs, one.Data[0])
		} else {
			set.Data = append(set.Data, one.Data[0])
			set.Sort()
		}
	}
	must(t, parser.Err())
	return sets
}

func build(t testing.TB, origin zone.Name, sets []zone.RRset) *Zone {
	t.Helper()
	builder := NewBuilder(origin)
	for _, set := range sets {
		must(t, builder.Add(set))
	}
	z, err := builder.Zone()
	must(t, err)
	return z
}

// newServer serves text as the zone example.test, without listening.
func newServer(t testing.TB, config Config, text string) *Server {
	t.Helper()
	s := New(config)
	s.SetZone(build(t, origin, parseSets(t, origin, text)))
	return s
}

func listen(t testing.TB, s *Server, address string) string {
	t.Helper()
	addr, err := s.Listen(address)
	must(t, err)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		must(t, s.Shutdown(ctx))
		if s.Stats().Panics > 0 {
			t.Error("a request caused a panic")
		}
	})
	return addr.String()
}

func query(name string, qtype uint16) *dns.Msg {
	return new(dns.Msg).SetQuestion(name, qtype)
}

func pack(t testing.TB, m *dns.Msg) []byte {
	t.Helper()
	packet, err := m.Pack()
	must(t, err)
	return packet
}

// deliver hands a packet to the UDP answering path. It gives nil for no reply.
func deliver(t testing.TB, s *Server, packet []byte, client netip.Addr, now int64) *dns.Msg {
	t.Helper()
	wire := (&responder{server: s}).respond(packet, nil, client, now)
	if s.Stats().Panics > 0 {
		t.Fatal("the request caused a panic")
	}
	if wire == nil {
		return nil
	}
	if len(wire) > maxUDPSize {
		t.Fatalf("a UDP reply has %d bytes", len(wire))
	}
	reply := new(dns.Msg)
	must(t, reply.Unpack(wire))
	return reply
}

func ask(t testing.TB, s *Server, m *dns.Msg) *dns.Msg {
	t.Helper()
	return deliver(t, s, pack(t, m), loopback, time.Now().Unix())
}

func signed(m *dns.Msg) *dns.Msg {
	return m.SetTsig("xfer.", dns.HmacSHA256, 300, time.Now().Unix())
}

func newClient(network string) *dns.Client {
	return &dns.Client{Net: network, Timeout: time.Minute, TsigSecret: map[string]string{"xfer.": peerKey.Secret}}
}

func exchangeWith(t testing.TB, network, addr string, m *dns.Msg) *dns.Msg {
	t.Helper()
	reply, _, err := newClient(network).Exchange(m, addr)
	must(t, err)
	return reply
}

// lines gives records in a short form: single spaces, no class, and names relative to the test zone.
func lines(rrs []dns.RR) string {
	short := strings.NewReplacer("\tIN\t", " ", "\t", " ", ".example.test.", "", "example.test.", "@")
	var list []string
	for _, rr := range rrs {
		if rrtype := rr.Header().Rrtype; rrtype != dns.TypeOPT && rrtype != dns.TypeTSIG {
			list = append(list, short.Replace(rr.String()))
		}
	}
	return strings.Join(list, "; ")
}

// difference gives the changeset between two versions of a zone.
func difference(origin zone.Name, before, after []zone.RRset) zone.Changeset {
	only := func(sets, others []zone.RRset) (list []zone.RRset, serial uint32) {
		shared := map[string]bool{}
		for _, set := range others {
			shared[string(set.AppendPacked(nil))] = true
		}
		for _, set := range sets {
			if !shared[string(set.AppendPacked(nil))] {
				list, serial = append(list, set), serial|set.Serial()
			}
		}
		return list, serial
	}
	change := zone.Changeset{Origin: origin}
	change.Removed, change.From = only(before, after)
	change.Added, change.To = only(after, before)
	return change
}

// nextChange gives a changeset that raises the test zone's serial by one.
func nextChange(s *Server, removed, added []zone.RRset) zone.Changeset {
	z := s.current(origin)
	soa := zone.RRset{Name: origin, Type: dns.TypeSOA, TTL: z.soa.ttl(), Data: [][]byte{z.soa.first()}}
	return zone.Changeset{
		Origin: origin, From: z.serial, To: z.serial + 1,
		Removed: append(slices.Clip(removed), soa), Added: append(slices.Clip(added), soa.WithSerial(z.serial+1)),
	}
}

type memoryJournal struct {
	mu      sync.Mutex
	changes []zone.Changeset
}

func (j *memoryJournal) apply(t testing.TB, s *Server, change zone.Changeset) {
	t.Helper()
	j.mu.Lock()
	j.changes = append(j.changes, change)
	j.mu.Unlock()
	must(t, s.Apply(change))
}

func (j *memoryJournal) Changes(_ context.Context, origin zone.Name, since uint32) (list []zone.Changeset, _ error) {
	j.mu.Lock()
	defer j.mu.Unlock()
	for _, change := range j.changes {
		if change.Origin == origin && (change.From == since || list != nil) {
			list = append(list, change)
		}
	}
	return list, nil
}
