package e2e

import (
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/records"
)

// movingZone is a zone that goes back and forth between a provider and keyzone's own server.
type movingZone struct {
	*internet
	servers map[string]string
	// delegated is the host that verifiers ask.
	delegated string
	// revoked holds the keys of a whose revocation was acknowledged.
	revoked []string
}

func (m *movingZone) keysAt(host, agent string) (fingerprints []string) {
	for _, value := range texts(ask(m.t, m.servers[host], agent+"._saip.example.com", dns.TypeTXT)) {
		for _, key := range records.KeysIn(value) {
			fingerprints = append(fingerprints, key.Fingerprint())
		}
	}
	return fingerprints
}

func (m *movingZone) wantRevokedAt(host string) {
	m.t.Helper()
	for _, fingerprint := range m.keysAt(host, "a") {
		if slices.Contains(m.revoked, fingerprint) {
			m.t.Fatalf("%s has the revoked key %s:\n%s", host, fingerprint, m.must("log"))
		}
	}
}

// check looks as a verifier does, before any run has had the chance to repair something.
func (m *movingZone) check() {
	m.t.Helper()
	signing := records.PublicKey{Bytes: m.delivered("state/keys/b._saip.example.com").PublicKey}
	if !slices.Contains(m.keysAt(m.delegated, "b"), signing.Fingerprint()) {
		m.t.Fatalf("%s lacks the key that b signs with:\n%s", m.delegated, m.must("log"))
	}
	m.wantRevokedAt(m.delegated)
	mustContain(m.t, strings.Join(texts(ask(m.t, m.servers["host"], "www.example.com", dns.TypeTXT)), ""), "someone else's")
}

func TestKillsDuringAMoveLeaveNoGapAndNoRevokedKey(t *testing.T) {
	testenv.OnlyLong(t)
	w := newInternet(t)
	host := w.host("host", "example.com", `www TXT "someone else's"`)
	settings := map[string]string{"host": at(host), "own": servedByOwn}
	m, k := &movingZone{internet: w, servers: map[string]string{"host": host.Addr, "own": w.dns}, delegated: "host"}, newKiller(w.site, 2)
	w.delegate("example.com", "host")
	w.declare("example.com: " + settings["host"])
	w.must("apply")
	k.server = w.serve()
	for _, next := range []string{"own", "host", "own", "host"} {
		w.declare("example.com: " + settings[next])
		k.insist(m.check, "apply")
		mustContain(t, w.must("status"), "moving")
		k.insist(m.check, "rotate", "b")

		stolen := m.keysAt(m.delegated, "a")
		if len(stolen) == 0 {
			t.Fatal("a has no key to revoke")
		}
		k.insist(m.check, "revoke", "a", "--rekey")
		m.revoked = append(m.revoked, stolen...)
		m.wantRevokedAt("host")
		m.wantRevokedAt("own")

		w.delegate("example.com", next)
		m.delegated = next
		for m.check(); strings.Contains(w.must("status"), "moving"); m.check() {
			if k.attempt("zone", "moved", "example.com"); k.kills > 1000 {
				t.Fatal("the move does not end:", w.must("status"))
			}
		}
		w.awaitStates("b", "retired active", false)
		w.wantPass(w.requestOf("a"))
		w.wantPass(w.requestOf("b"))
		if next == "own" {
			w.judgeExport("example.com")
			// The old provider's records are the operator's to delete, and b's hold a key that has retired since.
			w.replace(host.Addr, "example.com", "b._saip.example.com")
		}
	}
	w.must("status", "--check")
	t.Log(k.kills, "kills")
}

// logLines gives a log that fits in one tile.
func (s registrySite) logLines() []string {
	s.t.Helper()
	size := strings.Split(exchange(s.t, http.MethodGet, s.url+"/checkpoint", "", ""), "\n")[1]
	tile, found := strings.CutPrefix(exchange(s.t, http.MethodGet, s.url+"/tile/8/data/000.p/"+size, "", ""), "200 ")
	lines := slices.Collect(strings.Lines(tile))
	if !found || strconv.Itoa(len(lines)) != size {
		s.t.Fatalf("the log has %s entries, and the tile:\n%s", size, tile)
	}
	return lines
}

func TestKillsLeaveTheLogWholeAndAppendOnly(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const agents = 25
	s := newRegistrySite(t, "")
	s.configure(agentsConfig(agents) + registryLine + fmt.Sprintf("server: {listen: [\"$DNS\"], public: %q}\n", strings.TrimPrefix(s.url, "http://")))
	l, k := newLedger(s.site), newKiller(s.site, 3)
	s.must("apply")
	k.server = s.serve()
	s.must("revoke", "a0")
	follower := s.follow()
	var seen []string
	check := func() {
		l.audit()
		lines := s.logLines()
		if len(lines) < len(seen) || !slices.Equal(lines[:len(seen)], seen) {
			t.Fatalf("the log went from\n%s\nto\n%s", seen, lines)
		}
		seen = lines
		// Whether or not it was acknowledged, a revocation is in the state and in the log, or in neither.
		var logged, revoked []string
		for _, line := range lines {
			logged = append(logged, strings.Fields(line)[1])
		}
		for fingerprint := range l.revokedKeys {
			revoked = append(revoked, fingerprint[:32])
		}
		slices.Sort(logged)
		if slices.Sort(revoked); !slices.Equal(logged, revoked) {
			t.Fatalf("the log has %s, and the state %s", logged, revoked)
		}
	}
	for i := 1; i < agents; i++ {
		name := fmt.Sprint("a", i)
		k.insist(check, "revoke", name)
		l.revoked[name] = true
		mustContain(t, seen[i], name+"._saip.example.com ")
		// A follower that has just lost its server waits before it asks again, so it is not awaited each time.
		if i%8 == 0 {
			follower.awaitMetric("entries", i+1)
		}
	}
	follower.awaitMetric("alarm", 0)
	t.Log(k.kills, "kills")
}

func TestKillsLoseNoAcknowledgedACMEUpdate(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	names := []string{"_acme-challenge.example.com.", "_acme-challenge.www.example.com."}
	l := newLedger(newSite(t, fmt.Sprintf("tsig: {update: {secret: %q, update: [_acme-challenge.example.com, _acme-challenge.*.example.com]}}\n", updateSecret)+agentsConfig(1)))
	k := newKiller(l.site, 4)
	l.must("apply")
	k.server = l.serve()
	served := func() string { return l.txt(names[0]) + "," + l.txt(names[1]) }
	for round, acknowledged := 0, 0; k.kills < 20 || acknowledged < 20; round++ {
		if round > 1000 {
			t.Fatalf("%d updates were acknowledged, and %d cut short", acknowledged, k.kills)
		}
		// One message sets or clears both names, so the chain of denial changes too, and half an update would show.
		query, before, after := new(dns.Msg).SetUpdate("example.com."), served(), make([]string, len(names))
		for i, name := range names {
			challenge := &dns.TXT{Hdr: dns.RR_Header{Name: name, Rrtype: dns.TypeTXT, Ttl: 1}, Txt: []string{fmt.Sprint("token-", round)}}
			if query.RemoveRRset([]dns.RR{challenge}); k.random.IntN(3) > 0 {
				query.Insert([]dns.RR{challenge})
				after[i] = challenge.Txt[0]
			}
		}
		killed, err := k.interrupt("update", func() error { return sendUpdate(l.dns, query) }, func() { _ = k.server.Process.Kill() })
		if k.killServer(); err == nil { // an update that was not cut short gets its kill right after the reply
			acknowledged++
		} else if !killed {
			t.Fatal(err)
		}
		if got := served(); got != strings.Join(after, ",") && (err == nil || got != before) {
			t.Fatalf("an update from %q to %q ended with %v, and left %q", before, after, err, got)
		}
		l.audit()
	}
	cache := l.unbound("example.com")
	for _, name := range names {
		if reply, err := cache.Query(name, dns.TypeTXT); err != nil || !reply.AuthenticatedData {
			t.Fatalf("got %v, %v", reply, err)
		}
	}
	l.judgeExport("example.com")
}
