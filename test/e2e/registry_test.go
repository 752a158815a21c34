package e2e

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
)

// Every record is cached for an hour, so only the log can make a gateway refuse one in a test's time.
const registrySenders = `
zones:
  example.com: {nameservers: [ns1.example.net], negative_ttl: 1}
domains:
  example.com:
    saip:
      agents:
        bot: {ttl: 3600, deliver: {dir: bot}}
        spare: {ttl: 3600}
        early: {}
        nosy: {aloi: {intent: crawl, scope: /public}}
    uasi:
      policy: {mode: report, min_trust: any, rua: "https://reports.example.com/in"}
      keys: {hooks: {ttl: 3600, labels: fixed}, api: {ttl: 3600, deliver: {dir: api}}}
    apertoid:
      policy: {mode: none}
      agents:
        assistant: {url: "https://agents.example.com/a", ttl: 3600}
`

const registryLine = "registry: {name: re.example.com}\n"

// registrySite is a site whose server.public is at url.
type registrySite struct {
	*site
	url string
}

func newRegistrySite(t *testing.T, more string) registrySite {
	address := testenv.FreeAddr(t)
	return registrySite{newSite(t, registrySenders+more+"server: {listen: [\"$DNS\"], public: \""+address+"\"}\n"), "http://" + address}
}

// receiver is a gateway that follows a registry, and answers forward-auth requests.
type receiver struct {
	*server
	url, metrics string
}

func (s registrySite) follow(flags ...string) receiver {
	s.t.Helper()
	address, metrics := testenv.FreeAddr(s.t), testenv.FreeAddr(s.t)
	return receiver{s.gateway(append([]string{
		"--listen", address, "--metrics", metrics, "--vendor", "example=example.com", "--registry", s.url, "--registry-key", strings.TrimSpace(s.must("registry", "key")),
	}, flags...)...), "http://" + address, "http://" + metrics + "/metrics"}
}

// signedGets signs ahead, since a revoked identity no longer can.
func (s *site) signedGets(name string, count int) (all []string) {
	s.t.Helper()
	s.awaitStates(name, "active", false)
	for range count {
		all = append(all, s.must("proof", "sign", name, "--method", "GET", "--url", "https://api.example.org/a"))
	}
	return all
}

// exchange gives the status and the body. lines holds headers, Host among them.
func exchange(t *testing.T, method, url, lines, body string) string {
	t.Helper()
	request, _ := http.NewRequestWithContext(t.Context(), method, url, strings.NewReader(body))
	for line := range strings.Lines(lines) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), ": ")
		request.Header.Add(name, value)
	}
	request.Host, request.Close = request.Header.Get("Host"), true
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	reply, _ := io.ReadAll(response.Body)
	return fmt.Sprintf("%d %s%s", response.StatusCode, response.Header.Get("Keyzone-Record"), reply)
}

func (r receiver) want(lines string, parts ...string) {
	r.t.Helper()
	mustContain(r.t, exchange(r.t, http.MethodGet, r.url+"/a", "Host: api.example.org\n"+lines, ""), parts...)
}

func (r receiver) awaitMetric(name string, value int) {
	r.t.Helper()
	line := fmt.Sprintf("keyzone_gateway_registry_%s{registry=\"re.example.com\"} %d\n", name, value)
	awaitPart(r.t, line, func() string { return exchange(r.t, http.MethodGet, r.metrics, "", "") })
}

// awaitPart reads a text again and again, until it holds a part.
func awaitPart(t *testing.T, part string, read func() string) (text string) {
	t.Helper()
	testenv.Eventually(t, part, func() error {
		if text = read(); !strings.Contains(text, part) {
			return errors.New(text)
		}
		return nil
	})
	return text
}

func TestARevocationOutrunsTheGatewaysCache(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newRegistrySite(t, "")
	registry := s.serve()
	mustContain(t, s.exits(2, "registry", "key"), "no registry", "hint: add `registry:")
	mustContain(t, exchange(t, http.MethodGet, s.url+"/checkpoint", "", ""), "404")
	early := s.identity("early").Keys[0].Fingerprint
	if out := s.must("revoke", "early", "--reason", "a secret reason"); strings.Contains(out, "log") {
		t.Error("there is no log yet:", out)
	}
	s.write("keyzone.yaml", s.read("keyzone.yaml")+registryLine)
	s.must("apply")

	data := t.TempDir()
	following, plainAddress := s.follow("--data-dir", data), testenv.FreeAddr(t)
	plain := receiver{server: s.gateway("--listen", plainAddress, "--vendor", "example=example.com"), url: "http://" + plainAddress}
	elsewhere := s.follow("--registry-domain", "example.org")
	following.awaitMetric("entries", 1)
	entry := strings.Fields(exchange(t, http.MethodGet, s.url+"/tile/8/data/000.p/1", "", ""))
	if len(entry) != 4 || entry[1] != "early._saip.example.com" || entry[2] != early[:32] {
		t.Fatal("the earlier revocation's entry is", entry)
	}

	signed := map[string][]string{}
	for i, name := range []string{"bot", "hooks", "assistant"} {
		signed[name] = s.signedGets(name, 3)
		for _, r := range []receiver{following, plain, elsewhere} {
			r.want(signed[name][0], "200 "+name)
		}
		mustContain(t, s.must("revoke", name), fmt.Sprintf("in the revocation log of re.example.com, as entry %d\n", i+1))
		following.awaitMetric("entries", i+2)
		elsewhere.awaitMetric("entries", i+2)
		following.want(signed[name][1], "403", "key_revoked")
		plain.want(signed[name][1], "200 "+name)
		elsewhere.want(signed[name][1], "200 "+name)
	}
	mustContain(t, s.must("revoke", "bot"), "already in the revocation log")

	// The gateway's cache holds only the old key, so the new one comes from the registry.
	s.must("reinstate", "bot")
	fresh := s.signedGets("bot", 1)[0]
	awaitPart(t, "200 bot", func() string { // that the registry had no key is kept for a moment
		return exchange(t, http.MethodGet, following.url+"/a", "Host: api.example.org\n"+fresh, "")
	})
	following.want(signed["bot"][2], "403", "key_revoked")
	following.awaitLog("trust_tier=registry-signed", 1)
	awaitPart(t, "pass: signed by bot", func() string {
		return s.run("GET /a HTTP/1.1\nHost: api.example.org\n"+fresh, "proof", "verify", "--resolver", noResolver, "--vendor", "example=example.com",
			"--registry", s.url, "--registry-key", s.must("registry", "key")).String()
	})

	spare := s.signedGets("spare", 2)
	following.want(spare[0], "200 spare")
	registry.end(syscall.SIGTERM)
	following.awaitLog("going on with DNS", 1)
	following.awaitMetric("up", 0)
	following.want(spare[1], "200 spare")
	following.want(signed["hooks"][2], "403", "key_revoked")

	following.end(syscall.SIGTERM)
	restarted := s.follow("--data-dir", data)
	restarted.awaitMetric("entries", 4)
	s.serve()
	restarted.awaitMetric("up", 1)
	s.must("revoke", "spare")
	restarted.awaitMetric("entries", 5)
	restarted.awaitMetric("alarm", 0)
}

func TestALogThatLosesEntriesIsNeverSilent(t *testing.T) {
	t.Parallel()
	for _, how := range []string{"restore", "snapshot"} {
		t.Run(how, func(t *testing.T) {
			t.Parallel()
			s := newRegistrySite(t, registryLine+"on_event: {run: [sh, -c, 'cat >> events']}\n")
			s.must("apply")
			s.must("revoke", "early")
			s.must("backup", "monday.backup")
			if err := os.CopyFS(s.path("snapshot"), os.DirFS(s.path("state"))); err != nil {
				t.Fatal(err)
			}
			registry := s.serve()
			following, lost := s.follow(), s.identity("bot").Keys[0].Fingerprint[:32]
			bot, spare := s.signedGets("bot", 2), s.signedGets("spare", 2)
			following.want(bot[0], "200 bot")
			following.want(spare[0], "200 spare")
			s.must("revoke", "bot")
			following.awaitMetric("entries", 2)

			// A state that has gone on from the backup keeps its log.
			s.must("restore", "monday.backup", "--yes")
			mustContain(t, s.must("registry", "key", "--json"), `"entries": 2`)
			registry.end(syscall.SIGTERM)
			if strings.Contains(following.output(), "alarm") {
				t.Fatal(following.output())
			}

			for _, suffix := range []string{"", "-wal", "-shm"} {
				_ = os.Remove(s.path("state/keyzone.db" + suffix))
			}
			if how == "restore" {
				mustContain(t, s.exits(0, "restore", "monday.backup", "--yes"), "the revocation log of re.example.com may lack its latest entries")
			} else {
				s.write("state/keyzone.db", s.read("snapshot/keyzone.db"))
			}
			registry = s.serve()
			following.awaitLog("has lost these keys", 1)
			mustContain(t, following.output(), "shrunk from 2 entries to 1", lost)
			following.awaitMetric("alarm", 1)
			following.want(bot[1], "403", "key_revoked")
			if how == "snapshot" {
				registry.awaitLog("has lost entries", 1)
				mustContain(t, s.exits(1, "status", "--check"), "went back in time")
				mustContain(t, s.exits(0, "recover", "--yes"), "the revocation log of re.example.com may lack")
			}
			mustContain(t, s.must("log"), "restarted log")
			awaitPart(t, "\nrestarted ", func() string { return exchange(t, http.MethodGet, s.url+"/checkpoint", "", "") })

			s.must("revoke", "spare")
			s.must("revoke", "--key", lost)
			following.awaitMetric("entries", 3)
			following.want(spare[1], "403", "key_revoked")
			s.must("status", "--check")
		})
	}
}

func TestControllersOnPostgreSQLWriteOneLog(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	url := peers.StartPostgres(t).NewSchema()
	var sites []registrySite
	var gateways []receiver
	for _, flags := range [][]string{nil, {"--no-apply"}} {
		s := newRegistrySite(t, registryLine+"state: \"${DATABASE}\"\n")
		s.env = append(s.env, "DATABASE="+url, sharedMaster)
		s.serve(flags...)
		sites, gateways = append(sites, s), append(gateways, s.follow())
	}
	names := []string{"bot", "spare", "early", "nosy", "hooks", "assistant"}
	var revokers sync.WaitGroup
	for i, name := range names {
		revokers.Go(func() {
			if result := sites[i%2].run("", "revoke", name); result.status != 0 {
				t.Error(result)
			}
		})
	}
	revokers.Wait()
	var roots []string
	for i, g := range gateways {
		g.awaitMetric("entries", len(names))
		g.awaitMetric("alarm", 0)
		roots = append(roots, strings.Split(exchange(t, http.MethodGet, sites[i].url+"/checkpoint", "", ""), "\n")[2])
	}
	if len(slices.Compact(roots)) != 1 {
		t.Error("the controllers have the roots", roots)
	}
	mustContain(t, exchange(t, http.MethodGet, sites[1].url+"/tile/8/data/000.p/6", "", ""), names...)
}
