package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

const backupDomains = `
domains:
  example.com:
    saip: {agents: {stolen: {}, kept: {ttl: 1, drain: 1s, deliver: {dir: signer}}}}
    dkim: {keys: {mail: {algorithm: ed25519}}}
`

// newBackupSite gives a site whose file holds, by hand, the key of the device d0. Its parent and resolver are on loopback, and silent.
func newBackupSite(t *testing.T, top, zoneSettings string) *site {
	s := newSite(t, fmt.Sprintf("%s\nresolver: %q\nzones:\n  example.com: {file: example.zone, parent: [%[2]q], %s}%s", top, testenv.FreeAddr(t), zoneSettings, backupDomains))
	s.write("example.zone", fmt.Sprintf("$TTL 1\n@ SOA ns.example.net. admin 7 60 60 600 1\n@ NS ns.example.net.\nwww TXT before\nbyhand._saip TXT %q\n", saipValue(0)))
	return s
}

// enrollDevices enrols the devices d<from> up to d<to-1>.
func (s *site) enrollDevices(from, to int) {
	s.t.Helper()
	var rows strings.Builder
	for n := from; n < to; n++ {
		fmt.Fprintf(&rows, "d%d,%s\n", n, paddedKey(n))
	}
	s.write("devices.csv", "name,public_key\n"+rows.String())
	s.must("enroll", "example.com", "--from", "devices.csv")
}

func (s *site) loseDatabase() {
	s.t.Helper()
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.RemoveAll(s.path("state/keyzone.db" + suffix)); err != nil {
			s.t.Fatal(err)
		}
	}
}

// wantRevocationsHold checks what revoking stolen, mail and d0 leaves at a server.
func wantRevocationsHold(t *testing.T, address string) {
	t.Helper()
	for _, name := range []string{"stolen", "d0", "byhand"} {
		if err := wantRcode(ask(t, address, name+"._saip.example.com", dns.TypeTXT), dns.RcodeNameError); err != nil {
			t.Fatal(err)
		}
	}
	if got := texts(ask(t, address, "mail._domainkey.example.com", dns.TypeTXT)); len(got) != 1 || !strings.HasSuffix(strings.TrimSuffix(got[0], ";"), "p=") {
		t.Fatalf("want DKIM's marker, got %q", got)
	}
}

func (s *site) wantSerialAbove(serial uint32) {
	s.t.Helper()
	if now := s.zone("example.com").Serial; !zone.SerialBefore(serial, now) {
		s.t.Fatalf("the serial went from %d to %d", serial, now)
	}
}

func wantSame(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %q, want %q", what, got, want)
	}
}

func TestRestoreRollsARunningStateBack(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	secondary := testenv.FreeAddr(t)
	s := newBackupSite(t, "tsig: {xfer: {secret: "+transferKey.Secret+"}}", "dnssec: {dnskey_ttl: 1, propagation_delay: 1s}, transfer: {tsig: xfer, notify: ["+secondary+"]}")
	s.serve()
	peers.Secondaries["knot"](t, peers.Secondary{Addr: secondary, Primary: s.dns, Key: transferKey, Zones: []string{"example.com"}})
	s.awaitStates("kept", "active", false)
	s.enrollDevices(0, 2)
	s.must("backup", "b")
	s.must("revoke", "--yes", "stolen", "mail", "d0", "--reason", "found in a log")
	s.must("rotate", "kept")
	s.must("zone", "roll", "example.com", "zsk")
	s.awaitStates("kept", "retired active", false)
	s.awaitZone("example.com", "signing with the new key", false)
	s.enrollDevices(2, 3)
	s.write("example.zone", strings.Replace(s.read("example.zone"), "before", "after", 1))
	s.edit("kept:", "added: {}, kept:")
	s.must("apply")
	before, key, added := s.zone("example.com"), s.txt("kept._saip.example.com"), s.identity("added").Keys[0].Fingerprint

	mustContain(t, s.exits(2, "restore", "b"), "needs --yes", "d2._saip.example.com")
	wantSame(t, "www after a refusal", s.txt("www.example.com"), "after")
	s.must("restore", "b", "--yes")
	for _, address := range []string{s.dns, secondary} {
		wantRevocationsHold(t, address)
		wantSame(t, "www", strings.Join(texts(ask(t, address, "www.example.com", dns.TypeTXT)), ""), "before")
	}
	s.wantSerialAbove(before.Serial)
	wantSame(t, "the zone's keys", fmt.Sprint(s.zone("example.com").DNSSEC.Keys), fmt.Sprint(before.DNSSEC.Keys))
	wantSame(t, "the rotated key", s.txt("kept._saip.example.com"), key)
	wantSame(t, "d1", s.txt("d1._saip.example.com"), saipValue(1))
	wantSame(t, "d2", s.txt("d2._saip.example.com"), "")
	wantSame(t, "added", s.states("added"), "draining")
	mustContain(t, s.must("log"), "found in a log", "restored")
	s.judgeExport("example.com")
	s.must("apply")
	wantSame(t, "the key of added", s.identity("added").Keys[0].State+s.identity("added").Keys[0].Fingerprint, "active"+added)
	wantRevocationsHold(t, s.dns)
}

func TestRestoreRevivesNoToken(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newBackupSite(t, "", "")
	s.must("apply")
	s.must("token", "create", "factory", "--allow", "enroll", "--names", "*._saip.example.com")
	s.must("backup", "b")
	mustContain(t, s.exits(0, "restore", "b", "--yes"), "has gone on from this backup") // though by no write at all
	s.must("token", "revoke", "factory")
	revoked := s.must("token", "list", "--json")
	s.must("restore", "b", "--yes")
	wantSame(t, "the tokens", s.must("token", "list", "--json"), revoked)
	s.loseDatabase()
	mustContain(t, s.exits(0, "restore", "b", "--yes"), "API tokens were left out (1)", "nameservers were not found")
	if listed := s.must("token", "list"); strings.Contains(listed, "factory") {
		t.Fatal(listed)
	}
	s.loseDatabase()
	s.must("restore", "b", "--yes", "--keep-tokens")
	mustContain(t, s.must("token", "list"), "factory")
}

func TestRestoreBringsADroppedZoneBackWithItsKeys(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	resolver := "resolver: " + testenv.FreeAddr(t)
	s := newSite(t, resolver+`
zones:
  example.com: {nameservers: [ns.example.net]}
  example.org: {nameservers: [ns.example.net]}
domains: {example.com: {saip: {agents: {one: {ttl: 1, drain: 1s}}}}}`)
	s.serve()
	s.awaitStates("one", "active", false)
	s.must("backup", "b")
	ds, key := s.must("zone", "ds", "example.com"), s.txt("one._saip.example.com")
	s.configure(resolver + "\nzones: {example.org: {nameservers: [ns.example.net]}}")
	s.must("apply", "--allow-deletes")
	testenv.Eventually(t, "the zone to go", func() error { return wantRcode(ask(t, s.dns, "example.com", dns.TypeSOA), dns.RcodeRefused) })
	last := uint32(time.Now().Unix()) + 100 // its serial began at the time
	s.must("restore", "b", "--yes")
	wantSame(t, "the DS", s.must("zone", "ds", "example.com"), ds)
	wantSame(t, "the key", s.txt("one._saip.example.com"), key)
	s.awaitStates("one", "active", false)
	mustContain(t, key, strings.TrimPrefix(s.delivered("state/keys/one._saip.example.com").Value, "v="))
	s.wantSerialAbove(last)
	s.judgeExport("example.com")
}

func TestRestoreOfALostStateAsksLiveDNS(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	secondary := testenv.FreeAddr(t)
	s := newBackupSite(t, "tsig: {xfer: {secret: "+transferKey.Secret+"}}", "transfer: {tsig: xfer, notify: ["+secondary+"]}")
	s.serve()
	peers.Secondaries["nsd"](t, peers.Secondary{Addr: secondary, Primary: s.dns, Key: transferKey, Zones: []string{"example.com"}})
	s.awaitStates("kept", "active", false)
	s.enrollDevices(0, 2)
	s.must("backup", "b")
	s.must("revoke", "--yes", "stolen", "mail", "d0")
	serial, key := s.zone("example.com").Serial, s.txt("kept._saip.example.com")
	s.loseDatabase()
	if err := os.RemoveAll(s.path("state/locks")); err != nil {
		t.Fatal(err)
	}

	refusal := s.exits(2, "restore", "b")
	mustContain(t, refusal, "stolen._saip", "mail._domainkey", "d0._saip", "byhand._saip", "publish 4 absent keys")
	mustContain(t, s.exits(1, "status"), "database is missing")
	s.must("restore", "b", "--revoke-absent", "--yes")
	s.wantSerialAbove(serial)
	wantRevocationsHold(t, secondary)
	wantRevocationsHold(t, s.dns)
	wantSame(t, "the key that was still there", s.txt("kept._saip.example.com"), key)
	s.must("apply")
	wantRevocationsHold(t, s.dns)
	s.judgeExport("example.com")
	testenv.Eventually(t, "the server to register in the new state", func() error {
		if said := s.must("revoke", "d1"); !strings.Contains(said, "on 2 of 2") {
			return errors.New(said)
		}
		return nil
	})
}

func TestRestoreOverAnotherStateCarriesItsRevocations(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newBackupSite(t, "", "")
	s.must("apply")
	s.enrollDevices(0, 2)
	s.must("backup", "b")
	ds := s.must("zone", "ds", "example.com")
	if err := os.Rename(s.path("state"), s.path("old")); err != nil {
		t.Fatal(err)
	}
	s.serve()
	s.enrollDevices(0, 4)
	s.must("revoke", "--yes", "stolen", "mail", "d0", "d3", "--reason", "the second trail")
	serial := s.zone("example.com").Serial
	restore := []string{"restore", "b", "--yes", "--compare-with", s.dns}
	mustContain(t, s.exits(1, restore...), "needs the master key with ID", "is not the one")
	s.write("state/master.key", s.read("old/master.key"))
	mustContain(t, s.exits(1, restore...), "has a KSK that the backup lacks", "--old-zone-keys")

	s.must(append(restore, "--old-zone-keys")...)
	wantRevocationsHold(t, s.dns)
	wantSame(t, "the DS", s.must("zone", "ds", "example.com"), ds)
	wantSame(t, "d2", s.txt("d2._saip.example.com"), "")
	wantSame(t, "d3", s.states("d3"), "revoked")
	s.wantSerialAbove(serial)
	mustContain(t, s.must("log", "--json"), "the second trail", "a batch of 2", "a batch of 4")
	if saved, _ := filepath.Glob(s.path("state/replaced-*.backup")); len(saved) != 1 {
		t.Fatalf("the replaced state is kept as %q", saved)
	}
	s.judgeExport("example.com")
}

func TestRestoreRefusesKeysThatTheParentHasLeft(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	parent := newSite(t, "zones: {com: {file: com.zone}}")
	parent.write("com.zone", "$TTL 1\n@ SOA ns.example.net. admin 7 60 60 600 1\n@ NS ns.example.net.\nexample NS ns.example.net.\n")
	parent.serve()
	s := newSite(t, fmt.Sprintf("zones: {example.com: {nameservers: [ns.example.net], parent: [%q]}}", parent.dns))
	s.must("apply")
	s.must("backup", "b")
	ds := s.must("zone", "ds", "example.com")
	parent.write("com.zone", parent.read("com.zone")+"example DS 1 15 2 "+strings.Repeat("ab", 32)+"\n")
	parent.must("apply")
	s.loseDatabase()
	mustContain(t, s.exits(1, "restore", "b", "--yes", "--compare-with", s.dns), "matches no key of the backup")
	parent.write("com.zone", parent.read("com.zone")+ds)
	parent.must("apply")
	s.must("restore", "b", "--compare-with", s.dns)
}

func TestRestoreOnAnotherMachine(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	old := newBackupSite(t, "master_key_file: secret/master", "dnssec: {identity_signature_lifetime: 2s}")
	master := strings.Repeat("the master key ", 3)
	old.write("secret/master", master)
	old.must("apply")
	id := decode[struct {
		MasterKey string `json:"master_key"`
	}](t, old.must("backup", "b", "--json")).MasterKey
	file, key := old.read("b"), old.delivered("signer")
	if info, _ := os.Stat(old.path("b")); info.Mode().Perm() != 0o600 || strings.Contains(file, "the master key") || strings.Contains(file, string(key.Private)) {
		t.Fatalf("the backup has mode %v, or holds a secret", info.Mode())
	}
	mustContain(t, old.exits(2, "backup", "secret/master"), "is not a keyzone backup")
	testenv.Eventually(t, "the backup's signatures to expire", func() error {
		if said := old.run("", "status"); !strings.Contains(said.stdout, "signatures expired") {
			time.Sleep(200 * time.Millisecond)
			return errors.New(said.String())
		}
		return nil
	})

	s := newSite(t, "")
	for _, name := range []string{"keyzone.yaml", "example.zone", "b"} {
		s.write(name, old.read(name))
	}
	if err := os.RemoveAll(old.dir); err != nil {
		t.Fatal(err)
	}
	s.write("cut", file[:len(file)-1])
	mustContain(t, s.exits(1, "restore", "cut", "--yes"), "cut short or damaged")
	mustContain(t, s.exits(1, "restore", "keyzone.yaml", "--yes"), "not a keyzone backup")
	mustContain(t, s.exits(1, "restore", "b", "--yes"), id, s.path("secret/master"))
	s.write("secret/master", master)
	mustContain(t, s.exits(2, "restore", "b", "--compare-with", s.dns), "no nameserver answered", "publish 4 absent keys")
	if _, err := os.Stat(s.path("state")); err == nil {
		t.Fatal("a refused restore has made a state")
	}
	s.write("state/keyzone.db", strings.Repeat("not a database", 1000))
	restored := time.Now()
	s.must("restore", "b", "--compare-with", s.dns, "--yes")
	for line := range strings.Lines(s.must("zone", "export", "example.com")) {
		rr, _ := dns.NewRR(line)
		if signature, ok := rr.(*dns.RRSIG); ok && !signature.ValidityPeriod(restored) {
			t.Fatalf("an expired signature is served: %s", line)
		}
	}
	if aside, _ := filepath.Glob(s.path("state/keyzone.db.damaged-*[0-9]")); len(aside) != 1 || !strings.HasPrefix(s.read("state/"+filepath.Base(aside[0])), "not a database") {
		t.Fatalf("the damaged database is kept as %q", aside)
	}
	if !bytes.Equal(s.delivered("signer").Private, key.Private) {
		t.Fatal("the signer has another key")
	}
	s.must("apply")
	s.must("backup", "again")
	if _, err := os.Stat(old.dir); err == nil || strings.Contains(s.read("again"), old.dir) {
		t.Fatal("the state still uses the old machine's folder")
	}
}

func TestRestoreSalvagesRevocationsFromADamagedDatabase(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newBackupSite(t, "", "")
	s.must("apply")
	s.enrollDevices(0, 2)
	s.must("backup", "b")
	s.must("revoke", "--yes", "stolen", "mail", "d0")
	s.write("state/keyzone.db", strings.ReplaceAll(s.read("state/keyzone.db"), `{"config":`, `["config":`))
	mustContain(t, s.exits(1, "status"), "damaged", "keyzone restore")
	mustContain(t, s.exits(2, "restore", "b", "--compare-with", s.dns), "replace the state and publish 2 absent keys")
	s.must("restore", "b", "--compare-with", s.dns, "--yes")
	s.serve()
	wantRevocationsHold(t, s.dns)
}

func TestRestoreConvergesAProvider(t *testing.T) {
	onHosts(t, []string{"cloudflare", "knot"}, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(3))
		h.must("apply")
		h.must("backup", "b")
		h.must("revoke", "a0")
		h.loseDatabase()
		h.drop("a1._saip")
		mustContain(t, h.exits(2, "restore", "b"), "a0._saip", "a1._saip", "publish 2 absent keys")
		h.put("a1._saip", 300*time.Second, saipValue(1))
		h.must("restore", "b", "--revoke-absent", "--yes")
		h.must("apply")
		h.wantValues("a0._saip")
		h.wantValues("a1._saip", saipValue(1))
		h.enrollDevices(5, 6)
		h.drop("a2._saip")
		h.must("restore", "b", "--yes")
		h.wantValues("a0._saip")
		h.wantValues("a2._saip", saipValue(2))
		h.wantValues("d5._saip")
	})
}

func TestBackupsBesideAnEnrolmentAreWhole(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newBackupSite(t, "", "")
	running := s.serve()
	done := make(chan struct{})
	go func() {
		defer close(done)
		for n := 1; n < 400; n += 100 {
			s.enrollDevices(n, n+100)
		}
	}()
	var files []string
	for writing := true; writing && len(files) < 3; {
		select {
		case <-done:
			writing = false
		default:
		}
		files = append(files, fmt.Sprint("b", len(files)))
		s.must("backup", files[len(files)-1])
	}
	<-done
	running.end(syscall.SIGTERM)
	for _, file := range files {
		s.loseDatabase()
		s.must("restore", file, "--yes", "--compare-with", s.dns)
		s.judgeExport("example.com")
	}
}
