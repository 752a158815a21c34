package e2e

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// richZone has a wildcard, empty non-terminals, glue, both kinds of delegation, and mixed case.
const richZone = `$TTL 300
@            SOA   ns1 Hostmaster 7 1h 1h 1w 60
@            NS    NS1
@            MX    10 Mail.Example.NET.
ns1          A     127.0.0.1
*.wild       TXT   "from the wildcard"
a.b.c.deep   AAAA  2001:db8::1
alias        CNAME a.b.c.deep
moved        DNAME example.net.
insecure     NS    ns.insecure
ns.insecure  A     127.0.0.1
secure       NS    ns.example.net.
secure       DS    12345 13 2 0000000000000000000000000000000000000000000000000000000000000000
_sip._tcp    SRV   1 2 5060 SIP.example.net.
web          HTTPS 1 . alpn=h2
odd          TYPE65280 \# 3 010203
`

func TestOutsideToolsAcceptEveryZoneThroughRandomChanges(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	extras := []string{
		"x.y.z A 192.0.2.1", "y.z TXT y", "*.z TXT star", "late NS ns.example.net.", "under.late A 192.0.2.2", "a.under.late TXT hidden",
		`_saip TXT "someone else's value"`, `\000.\255 TXT binary`, "zzz 60 TXT last",
	}
	for _, algorithm := range []string{"ecdsap256sha256", "ed25519", "ecdsap384sha384", "rsasha256"} {
		for seed, denial := range []string{"nsec3", "nsec"} {
			t.Run(algorithm+" "+denial, func(t *testing.T) {
				t.Parallel()
				s, random := newSite(t, ""), rand.New(rand.NewPCG(uint64(seed), uint64(len(algorithm))))
				agents := map[string]bool{}
				for round := range 4 {
					base := richZone
					for _, line := range extras {
						if random.IntN(2) == 0 {
							base += line + "\n"
						}
					}
					for range 6 {
						agents[fmt.Sprintf("a%d: {}", random.IntN(40))] = true
					}
					s.write("base.zone", base)
					s.configure(fmt.Sprintf("zones:\n  example.com: {file: base.zone, dnssec: {algorithm: %s, denial: %s}}\ndomains:\n  example.com:\n    saip: {vendor: {}, agents: {%s}}",
						algorithm, denial, strings.Join(slices.Sorted(maps.Keys(agents)), ", ")))
					s.must("apply")
					if round > 0 {
						s.must("revoke", strings.TrimSuffix(slices.Sorted(maps.Keys(agents))[random.IntN(len(agents))], ": {}"))
					}
					s.write("export.zone", s.must("zone", "export", "example.com"))
					s.judgeSignatures("example.com", "export.zone")
				}
			})
		}
	}
}

func TestUnboundValidatesEveryKindOfAnswer(t *testing.T) {
	t.Parallel()
	for _, denial := range []string{"nsec3", "nsec"} {
		t.Run(denial, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, `
zones:
  example.com: {file: base.zone, dnssec: {denial: `+denial+`}}
  child.example.com: {nameservers: [ns1.example.com]}
  plain.example.com: {nameservers: [ns1.example.com], dnssec: false}
domains:
  example.com: {saip: {agents: {one: {ttl: 1}, two: {}}}}
  child.example.com: {saip: {agents: {three: {}}}}
  plain.example.com: {saip: {agents: {four: {}}}}`)
			s.write("base.zone", richZone)
			s.serve()
			cache := s.unbound("example.com", "child.example.com", "plain.example.com")
			expect := func(name string, qtype uint16, rcode int, answered, secure bool) error {
				reply, err := cache.Query(name+".example.com.", qtype)
				if err == nil && (reply.Rcode != rcode || len(reply.Answer) > 0 != answered || reply.AuthenticatedData != secure) {
					err = fmt.Errorf("%s: got\n%v", name, reply)
				}
				return err
			}
			for _, err := range []error{
				expect("one._saip", dns.TypeTXT, dns.RcodeSuccess, true, true),
				expect("alias", dns.TypeAAAA, dns.RcodeSuccess, true, true),
				expect("any.thing.wild", dns.TypeTXT, dns.RcodeSuccess, true, true),
				expect("any.wild", dns.TypeA, dns.RcodeSuccess, false, true),
				expect("two._saip", dns.TypeA, dns.RcodeSuccess, false, true),
				expect("b.c.deep", dns.TypeTXT, dns.RcodeSuccess, false, true),
				expect("_saip", dns.TypeTXT, dns.RcodeSuccess, false, true),
				expect("none.c.deep", dns.TypeTXT, dns.RcodeNameError, false, true),
				expect("secure", dns.TypeDS, dns.RcodeSuccess, true, true),
				expect("insecure", dns.TypeDS, dns.RcodeSuccess, false, true),
				expect("three._saip.child", dns.TypeTXT, dns.RcodeSuccess, true, true),
				expect("four._saip.plain", dns.TypeTXT, dns.RcodeSuccess, true, false),
			} {
				if err != nil {
					t.Error(err)
				}
			}
			s.must("revoke", "one")
			testenv.Eventually(t, "a validated NXDOMAIN", func() error { return expect("one._saip", dns.TypeTXT, dns.RcodeNameError, false, true) })
		})
	}
}

func TestSigningFromFileToFile(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, "")
	s.write("keyzone.yaml", "not: [read")
	s.write("in.zone", richZone)
	mustContain(t, s.must("zone", "sign", "in.zone", "--origin", "example.com", "--out", "one.zone", "--state", "keys"), "serial 7", " IN DS ")
	ds := s.must("zone", "ds", "example.com", "--state", "keys")
	// A signed file signs again, under the same keys and a higher serial.
	mustContain(t, s.must("zone", "sign", "one.zone", "--out", "two.zone", "--state", "keys", "--denial", "nsec"), "serial 8")
	mustContain(t, s.read("two.zone"), "\tCDS\t"+strings.TrimSpace(strings.SplitN(ds, " DS ", 2)[1]))
	mustContain(t, s.exits(2, "zone", "sign", "one.zone", "--out", "two.zone", "--state", "keys", "--algorithm", "ed25519"), "needs a rollover")
	mustContain(t, s.exits(2, "zone", "sign", "one.zone", "--out", "./one.zone", "--state", "keys"), "names the file that is read")
	s.write("bad.zone", richZone+"alias A 192.0.2.1\n")
	mustContain(t, s.exits(2, "zone", "sign", "bad.zone", "--origin", "example.com", "--out", "two.zone", "--state", "keys"), "bad.zone:")
	s.judge("example.com", "one.zone")
	s.judge("example.com", "two.zone")
}

func TestASignedZoneMovesInWithItsBINDKeys(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for name, flags := range map[string][][]string{
		"ECDSAP256SHA256": {{"-f", "KSK"}, {}},
		"RSASHA256":       {{"-f", "KSK"}, {}},
		"ED25519":         {{"-f", "KSK"}}, // one combined key
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "")
			tool := func(program string, args ...string) string {
				cmd := exec.Command(testenv.Program(t, program), args...)
				cmd.Dir = s.dir
				output, err := cmd.Output()
				if err != nil {
					t.Fatalf("%s: %v", program, err)
				}
				return strings.TrimSpace(string(output))
			}
			var files []string
			for _, more := range flags {
				files = append(files, tool("dnssec-keygen", append(more, "-a", name, "example.com")...))
			}
			s.write("base.zone", richZone)
			tool("dnssec-signzone", "-S", "-z", "-o", "example.com", "base.zone")
			config := "zones:\n  example.com:\n    file: base.zone.signed\n    dnssec: {algorithm: %s, import: [%s], dnskey_ttl: 1, propagation_delay: 0}\n"
			s.configure(fmt.Sprintf(config, name, files[0]+"-missing"))
			s.exits(2, "apply")
			s.configure(fmt.Sprintf(config, name, strings.Join(files, ", ")))
			s.serve()
			ds := strings.Fields(tool("dnssec-dsfromkey", "-2", files[0]+".key"))
			mustContain(t, strings.ToUpper(s.must("zone", "ds", "example.com")), strings.Join(ds[2:], " "))
			if keys := ask(t, s.dns, "example.com", dns.TypeDNSKEY).Answer; len(keys) != len(files)+1 || strings.Contains(s.must("status"), "rollover") {
				t.Fatalf("the keys are not just the imported ones: %v", keys)
			}
			if reply, err := s.unbound("example.com").Query("none.example.com.", dns.TypeA); err != nil || !reply.AuthenticatedData {
				t.Fatalf("got %v, %v", reply, err)
			}
		})
	}
}
