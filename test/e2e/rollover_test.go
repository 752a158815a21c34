package e2e

import (
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
)

const quickZone = "$TTL 3\n@ SOA ns.example.net. h 1 1h 1h 1w 2\n@ NS ns.example.net.\nwww A 192.0.2.1\n"

const quickTimers = "dnskey_ttl: 2, propagation_delay: 1"

type zoneStatus struct {
	Name   string
	Serial uint32
	Signed bool
	Notes  []string
	DNSSEC struct {
		Denial    string
		Rollovers []string
		Keys      []struct {
			Role, Algorithm string
			Tag             int
		}
	}
}

func (s *site) zone(origin string) zoneStatus {
	s.t.Helper()
	for _, z := range decode[struct{ Zones []zoneStatus }](s.t, s.must("status", "--json")).Zones {
		if z.Name == origin {
			return z
		}
	}
	s.t.Fatalf("there is no zone %s", origin)
	return zoneStatus{}
}

// awaitZone waits until a zone's notes hold text; "" waits for no note at all. With cron, it runs `rotate` meanwhile.
func (s *site) awaitZone(origin, text string, cron bool) {
	s.t.Helper()
	testenv.Eventually(s.t, fmt.Sprintf("%s to note %q", origin, text), func() error {
		if cron {
			s.must("rotate")
		}
		if notes := strings.Join(s.zone(origin).Notes, "\n"); !strings.Contains(notes, text) || text == "" && notes != "" {
			time.Sleep(100 * time.Millisecond)
			return errors.New(notes)
		}
		return nil
	})
}

// watcher keeps a cache warm, and counts the answers that it could not validate.
type watcher struct {
	// paused is held while no server answers, since a cache then fails whatever the keys are.
	paused   sync.RWMutex
	answered atomic.Int64
}

func watch(t *testing.T, cache *peers.Daemon, wantSecure bool, names ...string) *watcher {
	w, done := &watcher{}, make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for i := 0; ; i++ {
			select {
			case <-done:
				return
			case <-time.After(15 * time.Millisecond):
			}
			w.paused.RLock()
			reply, err := cache.Query(names[i%len(names)], dns.TypeA)
			w.paused.RUnlock()
			if w.answered.Add(1); err != nil || reply.Rcode == dns.RcodeServerFailure || wantSecure && !reply.AuthenticatedData {
				t.Errorf("the cache gave %v, %v", reply, err)
				return
			}
		}
	})
	t.Cleanup(func() {
		close(done)
		if running.Wait(); w.answered.Load() < 20 {
			t.Errorf("the cache was asked only %d times", w.answered.Load())
		}
	})
	return w
}

func TestAWarmCacheValidatesThroughEveryRollover(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const child = "child.example.com"
	s := newSite(t, `
zones:
  example.com: {file: quick.zone, dnssec: {`+quickTimers+`}}
  child.example.com: {file: quick.zone, dnssec: {algorithm: ecdsap256sha256, denial: nsec3, `+quickTimers+`}}`)
	s.write("quick.zone", quickZone)
	running := s.serve()
	w := watch(t, s.unbound("example.com", child), true, "www."+child+".", "none."+child+".", child+".")
	crash := func() {
		w.paused.Lock()
		defer w.paused.Unlock()
		running.end(syscall.SIGKILL)
		running = s.serve()
	}
	tags := func(role string) (text string) {
		for _, key := range s.zone(child).DNSSEC.Keys {
			if key.Role == role {
				text += fmt.Sprint(key.Tag, " ", key.Algorithm, ";")
			}
		}
		return text
	}
	for _, role := range []string{"zsk", "ksk"} {
		before := tags(role)
		s.must("zone", "roll", child, role)
		crash()
		s.awaitZone(child, map[string]string{"zsk": "signing with the new key", "ksk": "the new DS"}[role], false)
		crash()
		s.awaitZone(child, "", false)
		if after := tags(role); after == before || strings.Count(after, ";") != 1 {
			t.Fatalf("the %s was %s, and is %s", role, before, after)
		}
	}
	s.edit("ecdsap256sha256", "ed25519")
	s.must("apply")
	for _, stage := range []string{"signing with both", "published the new keys", "the new DS", "removed the old keys"} {
		s.awaitZone(child, stage, false)
		s.judgeExport(child)
		crash()
	}
	s.awaitZone(child, "", false)
	mustContain(t, tags("ksk")+tags("zsk"), " ed25519;")
	for _, change := range [][2]string{{"denial: nsec3,", "denial: nsec,"}, {"denial: nsec,", "denial: nsec3,"}} {
		s.edit(change[0], change[1])
		s.must("apply")
		mustContain(t, "denial: "+s.zone(child).DNSSEC.Denial+",", change[1])
		s.judgeExport(child)
		asked := w.answered.Load()
		testenv.Eventually(t, "the old proofs to leave the cache", func() error {
			reply := ask(t, s.dns, "none."+child, dns.TypeA)
			if strings.Contains(reply.String(), "\tNSEC3\t") != strings.Contains(change[1], "3") || w.answered.Load() < asked+150 {
				return errors.New(reply.String())
			}
			return nil
		})
	}
}

// registry is a parent zone that keyzone does not hold. It is another keyzone, edited by hand.
type registry struct{ *site }

func newRegistry(t *testing.T) registry {
	r := registry{newSite(t, "zones:\n  com: {file: com.zone, dnssec: {"+quickTimers+"}}")}
	r.write("com.zone", quickZone)
	r.serve()
	return r
}

func (r registry) setDS(ds string) {
	r.write("com.zone", quickZone+"example NS ns.example.net.\n"+ds)
	r.must("apply")
}

func (r registry) child(t *testing.T) (*site, *peers.Daemon) {
	s := newSite(t, "zones:\n  example.com:\n    file: quick.zone\n    parent: ["+r.dns+"]\n    dnssec: {"+quickTimers+"}")
	s.write("quick.zone", quickZone)
	s.serve()
	r.setDS(s.must("zone", "ds", "example.com"))
	return s, peers.Unbound(t, peers.Resolver{Stubs: map[string]string{"com": r.dns, "example.com": s.dns}, Anchors: []string{r.must("zone", "ds", "com")}})
}

func TestAKSKRolloverWaitsForTheRegistrar(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	parent := newRegistry(t)
	s, cache := parent.child(t)
	watch(t, cache, true, "www.example.com.", "none.example.com.")
	old := s.must("zone", "ds", "example.com")
	s.must("zone", "roll", "example.com", "ksk")
	mustContain(t, s.exits(1, "zone", "roll", "example.com", "ksk"), "already under way")
	s.awaitZone("example.com", "at the registrar", false)
	fresh := s.must("zone", "ds", "example.com")
	mustContain(t, s.must("status", "--check"), strings.TrimSpace(fresh))
	if cds := ask(t, s.dns, "example.com", dns.TypeCDS).Answer[0].(*dns.CDS); fresh == old || !strings.Contains(fresh, strings.ToLower(cds.Digest)) {
		t.Fatalf("the DS is %s, and the CDS %v", fresh, cds)
	}
	// A whole ZSK rollover takes longer than any of the KSK's waits.
	s.must("zone", "roll", "example.com", "zsk")
	testenv.Eventually(t, "the ZSK rollover to end", func() error {
		if rollovers := s.zone("example.com").DNSSEC.Rollovers; len(rollovers) != 1 {
			time.Sleep(200 * time.Millisecond)
			return fmt.Errorf("%q", rollovers)
		}
		return nil
	})
	s.awaitZone("example.com", "at the registrar", false)
	parent.setDS(fresh)
	s.awaitZone("example.com", "", false)
	s.judgeExport("example.com")
}

func TestDNSSECGoesOffOnlyAfterTheDS(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	parent := newRegistry(t)
	s, cache := parent.child(t)
	watch(t, cache, false, "www.example.com.", "none.example.com.")
	signed := s.read("keyzone.yaml")
	unsigned := strings.Replace(signed, "{"+quickTimers+"}", "false", 1)

	s.write("keyzone.yaml", unsigned)
	mustContain(t, s.exits(2, "apply"), "the parent holds a DS", "withdraw: true", "RFC 8078")
	s.write("keyzone.yaml", strings.Replace(unsigned, parent.dns, testenv.FreeAddr(t), 1))
	mustContain(t, s.exits(2, "apply"), "it is not known whether the parent holds a DS")

	s.write("keyzone.yaml", strings.Replace(signed, quickTimers, quickTimers+", withdraw: true", 1))
	s.must("apply")
	mustContain(t, ask(t, s.dns, "example.com", dns.TypeCDS).String(), "CDS\t0 0 0 00")
	parent.setDS("")
	s.awaitZone("example.com", "it is now safe", false)
	s.write("keyzone.yaml", unsigned)
	s.must("apply")
	s.awaitZone("example.com", "not signed", false)
	if export := s.must("zone", "export", "example.com"); strings.Contains(export, "RRSIG") || strings.Contains(export, "NSEC") || strings.Contains(export, "KEY") {
		t.Fatalf("DNSSEC records are left:\n%s", export)
	}

	// Turned on again, the DS is offered only once caches have only signed records.
	s.write("keyzone.yaml", signed)
	s.must("apply")
	mustContain(t, s.exits(0, "zone", "ds", "example.com"), "caches may still hold the unsigned zone")
	s.awaitZone("example.com", "", false)
	parent.setDS(s.must("zone", "ds", "example.com"))
	testenv.Eventually(t, "the zone to be secure again", func() error {
		if reply, err := cache.Query("www.example.com.", dns.TypeA); err != nil || !reply.AuthenticatedData {
			return fmt.Errorf("%v, %w", reply, err)
		}
		return nil
	})
}
