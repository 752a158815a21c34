package e2e

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
)

// tool runs an outside program in the site's folder, and gives its standard output.
func (s *site) tool(program string, args ...string) string {
	s.t.Helper()
	var stderr strings.Builder
	ctx, cancel := context.WithTimeout(s.t.Context(), time.Minute)
	defer cancel()
	cmd := exec.CommandContext(ctx, testenv.Program(s.t, program), args...)
	cmd.Dir, cmd.Env, cmd.Stderr = s.dir, append(os.Environ(), s.env...), &stderr
	output, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s %v: %v\n%s%s", program, args, err, output, &stderr)
	}
	return strings.TrimSpace(string(output))
}

// An earlierSigner writes example.com to old.zone as it would hand it over, and gives the paths of its private keys.
type earlierSigner func(*site) []string

func bindSigner(algorithm string, keygen ...string) earlierSigner {
	return func(s *site) (keys []string) {
		for _, role := range [][]string{{"-f", "KSK"}, {}} {
			keys = append(keys, s.tool("dnssec-keygen", slices.Concat(role, keygen, []string{"-q", "-a", algorithm, "example.com"})...))
		}
		s.write("base.zone", richZone)
		s.tool("dnssec-signzone", "-S", "-o", "example.com", "-f", "old.zone", "base.zone")
		return keys
	}
}

func knotSigner(policy string) earlierSigner {
	return func(s *site) []string {
		s.write("knot/base.zone", richZone)
		s.write("knot.conf", fmt.Sprintf("database:\n  storage: %[1]s\npolicy:\n  - id: p\n    %s\nzone:\n  - domain: example.com\n    storage: %[1]s\n"+
			"    file: base.zone\n    dnssec-signing: on\n    dnssec-policy: p\n", s.path("knot"), strings.ReplaceAll(policy, ", ", "\n    ")))
		s.tool("kzonesign", "-c", "knot.conf", "-o", s.dir, "example.com")
		s.write("old.zone", s.read("base.zone"))
		keys, _ := filepath.Glob(s.path("knot/keys/keys/*.pem")) // a test with no keys fails
		return keys
	}
}

// powerDNSSigner exports one combined key. Its DNSKEY goes into a file of its own, or else into the zone's.
func powerDNSSigner(ownFile bool) earlierSigner {
	return func(s *site) []string {
		s.write("base.zone", richZone)
		s.write("named.conf", fmt.Sprintf(`zone "example.com" { type master; file %q; };`, s.path("empty.zone")))
		s.write("empty.zone", "@ 60 SOA ns hostmaster 1 1 1 1 1\n")
		s.write("pdns.conf", fmt.Sprintf("launch=bind\nbind-config=%s\nbind-dnssec-db=%s\n", s.path("named.conf"), s.path("keys.db")))
		pdnsutil := func(args ...string) string {
			return s.tool("pdnsutil", append([]string{"--config-dir", s.dir}, args...)...) + "\n"
		}
		pdnsutil("create-bind-db", "keys.db")
		pdnsutil("secure-zone", "example.com")
		s.write("pdns.private", pdnsutil("export-zone-key", "example.com", "1"))
		if dnskey := pdnsutil("export-zone-dnskey", "example.com", "1"); ownFile {
			s.write("pdns.key", dnskey)
			s.write("old.zone", richZone)
			s.write("dnskey", "example.com. "+strings.SplitN(dnskey, " ", 2)[1])
		} else {
			s.write("old.zone", richZone+"@ "+strings.SplitN(dnskey, " ", 2)[1])
		}
		return []string{"pdns.private"}
	}
}

var earlierSigners = map[string]earlierSigner{
	"BIND 5":            bindSigner("RSASHA1", "-b", "1024"),
	"BIND 7":            bindSigner("NSEC3RSASHA1", "-b", "1024"),
	"BIND 10":           bindSigner("RSASHA512", "-b", "1024"),
	"Knot":              knotSigner("algorithm: ecdsap256sha256"),
	"Knot RSA":          knotSigner("algorithm: rsasha256, ksk-size: 1024, zsk-size: 1024"),
	"Knot combined":     knotSigner("algorithm: ed25519, single-type-signing: on"),
	"PowerDNS":          powerDNSSigner(true),
	"PowerDNS, no .key": powerDNSSigner(false),
}

// dnskeysIn gives the DNSKEY records of master-file text, as miekg/dns reads it.
func dnskeysIn(t *testing.T, text string) (keys []string) {
	t.Helper()
	parser := dns.NewZoneParser(strings.NewReader("$TTL 1\n"+text), "example.com.", "")
	for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
		if key, ok := rr.(*dns.DNSKEY); ok {
			keys = append(keys, fmt.Sprint(key.Flags, key.Algorithm, " ", key.PublicKey))
		}
	}
	if parser.Err() != nil {
		t.Fatal(parser.Err())
	}
	slices.Sort(keys)
	return keys
}

// earlierKeys gives the DNSKEY records that an earlierSigner served.
func (s *site) earlierKeys() []string {
	if keys := dnskeysIn(s.t, s.read("old.zone")); len(keys) > 0 {
		return keys
	}
	return dnskeysIn(s.t, s.read("dnskey"))
}

// judgeAnyKeys is judge for a zone that may have a combined key.
func (s *site) judgeAnyKeys(file string) {
	s.t.Helper()
	s.tool("dnssec-verify", "-z", "-o", "example.com", file)
	s.tool("ldns-verify-zone", file)
	s.tool("kzonecheck", "-d", "on", "-o", "example.com", file)
	s.must("lint", "--origin", "example.com", file)
}

func TestAFileIsSignedWithItsEarlierSignersKeys(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for name, signer := range earlierSigners {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, "")
			keys := signer(s)
			// With NSEC3, ldns 1.8 never finishes the digest of a zone that has glue, even of one that it has signed itself.
			s.must("zone", "sign", "old.zone", "--origin", "example.com", "--out", "new.zone", "--state", "keys", "--zonemd", "--denial", "nsec", "--import", strings.Join(keys, ","))
			if got, want := dnskeysIn(t, s.read("new.zone")), s.earlierKeys(); !slices.Equal(got, want) {
				t.Errorf("got the keys %q, want %q", got, want)
			}
			s.judgeAnyKeys("new.zone")
			s.tool("ldns-verify-zone", "-Z", "new.zone")
		})
	}
}

func TestAFileThatAnotherSignedIsSignedWithNewKeys(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for name, c := range map[string]struct {
		want, mx string
		keys     int
	}{"Knot": {"is another signer's, and is published", "10 mail.example.net.", 4}, "BIND 10": {"is left out, since it is RSASHA512", "10 Mail.Example.NET.", 2}} {
		s := newSite(t, "")
		earlierSigners[name](s)
		mustContain(t, s.exits(0, "zone", "sign", "old.zone", "--origin", "example.com", "--out", "new.zone", "--state", "keys"), c.want)
		if keys := dnskeysIn(t, s.read("new.zone")); len(keys) != c.keys || strings.Count(s.read("new.zone"), "\tCDS\t") != 1 {
			t.Errorf("%s: the keys are %q", name, keys)
		}
		s.judge("example.com", "new.zone")
		mustContain(t, s.read("new.zone"), c.mx)
	}
}

func TestAKeyThatCannotBeImportedSaysWhy(t *testing.T) {
	t.Parallel()
	s := newSite(t, "")
	keys := knotSigner("algorithm: ed25519")(s)
	s.write("bare.zone", richZone)
	s.write("notes.txt", "not a key")
	for want, args := range map[string][]string{
		"no DNSKEY record in the zone's file": {"bare.zone", keys[0]},
		"neither in BIND's":                   {"old.zone", "notes.txt"},
		"there is no private key":             {"old.zone", "missing"},
		"two keys have the tag":               {"old.zone", strings.Join(append(keys, strings.TrimSuffix(keys[0], ".pem")), ",")},
	} {
		mustContain(t, s.exits(2, "zone", "sign", args[0], "--origin", "example.com", "--out", "new.zone", "--state", "keys", "--import", args[1]), want)
	}
}

func TestAServedZoneRollsAwayFromItsEarlierAlgorithm(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, "")
	keys := bindSigner("NSEC3RSASHA1", "-b", "1024", "-L", "1")(s)
	s.write("example.zone", "$TTL 1\n@ SOA ns.example.net. admin 1 1h 1h 1w 1\n@ NS ns.example.net.\n")
	s.write("com.zone", "$TTL 1\n@ SOA ns.example.net. admin 1 1h 1h 1w 1\n@ NS ns.example.net.\n")
	const timing = "dnskey_ttl: 1, propagation_delay: 0"
	s.configure(fmt.Sprintf("zones:\n  com: {file: com.zone, dnssec: {%s}}\n  example.com: {file: example.zone, dnssec: {%[1]s, import: [%s]}}", timing, strings.Join(keys, ", ")))
	s.serve()
	mustContain(t, s.must("status"), "validators are dropping nsec3rsasha1")
	s.edit("import:", "algorithm: ed25519, combined_key: true, import:")
	mustContain(t, s.must("apply"), "algorithm rollover from nsec3rsasha1 to ed25519")
	resolver := s.unbound("com", "example.com")
	testenv.Eventually(t, "the rollover to end", func() error {
		if reply, err := resolver.Query("none.example.com.", dns.TypeA); err != nil || !reply.AuthenticatedData {
			t.Fatalf("got %v, %v", reply, err)
		}
		if text := s.must("status"); strings.Contains(text, "rollover") {
			time.Sleep(200 * time.Millisecond)
			return errors.New(text)
		}
		return nil
	})
	s.write("new.zone", s.must("zone", "export", "example.com"))
	if keys := dnskeysIn(t, s.read("new.zone")); len(keys) != 1 || !strings.HasPrefix(keys[0], "257 15 ") {
		t.Errorf("the keys are %q", keys)
	}
	s.judgeAnyKeys("new.zone")
	if log := s.must("log"); strings.Contains(log, "matches no key") {
		t.Error(log)
	}
}

func TestLintOfAConfigurationFindsAStrayCDSInAZonesFile(t *testing.T) {
	t.Parallel()
	s := newSite(t, "zones: {example.com: {file: base.zone}}")
	s.write("base.zone", richZone+fmt.Sprintf("@ CDS 1 13 2 %064d\n", 0))
	mustContain(t, s.exits(1, "lint"), "base.zone:17: error: this CDS matches no DNSKEY")
	mustContain(t, s.exits(0, "apply"), "is left out")
	s.judgeExport("example.com")
}

func TestAWrongDSAtTheParentIsAProblemAnEventAndAMetric(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s, page := newSite(t, ""), testenv.FreeAddr(t)
	keys := knotSigner("algorithm: ecdsap256sha256")(s)
	ds := s.tool("dnssec-dsfromkey", "-2", "-f", "old.zone", "example.com")
	parent := peers.KnotPrimary(t, peers.Primary{Zones: map[string]string{"com": "$TTL 60\n@ SOA ns.example.net. a 1 1h 1h 1w 60\n@ NS ns.example.net.\nexample NS ns.example.net.\n" + ds}})
	s.configure(fmt.Sprintf(`
server: {listen: ["$DNS"], http: %q}
resolver: %q
on_event: {run: [sh, -c, "cat >> events"]}
zones:
  example.com: {file: old.zone, parent: [%[2]q], dnssec: {dnskey_ttl: 60}}`, page, parent.Addr))
	mustContain(t, s.exits(2, "apply"), "matches no key", "dnssec.import")
	s.exits(1, "status", "--check")

	s.edit("dnskey_ttl: 60", "import: ["+strings.Join(keys, ", ")+"]")
	s.serve()
	s.must("apply")
	s.must("status", "--check")
	metrics := func() string { return s.tool("curl", "-sS", "--noproxy", "*", "http://"+page+"/metrics") }
	mustContain(t, metrics(), `keyzone_parent_ds_mismatch{zone="example.com"} 0`)

	host, port, _ := net.SplitHostPort(parent.Addr)
	s.write("update", fmt.Sprintf("server %s %s\nzone com\nupdate delete example.com DS\nupdate add example.com 60 DS 1 13 2 %064d\nsend\n", host, port, 0))
	s.tool("nsupdate", "update")
	mustContain(t, s.exits(1, "rotate"), "(key 1) matches no key")
	mustContain(t, s.exits(1, "status", "--check"), "(key 1) matches no key")
	mustContain(t, metrics(), `keyzone_parent_ds_mismatch{zone="example.com"} 1`)
	testenv.Eventually(t, "the event", func() error {
		if events, _ := os.ReadFile(s.path("events")); !strings.Contains(string(events), "matches no key") {
			return errors.New(string(events))
		}
		return nil
	})
}
