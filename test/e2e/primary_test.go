package e2e

import (
	"encoding/hex"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

// dig runs dig or kdig against an address.
func (s *site) dig(program, address string, args ...string) string {
	s.t.Helper()
	host, port, _ := net.SplitHostPort(address)
	return s.tool(program, append([]string{"@" + host, "-p", port}, args...)...)
}

func (s *site) makeCertificate() {
	s.t.Helper()
	s.tool("openssl", "req", "-x509", "-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-days", "2", "-subj", "/CN=localhost",
		"-addext", "subjectAltName=DNS:localhost,IP:127.0.0.1", "-keyout", "tls.key", "-out", "tls.crt")
}

func TestDigAndKdigSeeWhatAPrimaryShouldSay(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	secure := testenv.FreeAddr(t)
	s := newSite(t, fmt.Sprintf(`
server: {listen: ["$DNS"], nsid: ns-one, tls: {listen: [%q], cert: tls.crt, key: tls.key}}
tsig: {xfer: {secret: %q}}
zones:
  example.com: {file: base.zone, dnssec: {denial: nsec}, transfer: {tsig: xfer, tls_only: true}, parent: ["$DNS"]}`, secure, transferKey.Secret))
	s.write("base.zone", richZone)
	s.makeCertificate()
	s.serve()
	key := "hmac-sha256:xfer:" + transferKey.Secret
	for _, program := range []string{"dig", "kdig"} {
		options := s.dig(program, s.dns, "example.com", "SOA", "+nsid", "+expire")
		if mustContain(t, options, `"ns-one"`); !regexp.MustCompile(`EXPIRE: 604800\b`).MatchString(options) {
			t.Errorf("no EXPIRE in %s", options)
		}
		mustContain(t, s.dig(program, s.dns, "example.org", "+edns"), "REFUSED", "EDE: 20 (Not Authoritative)")
		mustContain(t, s.dig(program, s.dns, "alias.example.com", "NSEC", "+short"), "CNAME RRSIG NSEC")
		trust := []string{"+tls-ca=tls.crt", "+tls-hostname=localhost"}
		mustContain(t, s.dig(program, secure, append(trust, "ns1.example.com", "A")...), "127.0.0.1", "NOERROR")
		mustContain(t, s.dig(program, secure, append(trust, "-y", key, "example.com", "AXFR")...), "from the wildcard", "_sip._tcp.example.com.")
	}
	mustContain(t, s.dig("kdig", secure, "+tls", "+padding", "example.com", "SOA"), "Received 468 B")
	mustContain(t, s.dig("dig", s.dns, "-y", key, "example.com", "AXFR", "+comments"), "EDE: 18 (Prohibited): (this zone is transferred only over TLS)")
	mustContain(t, s.dig("dig", s.dns, "example.com", "MX", "+short"), "10 Mail.Example.NET.")
	for _, question := range []string{"example.com.", "alias.example.com."} {
		for _, qtype := range []uint16{dns.TypeMX, dns.TypeNSEC} {
			if reply, err := s.unbound("example.com").Query(question, qtype); err != nil || !reply.AuthenticatedData {
				t.Errorf("got %v, %v", reply, err)
			}
		}
	}
	bind := peers.BINDSecondary(t, peers.Secondary{Primary: secure, Key: transferKey, Zones: []string{"example.com"}, TLS: true})
	bind.WaitForSerial("example.com", s.zone("example.com").Serial)
}

func TestSecondariesChangeTheirTSIGKeyOneByOne(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	newKey := peers.Key{Name: "next", Secret: "bmV4dC1rZXktZm9yLXRoZS1zZWNvbmRhcmllcy0hISE="}
	old, moved := testenv.FreeAddr(t), testenv.FreeAddr(t)
	s := newSite(t, fmt.Sprintf(`
tsig: {xfer: {secret: %q}, next: {secret: %q}}
zones:
  example.com: {file: base.zone, zonemd: true, transfer: {tsig: [next, xfer], notify: [%s, %s]}, parent: ["$DNS"]}
domains:
  example.com: {saip: {agents: {one: {}}}}`, transferKey.Secret, newKey.Secret, old, moved))
	s.write("base.zone", richZone)
	running := s.serve()
	// Knot takes no version whose ZONEMD is wrong.
	peers.KnotSecondary(t, peers.Secondary{Addr: old, Primary: s.dns, Key: transferKey, Zones: []string{"example.com"}, VerifyZONEMD: true})
	peers.BINDSecondary(t, peers.Secondary{Addr: moved, Primary: s.dns, Key: newKey, Zones: []string{"example.com"}})
	s.awaitStates("one", "active", false)
	// The zone's refresh is an hour, so only NOTIFY can bring this.
	mustContain(t, s.must("revoke", "one", "--wait", "80s"), "confirmed on 3 of 3 nameservers")
	s.write("export.zone", s.must("zone", "export", "example.com"))
	mustContain(t, s.read("export.zone"), "\tZONEMD\t")
	s.must("lint", "--origin", "example.com", "export.zone")

	s.edit("[next, xfer]", "next")
	s.edit("zonemd: true, ", "")
	_ = running.Process.Signal(syscall.SIGHUP)
	running.awaitLog("applied the configuration", 1)
	if _, err := peers.Transfer(s.dns, "example.com", transferKey); err == nil {
		t.Error("the old key still transfers the zone")
	}
	if reply := ask(t, s.dns, "example.com", dns.TypeZONEMD); len(reply.Answer) > 0 {
		t.Errorf("the digest stays: %v", reply)
	}
}

func TestLegoGetsAWildcardCertificateFromPebble(t *testing.T) {
	testenv.OnlyLong(t) // lego sleeps between its steps
	t.Parallel()
	s := newSite(t, fmt.Sprintf(`
tsig: {acme: {secret: %q, update: ["_acme-challenge.example.com", "_acme-challenge.*.example.com"]}}
zones: {example.com: {file: base.zone}}`, transferKey.Secret))
	s.write("base.zone", richZone)
	s.makeCertificate()
	s.serve()
	authority := testenv.FreeAddr(t)
	s.write("pebble.json", fmt.Sprintf(`{"pebble": {"listenAddress": %q, "certificate": "tls.crt", "privateKey": "tls.key"}}`, authority))
	s.background([]string{"PEBBLE_VA_NOSLEEP=1", "PEBBLE_WFE_NONCEREJECT=0"}, "pebble", "-config", "pebble.json", "-dnsserver", s.dns)
	testenv.Eventually(t, "pebble to listen", func() error {
		conn, err := net.Dial("tcp", authority)
		if err == nil {
			err = conn.Close()
		}
		return err
	})
	s.env = append(s.env, "LEGO_CA_CERTIFICATES="+s.path("tls.crt"), "RFC2136_NAMESERVER="+s.dns, "RFC2136_TSIG_KEY=acme", "RFC2136_TSIG_SECRET="+transferKey.Secret,
		"RFC2136_TSIG_ALGORITHM=hmac-sha256.", "RFC2136_POLLING_INTERVAL=1", "RFC2136_SEQUENCE_INTERVAL=1")
	s.tool("lego", "--server", "https://"+authority+"/dir", "--accept-tos", "--email", "ops@example.com", "--dns", "rfc2136", "--dns.resolvers", s.dns, "--dns.disable-cp",
		"-d", "*.example.com", "-d", "ns1.example.com", "run")
	mustContain(t, s.tool("openssl", "x509", "-noout", "-text", "-in", ".lego/certificates/_.example.com.crt"), "DNS:*.example.com", "DNS:ns1.example.com")
	mustContain(t, s.must("log"), "added record", "deleted record", "TSIG key acme")
	if left := s.txt("_acme-challenge.example.com"); left != "" {
		t.Errorf("a challenge is left: %s", left)
	}
	s.judgeExport("example.com")
}

func TestAStoredBadRecordIsFlaggedAndStopsNoRevocation(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	// The state gets bytes that the first release stored for HTTPS 1 . no-default-alpn.
	bad, _ := hex.DecodeString("00010000020000")
	s := newSite(t, "zones: {example.com: {file: base.zone}}\ndomains: {example.com: {saip: {agents: {one: {}}}}}")
	s.write("base.zone", richZone)
	s.must("apply")
	s.storeUnchecked("example.com", "bad.example.com", dns.TypeHTTPS, bad)
	s.write("base.zone", richZone+"bad HTTPS 1 . no-default-alpn\n")

	mustContain(t, s.exits(1, "status", "--check"), "bad.example.com HTTPS is not valid", "no-default-alpn")
	mustContain(t, s.exits(2, "apply"), "base.zone:17", "no-default-alpn")
	s.serve().awaitLog("serving what is stored", 1)
	s.must("revoke", "one")
	if text := s.txt("one._saip.example.com"); strings.Contains(text, "pk=") {
		t.Errorf("the key is still served: %s", text)
	}
	s.write("base.zone", richZone)
	s.must("apply")
	s.must("status", "--check")
}

// storeUnchecked puts a record into a zone's share of its file, past the checks of apply.
func (s *site) storeUnchecked(origin, owner string, rrtype uint16, rdata []byte) {
	s.t.Helper()
	opened, err := state.Open(s.t.Context(), state.Options{Place: store.Place{Folder: s.path("state")}, Actor: "test"}, state.Existing)
	if err != nil {
		s.t.Fatal(err)
	}
	defer opened.Close()
	if err := opened.Write(s.t.Context(), store.Ordinary, func(ch *change.Change) error {
		z, err := ch.KnownZone(statetest.Name(origin))
		if err == nil {
			z.BaseChecked, z.BaseSum = false, "of the first release"
			_, err = z.Put(store.FromBase, statetest.Name(owner), []zone.RRset{{Name: statetest.Name(owner), Type: rrtype, TTL: 300, Data: [][]byte{rdata}}})
		}
		return err
	}); err != nil {
		s.t.Fatal(err)
	}
}

// background runs an outside program in the site's folder until the test ends.
func (s *site) background(env []string, program string, args ...string) {
	s.t.Helper()
	cmd := exec.CommandContext(s.t.Context(), testenv.Program(s.t, program), args...)
	cmd.Dir, cmd.Env = s.dir, append(os.Environ(), env...)
	if err := cmd.Start(); err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { _ = cmd.Wait() }) // the context has killed it
}

func TestSecondariesFollowAChangeOfLetterCaseAlone(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	addresses := map[string]string{"knot": testenv.FreeAddr(t), "nsd": testenv.FreeAddr(t), "bind": testenv.FreeAddr(t)}
	s := newSite(t, fmt.Sprintf("zones: {example.com: {file: base.zone, transfer: {allow: [127.0.0.1], notify: [%s, %s, %s]}}}", addresses["knot"], addresses["nsd"], addresses["bind"]))
	lower := strings.NewReplacer("Hostmaster", "hostmaster", "NS1", "ns1", "Mail.Example.NET", "mail.example.net", "SIP.", "sip.").Replace(richZone)
	s.write("base.zone", lower)
	s.serve()
	for name, start := range peers.Secondaries {
		start(t, peers.Secondary{Addr: addresses[name], Primary: s.dns, Zones: []string{"example.com"}}).WaitForSerial("example.com", s.zone("example.com").Serial)
	}
	for _, text := range []string{richZone, lower} {
		s.write("base.zone", text)
		s.must("apply", "--wait", "80s")
		want, err := peers.Transfer(s.dns, "example.com", peers.Key{})
		for name, address := range addresses {
			got, gotErr := peers.Transfer(address, "example.com", peers.Key{})
			if errors.Join(err, gotErr) != nil || !slices.Equal(withLowerNames(got), withLowerNames(want)) {
				t.Fatalf("%s has %q, and keyzone %q: %v", name, got, want, errors.Join(err, gotErr))
			}
		}
	}
}
