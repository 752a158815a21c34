package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
)

func TestRevokeExitsWithZeroOnlyOnceNoWayLeadsToTheKey(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for name, way := range map[string]struct{ owner, record, said string }{
		"alias":    {"a._saip.example.com", "CNAME a.copies.com.", "is an alias of a.copies.com"},
		"wildcard": {"*._saip.example.com", "CNAME a.copies.com.", "is an alias of a.copies.com"},
		"DNAME":    {"_saip.example.com", "DNAME copies.com.", "is an alias of a.copies.com"},
		"cut":      {"_saip.example.com", "NS child.com.", "below the delegation of _saip.example.com"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newInternet(t)
			host := w.host("host", "example.com", "")
			w.delegate("example.com", "host")
			w.declare("example.com: " + at(host))
			w.must("apply")
			stolen, copied := w.requestOf("a"), fmt.Sprintf("a TXT %q", texts(ask(t, host.Addr, "a._saip.example.com", dns.TypeTXT))[0])
			w.host("elsewhere", "copies.com", copied)
			w.host("child", "_saip.example.com", copied)
			w.delegate("copies.com", "elsewhere")
			w.must("revoke", "b")
			w.replace(host.Addr, "example.com", "a._saip.example.com")
			w.replace(host.Addr, "example.com", way.owner, way.owner+". 1 "+way.record)

			mustContain(t, w.exits(3, "revoke", "a", "--wait", "1s"), "NOT confirmed", way.said)
			w.wantPass(stolen)
			w.exits(1, "status", "--check")
			w.replace(host.Addr, "example.com", way.owner)
			w.must("revoke", "a")
			w.wantNoKey(stolen)
		})
	}
}

const servedByOwn = "{nameservers: [own.com], negative_ttl: 1, dnssec: {dnskey_ttl: 1}}"

func TestAMovingZoneIsKeptTrueAtBothHosts(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for _, hosts := range [][2]string{{"host", "own"}, {"own", "host"}} {
		t.Run(hosts[0]+" to "+hosts[1], func(t *testing.T) {
			w := newInternet(t)
			settings := map[string]string{"host": at(w.host("host", "example.com", "")), "own": servedByOwn}
			w.delegate("example.com", hosts[0])
			w.declare("example.com: " + settings[hosts[0]])
			w.must("apply")
			w.serve()
			stolen := w.requestOf("a")
			w.declare("example.com: " + settings[hosts[1]])
			w.must("apply")
			mustContain(t, w.must("status"), "moving", "the delegation still leads there")
			w.wantPass(stolen)

			w.must("revoke", "a")
			w.wantNoKey(stolen)
			w.must("rotate", "b")
			w.awaitStates("b", "retired active", true)
			w.wantPass(w.requestOf("b"))

			w.delegate("example.com", hosts[1])
			w.wantPass(w.requestOf("b"))
			w.wantNoKey(stolen)
			if hosts[0] == "host" { // a served zone's own NS records are cached for an hour
				testenv.Eventually(t, "the move to end", func() error {
					if w.must("rotate"); strings.Contains(w.must("status"), "moving") {
						return errors.New(w.must("status"))
					}
					return nil
				})
			} else {
				w.must("zone", "moved", "example.com")
			}
			if status := w.must("status"); strings.Contains(status, "moving") {
				t.Fatal(status)
			}
		})
	}
}

func TestASecondaryThatNobodyListedIsAsked(t *testing.T) {
	testenv.OnlyLong(t)
	w := newInternet(t)
	w.declare("example.com: {nameservers: [second.com, gone.com], negative_ttl: 1, transfer: {allow: [127.0.0.0/8]}}")
	w.serve()
	w.awaitStates("a", "active", false)
	stale := peers.KnotPrimary(t, peers.Primary{Addr: testenv.NameserverAddr(t), Zones: map[string]string{"example.com": w.must("zone", "export", "example.com")}})
	w.name("second", stale.Addr)
	w.delegate("example.com", "second")
	stolen := w.requestOf("a")

	mustContain(t, w.exits(3, "revoke", "a", "--wait", "2s"), "second.com", "gone.com, a nameserver of example.com, was not checked")
	w.wantPass(stolen)
	stale.Stop()
	peers.KnotSecondary(t, peers.Secondary{Addr: stale.Addr, Primary: w.dns, Zones: []string{"example.com"}}).WaitForSerial("example.com", w.zone("example.com").Serial)
	w.must("revoke", "a")
	w.wantNoKey(stolen)
}

func TestAChildIsDelegatedOnlyOnceItAnswers(t *testing.T) {
	testenv.OnlyLong(t)
	w := newInternet(t)
	host := w.host("host", "example.com", "")
	w.delegate("example.com", "host")
	w.declare("example.com: " + at(host))
	w.must("apply")
	w.declare("example.com: " + at(host) + ", _saip.example.com: " + servedByOwn)
	mustContain(t, w.exits(3, "apply", "--wait", "1s"), "not delegated")
	w.wantPass(w.requestOf("a"))

	stolen := w.requestOf("b")
	w.run("", "revoke", "b", "--wait", "1s")
	w.wantNoKey(stolen)

	w.serve()
	testenv.Eventually(t, "the delegation", func() error {
		if w.run("", "rotate", "--wait", "1s"); ask(t, host.Addr, "a._saip.example.com", dns.TypeTXT).Authoritative {
			return errors.New("the parent still answers")
		}
		return nil
	})
	w.wantPass(w.requestOf("a"))
	w.wantNoKey(stolen)
}

func TestARevocationRightAfterARestoreAsksTheServer(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newBackupSite(t, "", "")
	s.serve()
	s.enrollDevices(1, 4)
	s.must("backup", "all.kzb")
	for _, device := range []string{"d1", "d2", "d3"} {
		s.must("restore", "all.kzb", "--yes")
		mustContain(t, s.must("revoke", device), "confirmed on 1 of 1 nameservers")
		wantSame(t, device, s.txt(device+"._saip.example.com"), "")
	}
}
