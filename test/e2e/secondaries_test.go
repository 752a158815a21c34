package e2e

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

var transferKey = peers.Key{Name: "xfer", Secret: "c2Vjb25kYXJpZXMtZm9sbG93LXRoaXMtcHJpbWFyeSE="}

// withLowerNames gives the lines of peers.Transfer as Knot and NSD keep them, with the names in record data in lower case.
func withLowerNames(lines []string) (lowered []string) {
	for _, line := range lines {
		fields := strings.Split(line, "\t")
		rdata, _ := hex.DecodeString(fields[4]) // Transfer wrote it
		fields[4] = hex.EncodeToString(zone.CanonicalData(dns.StringToType[fields[3]], rdata))
		lowered = append(lowered, strings.Join(fields, "\t"))
	}
	slices.Sort(lowered)
	return lowered
}

func TestKnotNSDAndBINDFollowAndConfirm(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	addresses := map[string]string{"knot": testenv.FreeAddr(t), "nsd": testenv.FreeAddr(t), "bind": testenv.FreeAddr(t)}
	s := newSite(t, fmt.Sprintf(`
tsig: {xfer: {secret: "${XFER}"}}
zones:
  example.com:
    file: long.zone
    dnssec: {signature_lifetime: 14d}
    transfer: {tsig: xfer, notify: [%s, %s, %s]}
domains:
  example.com: {saip: {agents: {one: {}, two: {}, three: {}}}}`, addresses["knot"], addresses["nsd"], addresses["bind"]))
	s.env = append(s.env, "XFER="+transferKey.Secret)
	long := richZone
	for i := range 2000 {
		long += fmt.Sprintf("t%d TXT %q %q %q\n", i, strings.Repeat("a", 255), strings.Repeat("b", 255), strings.Repeat("c", i%255))
	}
	s.write("long.zone", long)
	running := s.serve()
	if state := s.states("one"); state != "pending" {
		t.Fatalf("no secondary has the key, yet it is %s", state)
	}
	secondaries := map[string]*peers.Daemon{}
	for name, start := range peers.Secondaries {
		secondaries[name] = start(t, peers.Secondary{Addr: addresses[name], Primary: s.dns, Key: transferKey, Zones: []string{"example.com"}})
	}
	s.awaitStates("one", "active", false)
	if _, err := peers.Transfer(s.dns, "example.com", peers.Key{}); err == nil {
		t.Fatal("the zone was given out without the key")
	}
	allIdentical := func() {
		t.Helper()
		want, err := peers.Transfer(s.dns, "example.com", transferKey)
		for name, secondary := range secondaries {
			want := want
			if name != "bind" {
				want = withLowerNames(want)
			}
			if got, gotErr := peers.Transfer(secondary.Addr, "example.com", peers.Key{}); errors.Join(err, gotErr) != nil || !slices.Equal(got, want) {
				t.Fatalf("%s has %d records, and keyzone %d: %v", name, len(got), len(want), errors.Join(err, gotErr))
			}
		}
	}
	mustContain(t, s.must("revoke", "one"), "confirmed on 4 of 4 nameservers")
	for name, secondary := range secondaries {
		if err := wantRcode(ask(t, secondary.Addr, "one._saip.example.com", dns.TypeTXT), dns.RcodeNameError); err != nil {
			t.Fatalf("%s: %v", name, err)
		}
	}
	mustContain(t, secondaries["knot"].Log(), "IXFR, incoming")
	allIdentical()

	running.end(syscall.SIGKILL)
	s.serve()
	s.write("long.zone", strings.Replace(long, "t7 TXT", "t7.new TXT", 1))
	s.edit("14d", "7d") // every signature is made anew
	s.must("apply", "--wait", "80s")
	allIdentical()

	// A secondary that is down is named, and the revocation completes by itself when it is back.
	secondaries["nsd"].Stop()
	mustContain(t, s.exits(3, "revoke", "two", "--wait", "2s"), "NOT confirmed on", addresses["nsd"]+": no answer", "every later run keeps trying")
	mustContain(t, s.exits(1, "status", "--check"), "a revocation is unconfirmed")
	secondaries["nsd"].Start()
	testenv.Eventually(t, "the revocation to be confirmed", func() error {
		if result := s.run("", "status", "--check"); result.status != 0 {
			return errors.New(result.String())
		}
		return nil
	})
	allIdentical()
}

func TestSecondariesPickUpNewZonesFromTheCatalog(t *testing.T) {
	t.Parallel()
	address := testenv.FreeAddr(t)
	transfer := "transfer: {tsig: xfer, notify: [" + address + "]}"
	s := newSite(t, fmt.Sprintf("tsig: {xfer: {secret: %q}}\ncatalog: {zone: catalog.invalid, %[2]s}\nzones:\n  a.example: {nameservers: [ns.example.net], %[2]s}\n", transferKey.Secret, transfer))
	s.serve()
	knot := peers.KnotSecondary(t, peers.Secondary{Addr: address, Primary: s.dns, Key: transferKey, Catalog: "catalog.invalid"})
	s.edit("zones:\n", "zones:\n  b.example: {nameservers: [ns.example.net], "+transfer+"}\n")
	s.must("apply", "--wait", "80s")
	for _, origin := range []string{"a.example", "b.example"} {
		if serial, err := knot.Serial(origin); err != nil || serial != s.zone(origin).Serial {
			t.Fatalf("%s: %d, %v", origin, serial, err)
		}
	}
}
