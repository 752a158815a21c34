package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

const deviceKey = "xKneluCP0mVYeeR2O79DIVpP_i0WphFcpGqnRwCh2ek"

func TestAFleetMovesToAZoneOfItsOwnAndBack(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const child = "  _saip.example.com: {file: quick.zone, dnssec: {" + quickTimers + "}}\n"
	s := newSite(t, "zones:\n  example.com: {file: quick.zone}\ndomains:\n  example.com: {saip: {vendor: {}, agents: {one: {}, two: {}}}}")
	s.write("quick.zone", quickZone)
	s.write("fleet.csv", "name,public_key\ndevice,"+deviceKey+"\n")
	s.serve()
	s.must("enroll", "example.com", "--from", "fleet.csv")
	served := func() string {
		return s.txt("_saip.example.com") + s.txt("one._saip.example.com") + s.txt("device._saip.example.com")
	}
	before := served()
	if strings.Count(before, "v=saip1") != 3 {
		t.Fatalf("served: %s", before)
	}

	s.edit("zones:\n", "zones:\n"+child)
	s.must("apply")
	parent := s.must("zone", "export", "example.com")
	if mustContain(t, parent, "_saip.example.com.\t2\tIN\tDS\t"); strings.Contains(parent, "v=saip1") || served() != before {
		t.Fatalf("served: %s\nthe parent holds:\n%s", served(), parent)
	}
	s.must("status", "--check")

	// Resolvers may still follow the delegation, so a revocation has to reach both zones.
	s.edit(child, "")
	s.must("apply")
	s.must("revoke", "two")
	if served() != before || s.txt("two._saip.example.com") != "" {
		t.Fatalf("served: %s", served())
	}
	testenv.Eventually(t, "the child zone to be dropped", func() error {
		if soa := ask(t, s.dns, "_saip.example.com", dns.TypeSOA); len(soa.Answer) > 0 {
			return errors.New(soa.String())
		}
		return nil
	})
	if served() != before || s.txt("two._saip.example.com") != "" {
		t.Fatalf("served: %s", served())
	}
	s.must("status", "--check")
	s.judgeExport("example.com")
}

func TestARemovedZoneIsServedUntilItsIdentitiesHaveDrained(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const other = "zones:\n  example.org: {nameservers: [ns1.example.net]}\n"
	s := newSite(t, strings.Replace(quickSite, "zones:\n", other, 1)+"    saip: {agents: {a: {ttl: 1, drain: 3}}}")
	s.serve()
	s.configure(other)
	removed := time.Now()
	s.must("apply")
	testenv.Eventually(t, "the zone to be dropped", func() error {
		reply := ask(t, s.dns, "a._saip.example.com", dns.TypeTXT)
		if len(reply.Answer) == 0 && time.Since(removed) < 4*time.Second {
			t.Fatalf("the key left after %v", time.Since(removed))
		}
		return wantRcode(reply, dns.RcodeRefused)
	})
	s.must("status", "--check")
}

func TestZonesOfAnyLegalName(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	longest := strings.Repeat(strings.Repeat("x", 62)+".", 4)[:251] + ".y"
	names := []string{".", "0/25.2.0.192.in-addr.arpa", `a\.b.example`, "*.example", "123", "_x", longest}
	config := "zones:\n"
	for _, name := range names {
		config += fmt.Sprintf("  '%s': {nameservers: [ns1.example.net]}\n", name)
	}
	for i := range 300 {
		config += fmt.Sprintf("  z%d.test: {nameservers: [ns1.example.net]}\n", i)
	}
	s := newSite(t, config)
	s.serve()
	for _, name := range append(names, "z299.test") {
		if reply := ask(t, s.dns, name, dns.TypeSOA); !reply.Authoritative || len(reply.Answer) != 2 {
			t.Errorf("%s: %v", name, reply)
		}
		s.write("export.zone", s.must("zone", "export", name))
		s.must("lint", "export.zone", "--origin", name, "--disable", "missing-glue,wildcard-ns")
	}
	mustContain(t, s.must("apply"), "no changes")
}

func TestACopyOfAFolderLeavesTheOriginalsKeys(t *testing.T) {
	t.Parallel()
	original, copied := newSite(t, quickSite+"    saip: {agents: {a: {deliver: {dir: a}}}}"), newSite(t, "")
	original.must("apply")
	for _, name := range []string{"keyzone.yaml", "state/keyzone.db", "state/master.key"} {
		copied.write(name, original.read(name))
	}
	copied.must("apply")
	if string(copied.delivered("a").Private) != string(original.delivered("a").Private) {
		t.Fatal("the copy has another key")
	}
}

func TestADatedLabelGoesRoundAHandWrittenRecord(t *testing.T) {
	t.Parallel()
	s := newSite(t, "zones:\n  example.com: {file: quick.zone}\ndomains:\n  example.com: {uasi: {keys: {a: {labels: dated}}}}")
	s.write("quick.zone", quickZone)
	s.must("apply")
	first := strings.TrimSuffix(s.identity("a").Keys[0].Record, "._uasi.example.com")
	s.write("quick.zone", quickZone+first+"-2._uasi CNAME elsewhere.example.net.\n")
	s.must("apply")
	s.must("rotate", "a")
	if keys := s.identity("a").Keys; len(keys) != 2 || strings.HasPrefix(keys[1].Record, first+"-2.") {
		t.Fatalf("the keys are %+v", keys)
	}
}
