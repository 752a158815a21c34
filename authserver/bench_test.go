package authserver

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const fleetApexSets = 4

// fleet gives a zone with the shape and sizes of a signed one, in the order that
// loads fastest. Its signatures and next-owner fields are filler.
func fleet(t testing.TB, agents int) []zone.RRset {
	sigs := [][]byte{slices.Concat(make([]byte, 18), []byte(origin), make([]byte, 64))}
	value := [][]byte{zone.PackTXT(strings.Repeat("k", 55))}
	link := [][]byte{slices.Concat([]byte{1, 0, 0, 0, 0, 20}, make([]byte, 20), []byte{0, 6, 0, 0, 0x80, 0, 0, 2})}
	sets := parseSets(t, origin, "@ NS ns\n@ SOA ns admin 1 3600 600 86400 60\n@ NSEC3PARAM 1 0 0 -\n_saip TXT vendor")
	for i := range agents {
		sets = append(sets, zone.RRset{Name: nameOf(t, agentName(i)), Type: dns.TypeTXT, TTL: 300, Data: value})
	}
	var chain []zone.RRset
	for _, set := range sets[fleetApexSets-2:] {
		owner := nameOf(t, dns.HashName(set.Name.String(), dns.SHA1, 0, "")+".example.test")
		chain = append(chain, zone.RRset{Name: owner, Type: dns.TypeNSEC3, TTL: 60, Data: link})
	}
	slices.SortFunc(chain, func(a, b zone.RRset) int { return strings.Compare(string(a.Name), string(b.Name)) })
	sets = append(sets, chain...)
	for i := range sets {
		sets[i].Sigs = sigs
	}
	return sets
}

func agentName(i int) string { return fmt.Sprintf("agent-%07d._saip.example.test.", i) }

// fleetQueries gives queries with DO set, of which one in ten misses.
func fleetQueries(t testing.TB, agents, count int) (packets [][]byte) {
	random := rand.New(rand.NewPCG(7, 8))
	for i := range count {
		name := agentName(random.IntN(agents))
		if i%10 == 0 {
			name = "no-" + name
		}
		packets = append(packets, pack(t, query(name, dns.TypeTXT).SetEdns0(1232, true)))
	}
	return packets
}

func TestAQueryAllocatesNothing(t *testing.T) {
	s := New(Config{RateLimit: RateLimit{PerSecond: 1 << 30, Exempt: []netip.Prefix{}}})
	s.SetZone(build(t, origin, append(fleet(t, 100), parseSets(t, origin, testZone)[2:]...)))
	packets := append(fleetQueries(t, 100, 20), pack(t, withCookie(query("example.test.", dns.TypeMX), "0123456789abcdef")))
	for _, name := range []string{"x.alias", "a.old", "insecure", "dangling", "x.wild"} {
		packets = append(packets, pack(t, query(name+".example.test.", dns.TypeA).SetEdns0(1232, true)))
	}
	r, buffer := &responder{server: s}, make([]byte, replyBuffer)
	if count := testing.AllocsPerRun(10, func() {
		for _, packet := range packets {
			if r.respond(packet, buffer, loopback, 0) == nil {
				t.Fatal("no reply")
			}
		}
	}); count > 0 {
		t.Errorf("%v allocations", count)
	}
}

func BenchmarkAnswer(b *testing.B) {
	s := New(Config{})
	s.SetZone(build(b, origin, fleet(b, 100_000)))
	packets := fleetQueries(b, 100_000, 1<<16)
	r, buffer := &responder{server: s}, make([]byte, replyBuffer)
	b.ReportAllocs()
	for i := 0; b.Loop(); i++ {
		r.respond(packets[i%len(packets)], buffer, loopback, 0)
	}
}

func BenchmarkLoad(b *testing.B) {
	var packed [][]byte
	for _, set := range fleet(b, 100_000) {
		packed = append(packed, set.AppendPacked(nil))
	}
	b.ReportAllocs()
	for b.Loop() {
		builder := NewBuilder(origin)
		for _, set := range packed {
			if err := builder.AddPacked(set); err != nil {
				b.Fatal(err)
			}
		}
		_, err := builder.Zone()
		must(b, err)
	}
}

// BenchmarkApply replaces as many RRsets as one revocation touches: a TXT, two NSEC3 and the SOA.
func BenchmarkApply(b *testing.B) {
	for _, agents := range []int{1000, 1_000_000} {
		b.Run(fmt.Sprint(agents), func(b *testing.B) {
			sets, s := fleet(b, agents), New(Config{})
			s.SetZone(build(b, origin, sets))
			b.ReportAllocs()
			for b.Loop() {
				i := fleetApexSets + rand.IntN(agents)
				touched := []zone.RRset{sets[i], sets[agents+i], sets[agents+i+1]}
				must(b, s.Apply(nextChange(s, touched, touched)))
			}
		})
	}
}
