package e2e

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

const spf = "v=spf1 -all"

var mcpPattern = regexp.MustCompile(`v=MCPv1;\s*k=([^;]+);\s*p=([A-Za-z0-9+/=]+)`)

// logsIn does what mcp-publisher and the registry do: one signs a timestamp with key.hex, and the other tries every record.
func logsIn(keyHex string, values []string) bool {
	private, _ := hex.DecodeString(keyHex)
	stamp := []byte(time.Now().UTC().Format(time.RFC3339))
	return slices.ContainsFunc(values, func(value string) bool {
		match := mcpPattern.FindStringSubmatch(value)
		if match == nil {
			return false
		}
		public, _ := base64.StdEncoding.DecodeString(match[2])
		if match[1] == "ed25519" {
			return len(private) == ed25519.SeedSize && len(public) == ed25519.PublicKeySize && ed25519.Verify(public, stamp, ed25519.Sign(ed25519.NewKeyFromSeed(private), stamp))
		}
		key, err := ecdsa.ParseRawPrivateKey(elliptic.P384(), private)
		x, y := elliptic.UnmarshalCompressed(elliptic.P384(), public)
		if err != nil || x == nil || match[1] != "ecdsap384" {
			return false
		}
		point, _ := key.PublicKey.Bytes()
		return bytes.Equal(point, slices.Concat([]byte{4}, x.FillBytes(make([]byte, 48)), y.FillBytes(make([]byte, 48))))
	})
}

func mcpValue(n int) string {
	return "v=MCPv1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(numberedKey(n))
}

func mcpSeed(n int) string { return hex.EncodeToString(fmt.Appendf(nil, "%032d", n)) }

func mcpKeys(keys string) string { return "domains: {example.com: {mcp: {keys: {" + keys + "}}}}\n" }

// apex gives the TXT values at example.com, and fails unless the SPF record is among them and all have this TTL.
func (h *hosted) apex(ttl time.Duration) (values []string) {
	h.t.Helper()
	all, err := h.other.GetRecords(h.t.Context(), "example.com")
	for _, record := range all {
		if rr := record.RR(); rr.Name == "@" && rr.Type == "TXT" {
			if values = append(values, rr.Data); rr.TTL != ttl {
				h.t.Errorf("%q has the TTL %v", rr.Data, rr.TTL)
			}
		}
	}
	if err != nil || !slices.Contains(values, spf) {
		h.t.Fatal(values, err)
	}
	return values
}

func TestMCPKeysStandAmongOtherPeoplesValues(t *testing.T) {
	onHosts(t, slices.Concat(allKinds, laterKinds), func(t *testing.T, h *hosted) {
		const ttl, login = 2 * time.Hour, 5 * time.Minute
		for _, value := range []string{spf, strings.ReplaceAll(mcpValue(1), " ", ""), mcpValue(2)} {
			h.put("@", ttl, value)
		}
		h.write("old.hex", mcpSeed(1)+"\r\n")
		h.declare(mcpKeys("old: {private_key: old.hex, deliver: {dir: old}}, ci: {algorithm: ecdsap384, deliver: {dir: ci}}"))
		h.must("apply")
		h.settled()
		ci := h.read("ci/key.hex")
		if values := h.apex(ttl); len(values) != 4 || h.read("old/key.hex") != mcpSeed(1) || !logsIn(mcpSeed(1), values) || !logsIn(ci, values) {
			t.Fatal(values)
		}

		// The wait is that of the RRset's real TTL, and not of keyzone's own.
		h.must("rotate", "ci")
		next := decode[struct {
			Identities []struct{ Next struct{ At time.Time } }
		}](t, h.must("status", "--json", "ci")).Identities[0].Next.At
		if values := h.apex(ttl); len(values) != 5 || !logsIn(ci, values) || h.read("ci/key.hex") != ci || time.Until(next) < ttl-time.Minute {
			t.Fatal(values, next)
		}

		h.revokeCachedFor(ttl+login, "old")
		if _, err := os.Lstat(h.path("old/key.hex")); err == nil || logsIn(mcpSeed(1), h.apex(ttl)) || !logsIn(ci, h.apex(ttl)) {
			t.Fatal(h.apex(ttl), err)
		}
		mustContain(t, h.must("revoke", "old"), "did not publish stays at example.com", "lasts 5 minutes")
		h.write("theirs.hex", mcpSeed(2))
		h.revokeCachedFor(ttl+login, "--key", "theirs.hex", "--yes")
		h.must("revoke", "ci")
		if values := h.apex(ttl); len(values) != 1 {
			t.Fatal(values)
		}
		h.put("@", ttl, mcpValue(1))
		h.must("apply")
		if values := h.apex(ttl); len(values) != 1 {
			t.Fatalf("a revoked key that was put back stays: %q", values)
		}
	})
}

func TestMCPKeysInAServedZone(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const ttl = 2
	s := newWebSite(t, "", "zones: {example.com: {file: base.zone}}\n"+
		mcpKeys("a: {ttl: 1, drain: 0, deliver: {dir: a}}, b: {ttl: 600, custody: remote, algorithm: ecdsap384}, old: {private_key: old.hex}"))
	s.write("old.hex", mcpSeed(1))
	s.write("base.zone", fmt.Sprintf("$TTL %d\n@ SOA ns.example.net. admin 1 2h 15m 2w 1\n@ NS ns.example.net.\n@ TXT %q\n@ TXT %q\n@ TXT %q\n", ttl, spf, mcpValue(1), mcpValue(2)))
	s.serve()
	want := func(count int, working ...string) {
		t.Helper()
		reply := ask(t, s.dns, "example.com", dns.TypeTXT)
		values := texts(reply)
		if len(values) != count || !slices.Contains(values, spf) || reply.Answer[0].Header().Ttl != ttl || slices.ContainsFunc(working, func(key string) bool { return !logsIn(key, values) }) {
			t.Fatal(reply)
		}
	}
	s.must(s.joining("b._mcp", "b")...)
	s.awaitStates("a", "active", false)
	first, b := s.read("a/key.hex"), s.read("b/key.hex")
	want(5, first, b, mcpSeed(1), mcpSeed(2))
	mustContain(t, s.exits(2, "proof", "sign", "a", "--method", "GET", "--url", "https://example.org/"), "signs no requests")

	started := time.Now()
	s.must("rotate", "a")
	s.awaitStates("a", "retired active", false)
	if keys := s.identity("a").Keys; keys[1].Activated.Sub(started) < ttl*time.Second {
		t.Errorf("the new key did not wait for the file's TTL: %+v", keys)
	}
	want(5, s.read("a/key.hex"), b, mcpSeed(1), mcpSeed(2))
	s.must("revoke", "old")
	s.must("revoke", "--key", "b/key.hex", "--yes")
	s.must("revoke", "--yes", "--key", strings.TrimPrefix(mcpValue(2), "v=MCPv1; k=ed25519; p="))
	s.must("apply")
	want(2, s.read("a/key.hex"))
}

func TestAStateThatWentBackPublishesNoRevokedMCPKey(t *testing.T) {
	onHosts(t, []string{"cloudflare", "bind"}, func(t *testing.T, h *hosted) {
		h.put("@", time.Hour, spf)
		h.declare(mcpKeys("stolen: {deliver: {dir: stolen}}, kept: {deliver: {dir: kept}}"))
		h.must("apply")
		h.copyFolder("state", "snapshot")
		h.must("revoke", "stolen")
		if err := errors.Join(os.RemoveAll(h.path("state")), os.Rename(h.path("snapshot"), h.path("state"))); err != nil {
			t.Fatal(err)
		}
		check := func() {
			t.Helper()
			if values := h.apex(time.Hour); len(values) != 2 || !logsIn(h.read("kept/key.hex"), values) {
				t.Fatal(values)
			}
		}
		mustContain(t, h.exits(1, "apply"), "went back in time")
		check()
		h.must("recover", "--revoke-absent", "--yes")
		h.must("apply")
		if check(); !h.identity("stolen").Revoked || h.identity("kept").Revoked {
			t.Error(h.must("status"))
		}
	})
}

func TestAnMCPKeyHidesNoWildcardAndJoinsNoAlias(t *testing.T) {
	t.Parallel()
	const domains = "domains: {x.w.example.com: {mcp: {keys: {hider: {}}}},%s y.w.example.com: {mcp: {keys: {fine: {}}}}}\n"
	const others = "*.w 60 A 127.0.0.1\ny.w 60 A 127.0.0.1\nwww 60 CNAME y.w\n"
	for declared, aliased := range map[string]string{"{file: base.zone}": "", "{provider: {type: zonefile, path: keys.zone}}": " www.example.com: {mcp: {keys: {aliased: {}}}},"} {
		s := newSite(t, "zones: {example.com: "+declared+"}\n"+fmt.Sprintf(domains, aliased))
		s.write("base.zone", "@ 60 SOA ns.example.net. admin 1 2h 15m 2w 1\n@ 60 NS ns.example.net.\n"+others)
		s.write("keys.zone", others)
		out := s.exits(1, "plan")
		if mustContain(t, out, "gets its records from *.w.example.com", "+ identity  fine._mcp"); aliased != "" {
			mustContain(t, out, "www.example.com is a CNAME")
		}
		mustLack(t, out, "+ identity  hider", "+ identity  aliased")
	}
}

func TestAPartOfAZonesFileGoesByWhatDNSShowsAtTheApex(t *testing.T) {
	t.Parallel()
	h := newHosted(t, "knot") // it stands for the rest of the file, and never loads keyzone's part
	h.put("@", 2*time.Hour, spf)
	h.put("@", 2*time.Hour, mcpValue(2))
	h.settings = fmt.Sprintf("{provider: {type: zonefile, path: keys.zone}, confirm: [%q]}", h.nameserver)
	h.declare(mcpKeys("a: {}"))
	for range 2 {
		h.exits(3, "apply", "--wait", "0")
		mustContain(t, h.read("keys.zone"), "7200")
	}
	h.write("theirs.hex", mcpSeed(2))
	mustContain(t, h.exits(3, "revoke", "--key", "theirs.hex", "--yes", "--wait", "0"), "NOT confirmed")
}
