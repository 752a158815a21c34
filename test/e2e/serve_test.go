package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

const smallSite = `
zones:
  example.com: {nameservers: [ns1.example.net]}
domains:
  example.com:
    saip:
      agents: {one: {}, two: {}}
`

// exampleSite copies the examples, and gives the site of the configuration in one folder of them.
func exampleSite(t *testing.T, folder string) *site {
	t.Helper()
	s := newSite(t, "")
	if err := os.Remove(s.path("keyzone.yaml")); err != nil {
		t.Fatal(err)
	}
	entries, err := os.ReadDir(filepath.Join("../../examples/zones", folder))
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range entries {
		if text, err := os.ReadFile(filepath.Join("../../examples/zones", folder, entry.Name())); err == nil { // not a folder
			s.write(entry.Name(), string(text))
		}
	}
	s.edit("127.0.0.1:5300", s.dns)
	return s
}

func TestEveryExampleServesItsKeys(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	configs, _ := filepath.Glob("../../examples/zones/*/keyzone.yaml")
	if len(configs) < 2 {
		t.Fatal("the examples are missing")
	}
	folders := []string{"."}
	for _, config := range configs {
		folders = append(folders, filepath.Base(filepath.Dir(config)))
	}
	for _, folder := range folders {
		t.Run(folder, func(t *testing.T) {
			s := exampleSite(t, folder)
			s.must("lint", "--strict")
			running := s.serve()
			running.awaitLog("+dnssec TXT ", 1)
			s.must("status", "--check")
			status := decode[struct {
				Zones      []struct{ Name string }
				Identities []identityStatus
			}](t, s.must("status", "--json"))
			for _, id := range status.Identities {
				if key := id.Keys[0]; key.State != "active" || len(ask(t, s.dns, key.Record, dns.TypeTXT).Answer) < 2 {
					t.Errorf("%s is not active and signed: %+v", id.Name, key)
				}
			}
			mustContain(t, s.must("apply"), "no changes")
			t.Run("judged", func(t *testing.T) {
				judged := *s
				judged.t = t
				for _, z := range status.Zones {
					judged.judgeExport(z.Name)
				}
				_, line, _ := strings.Cut(running.output(), "  dig ")
				output, err := exec.Command(testenv.Program(t, "dig"), strings.Fields(strings.SplitN(line, "\n", 2)[0])...).CombinedOutput()
				if err != nil {
					t.Fatal(err)
				}
				mustContain(t, string(output), "status: NOERROR", `"v=`, "RRSIG")
			})
		})
	}
}

func TestRevocationShowsBeforeTheCommandReturns(t *testing.T) {
	t.Parallel()
	s := newSite(t, smallSite)
	s.serve()
	mustContain(t, s.txt("one._saip.example.com"), "v=saip1; pk=")
	mustContain(t, s.must("revoke", "one"), "confirmed on 1 of 1 nameservers", "caches forget the key by", "can be replayed until")
	if reply := ask(t, s.dns, "one._saip.example.com", dns.TypeTXT); reply.Rcode != dns.RcodeNameError {
		t.Fatalf("the key is still served: %v", reply)
	}
	mustContain(t, s.txt("two._saip.example.com"), "v=saip1; pk=")
}

func TestARestartSignsNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, smallSite)
	first := s.serve()
	before := s.must("zone", "export", "example.com")
	if status := first.end(syscall.SIGTERM); status != 0 {
		t.Fatalf("SIGTERM gave exit status %d", status)
	}
	s.serve().end(syscall.SIGKILL)
	// The killed server is still registered, and must not be waited for.
	mustContain(t, s.must("apply"), "no changes")
	if s.must("zone", "export", "example.com") != before {
		t.Fatal("the zone has changed")
	}
	mustContain(t, s.must("revoke", "one"), "confirmed by the commit")
}

func TestReloadKeepsTheLastGoodConfiguration(t *testing.T) {
	t.Parallel()
	s := newSite(t, strings.Replace(smallSite, "nameservers: [ns1.example.net]", "file: base.zone", 1))
	const base = "$TTL 60\n@ SOA ns1.example.net. h 1 1h 1h 1w 60\n@ NS ns1.example.net.\nwww A 192.0.2.1\n"
	s.write("base.zone", base)
	running := s.serve()
	reload := func(logged string, count int) {
		t.Helper()
		if err := running.Process.Signal(syscall.SIGHUP); err != nil {
			t.Fatal(err)
		}
		running.awaitLog(logged, count)
	}
	s.edit("two: {}", "two: {}, three: {rotat: 1d}")
	reload("the running one stays", 1)
	s.edit("{rotat: 1d}", "{}")
	s.write("base.zone", base+"www CNAME elsewhere.example.net.\n")
	reload("the running one stays", 2)
	if s.txt("three._saip.example.com") != "" || len(ask(t, s.dns, "www.example.com", dns.TypeA).Answer) != 2 {
		t.Fatal("a refused configuration took effect")
	}
	s.write("base.zone", base)
	reload("applied the configuration", 1)
	mustContain(t, s.txt("three._saip.example.com"), "v=saip1")

	// The server works from the state, so it follows another process's apply.
	s.edit("example.com: {file", "example.org: {nameservers: [ns1.example.net]}\n  example.com: {file")
	s.must("apply")
	if reply := ask(t, s.dns, "example.org", dns.TypeSOA); !reply.Authoritative {
		t.Fatalf("the new zone is not served: %v", reply)
	}
	s.edit("example.org: {nameservers: [ns1.example.net]}\n  ", "")
	s.must("apply")
	testenv.Eventually(t, "the removed zone to be refused", func() error { return wantRcode(ask(t, s.dns, "example.org", dns.TypeSOA), dns.RcodeRefused) })
}

func TestASecondServerOnOneAddressIsRefused(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, smallSite)
	s.serve()
	mustContain(t, s.exits(1, "serve"), "already serves this state")
	mustContain(t, s.exits(1, "serve", "--state", "other"), "listening on "+s.dns)
	mustContain(t, s.must("revoke", "one"), "confirmed on 1 of 1 nameservers")
}
