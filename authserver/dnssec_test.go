package authserver

import (
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

// signer signs one zone with BIND's tools.
type signer struct {
	t       *testing.T
	origin  zone.Name
	dir, ds string
}

func newSigner(t *testing.T, origin zone.Name, algorithms ...string) *signer {
	s := &signer{t: t, origin: origin, dir: t.TempDir()}
	for _, algorithm := range algorithms {
		s.ds += s.run("dnssec-dsfromkey", strings.TrimSpace(s.run("dnssec-keygen", "-q", "-f", "KSK", "-a", algorithm, origin.String())))
	}
	return s
}

func (s *signer) run(program string, args ...string) string {
	s.t.Helper()
	var problems strings.Builder
	cmd := exec.Command(testenv.Program(s.t, program), args...)
	cmd.Dir, cmd.Stderr = s.dir, &problems
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", program, err, &problems)
	}
	return string(out)
}

func (s *signer) sign(text string, flags ...string) []zone.RRset {
	s.t.Helper()
	must(s.t, os.WriteFile(filepath.Join(s.dir, "zone"), []byte("$TTL 300\n"+text+"\n"), 0o600))
	args := append(slices.Clip(flags), "-q", "-S", "-z", "-P", "-O", "full", "-f", "-", "-o", s.origin.String(), "zone")
	return parseSets(s.t, s.origin, s.run("dnssec-signzone", args...))
}

// withPartOf adds every second link of another chain, as during a switch.
func withPartOf(sets, other []zone.RRset, rrtype uint16) []zone.RRset {
	skip := false
	for _, set := range other {
		if set.Type == rrtype {
			if skip = !skip; !skip {
				sets = append(sets, set)
			}
		}
	}
	return sets
}

func TestUnboundValidatesEveryKindOfAnswer(t *testing.T) {
	testenv.OnlyLong(t)
	secure, insecure := nameOf(t, "secure.example.test"), nameOf(t, "insecure.example.test")
	child, parent := newSigner(t, secure, "ED25519"), newSigner(t, origin, "ECDSAP256SHA256", "ED25519")
	text := testZone + "secure NS ns\n" + child.ds
	nsec := func() []zone.RRset { return parent.sign(text) }
	nsec3 := func() []zone.RRset { return parent.sign(text, "-3", "-") }
	salted := parent.sign(text, "-3", "c0ffee", "-H", "3")
	for kind, sets := range map[string][]zone.RRset{
		"nsec":                    nsec(),
		"nsec3":                   nsec3(),
		"opt-out":                 parent.sign(text, "-3", "-", "-A"),
		"nsec, part of nsec3":     withPartOf(nsec(), nsec3(), dns.TypeNSEC3),
		"nsec3, part of nsec":     withPartOf(nsec3(), nsec(), dns.TypeNSEC),
		"salted, part of another": withPartOf(salted, nsec3(), dns.TypeNSEC3),
	} {
		t.Run(kind, func(t *testing.T) {
			s := New(Config{})
			s.SetZone(build(t, origin, sets))
			s.SetZone(build(t, secure, child.sign(apex)))
			s.SetZone(build(t, insecure, parseSets(t, insecure, apex)))
			addr := listen(t, s, "127.0.0.1:0")
			// Each proof must come from the server, not from what the cache has seen.
			cache := peers.Unbound(t, peers.Resolver{
				Stubs: map[string]string{"example.test": addr}, Anchors: []string{parent.ds},
				Options: []string{"aggressive-nsec: no", "qname-minimisation: no", "harden-below-nxdomain: no", "harden-algo-downgrade: yes"},
			})
			checkValidation(t, cache, kind == "opt-out")
			checkReferrals(t, s, secure, insecure)
		})
	}
}

func checkValidation(t *testing.T, cache *peers.Daemon, optOut bool) {
	const ok, nx = dns.RcodeSuccess, dns.RcodeNameError
	type expectation struct {
		name, qtype    string
		rcode          int
		answer, secure bool
	}
	cases := []expectation{
		{"a.b.c.", "TXT", ok, true, true}, {"", "MX", ok, true, true}, {"mail.", "ANY", ok, true, true},
		{`\000.\001\255.`, "TXT", ok, true, true}, {`\001\255.`, "TXT", ok, false, true},
		{"", "TXT", ok, false, true}, {"mail.", "TXT", ok, false, true}, {"b.c.", "TXT", ok, false, true},
		{"a.old.", "TXT", ok, true, true}, {"*.wild.", "TXT", ok, true, true},
		{"secure.", "DS", ok, true, true}, {"ns.secure.", "A", ok, true, true}, {"x.secure.", "A", nx, false, true},
		{"ns.insecure.", "A", ok, true, false},
		// An opt-out span proves nothing, so these are insecure under it, but never bogus.
		{"insecure.", "DS", ok, false, !optOut}, {"deep.empty.", "DS", ok, false, !optOut},
		{"empty.", "A", ok, false, !optOut}, {"x.empty.", "A", nx, false, !optOut},
		{"x.y.wild.", "TXT", ok, true, !optOut}, {"z.wild.", "A", ok, false, !optOut}, {"x.here.wild.", "A", nx, false, !optOut},
		{"x.alias.", "TXT", ok, true, !optOut}, {"y.alias.", "A", ok, true, !optOut}, {"towild.", "TXT", ok, true, !optOut},
		{"dangling.", "A", nx, true, !optOut}, {"x.old.", "A", nx, true, !optOut}, {"x.y.b.c.", "A", nx, false, !optOut},
	}
	for c := 'a'; c <= 'z'; c++ {
		cases = append(cases, expectation{string(c) + "-.", "A", nx, false, !optOut})
	}
	for _, c := range cases {
		reply, err := cache.Query(c.name+"example.test.", dns.StringToType[c.qtype])
		must(t, err)
		if reply.Rcode != c.rcode || len(reply.Answer) > 0 != c.answer || reply.AuthenticatedData != c.secure {
			t.Errorf("%+v: got AD %v, %s", c, reply.AuthenticatedData, summary(reply))
		}
	}
}

func checkReferrals(t *testing.T, s *Server, secure, insecure zone.Name) {
	for child, proof := range map[zone.Name]string{secure: "RRSIG DS", insecure: "RRSIG NSEC"} {
		s.RemoveZone(child)
		q := query("www."+child.String(), dns.TypeA)
		if got := summary(ask(t, s, q)); strings.Contains(got, "RRSIG") {
			t.Errorf("signatures without DO: %s", got)
		}
		if got := summary(ask(t, s, q.SetEdns0(1232, true))); !strings.Contains(got, proof) || strings.Contains(got, "RRSIG NS ") {
			t.Errorf("referral to %s: %s", child, got)
		}
	}
}

func TestQueriesForDNSSECTypes(t *testing.T) {
	signer := newSigner(t, origin, "ED25519")
	s := New(Config{})
	s.SetZone(build(t, origin, signer.sign(testZone)))
	for qtype, want := range map[uint16]string{dns.TypeNSEC: "away 60 NSEC ", dns.TypeRRSIG: "away 300 RRSIG CNAME "} {
		if reply := ask(t, s, query("away.example.test.", qtype)); len(reply.Answer) != 1 || !strings.HasPrefix(lines(reply.Answer), want) {
			t.Errorf("got %s, want %s", summary(reply), want)
		}
	}
	sets := signer.sign(testZone, "-3", "-")
	s.SetZone(build(t, origin, sets))
	link := sets[slices.IndexFunc(sets, func(set zone.RRset) bool { return set.Type == dns.TypeNSEC3 })]
	if reply := ask(t, s, query(link.Name.String(), dns.TypeNSEC3)); reply.Rcode != dns.RcodeNameError {
		t.Errorf("an NSEC3 owner exists as a name: %s", summary(reply))
	}
}
