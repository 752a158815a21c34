package e2e

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/test/peers"
)

const provingSite = drillZone + `    saip:
      vendor: {key: true, asn: [64496]}
      agents:
        plain: {}
        bound: {mac: virtual, ip: [192.0.2.0/24], aloi: {intent: crawl, scope: ["/orders*"], user_agent: bot/1}}
    uasi:
      policy: {mode: enforce}
      keys:
        ed: {rotate: 90d}
        es: {algorithm: es256}
        rs: {algorithm: rs256}
        shared: {algorithm: kdf-hmac-sha256, deliver: {dir: shared}}
    apertoid:
      policy: {mode: reject}
      agents:
        assistant: {url: "https://agents.example.com/a"}
`

// signedRequest gives a raw request that `proof sign` has signed.
func (s *site) signedRequest(name, lineEnd string, flags ...string) string {
	s.t.Helper()
	s.write("body", "one\ntwo\n")
	headers := s.must(append([]string{"proof", "sign", name, "--method", "POST", "--url", "https://api.example.org/orders?page=2", "--body", "body"}, flags...)...)
	head := "POST /orders?page=2 HTTP/1.1\nHost: api.example.org\nContent-Length: 8\n" + headers + "\n"
	return strings.ReplaceAll(head, "\n", lineEnd) + s.read("body")
}

// wantVerdict runs `proof verify`, and demands a result and the exit status that goes with it and its action.
func (s *site) wantVerdict(want proof.Result, request, resolver string, flags ...string) proof.Verdict {
	s.t.Helper()
	result := s.run(request, append([]string{"proof", "verify", "--json", "--resolver", resolver, "--vendor", "example=example.com"}, flags...)...)
	verdict := decode[proof.Verdict](s.t, result.stdout)
	if verdict.Result != want || (result.status == 0) != (want == proof.Pass && verdict.Action.Admits()) || result.status > 1 {
		s.t.Fatalf("want %s for\n%s\ngot %s", want, request, result)
	}
	return verdict
}

func TestSignedRequestsPassUntilRevoked(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, provingSite)
	s.serve()
	s.awaitStates("shared", "active", false)
	cache, secret := s.unbound("example.com").Addr, "--secret=shared/key.pem"
	for name, want := range map[string]struct{ altered, revoked proof.Result }{
		"_saip.example.com": {"sig_invalid", "no_key"}, "plain": {"sig_invalid", "no_key"}, "bound": {"sig_invalid", "no_key"},
		"ed": {"fail", "none"}, "es": {"fail", "none"}, "rs": {"fail", "none"}, "shared": {"fail", "none"},
		"assistant": {"sig_invalid", "revoked"},
	} {
		request := s.signedRequest(name, "\r\n")
		if verdict := s.wantVerdict(proof.Pass, request, cache, secret); !verdict.Proved || verdict.Security != proof.Secure || verdict.Action != proof.Accept {
			t.Errorf("%s through Unbound: %+v", name, verdict)
		}
		if verdict := s.wantVerdict(proof.Pass, s.signedRequest(name, "\n"), s.dns, secret); verdict.Security != proof.Insecure {
			t.Errorf("%s from the authoritative server: %+v", name, verdict)
		}
		s.wantVerdict(want.altered, strings.Replace(request, "page=2", "page=3", 1), cache, secret)
		if name == "shared" { // the revocation empties its folder
			s.write("secret.pem", s.read("shared/key.pem"))
			secret = "--secret=secret.pem"
		}
		s.must("revoke", name, "--yes")
		s.wantVerdict(want.revoked, request, s.dns, secret)
	}
}

func TestProofFlags(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, provingSite)
	s.serve()
	s.awaitStates("shared", "active", false)
	bound, assistant := s.signedRequest("bound", "\n"), s.signedRequest("assistant", "\n")
	s.wantVerdict(proof.Pass, bound, s.dns, "--source", "192.0.2.7")
	s.wantVerdict("source_mismatch", bound, s.dns, "--source", "198.51.100.7")
	s.wantVerdict("timestamp_invalid", bound, s.dns, "--at", "2020-01-01T00:00:00Z")
	s.wantVerdict("url_mismatch", assistant, s.dns, "--agent-url", "https://agents.example.com/b")
	s.wantVerdict(proof.Pass, strings.Replace(assistant, "Content-Length: 8\n", "", 1), s.dns)
	s.wantVerdict(proof.PermError, s.signedRequest("shared", "\n"), s.dns)

	renamed := s.signedRequest("plain", "\n", "--id", "acme.crawler.plain")
	s.wantVerdict("unknown_vendor", renamed, s.dns)
	s.wantVerdict(proof.Pass, renamed, s.dns, "--vendor", "acme=example.com")

	tagged := s.signedRequest("ed", "\n", "-H", "X-Event: paid")
	s.wantVerdict(proof.Pass, tagged, s.dns)
	s.wantVerdict("fail", strings.Replace(tagged, "paid", "void", 1), s.dns)
	// One good signature does not hide a bad one in another protocol.
	s.wantVerdict("malformed", strings.Replace(assistant, "Host:", "SAIP: x\nHost:", 1), s.dns)
	mustContain(t, s.run(bound, "proof", "verify", "--resolver", s.dns, "--vendor", "example=example.com").stdout,
		"ok  mac", "ok  aloi", "pass: signed by bound._saip.example.com")
}

func TestABogusAnswerProvesNothing(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s, other := newSite(t, provingSite), newSite(t, smallSite)
	s.serve()
	other.must("apply")
	for _, options := range [][]string{{"ede: yes"}, {"ede: no"}} {
		cache := peers.Unbound(t, peers.Resolver{
			Stubs: map[string]string{"example.com": s.dns}, Anchors: []string{other.must("zone", "ds", "example.com")}, Options: options,
		})
		for _, name := range []string{"plain", "ed", "assistant"} {
			if verdict := s.wantVerdict(proof.TempError, s.signedRequest(name, "\n"), cache.Addr); verdict.Security != proof.Bogus || verdict.Action != proof.Defer {
				t.Errorf("%s with %s: %+v", name, options, verdict)
			}
		}
	}
}

// A signer repeats its record's letter of intent, so a new letter must reach the folder.
func TestASignerLearnsOfANewLetterOfIntent(t *testing.T) {
	t.Parallel()
	s := newSite(t, drillZone+"    saip: {agents: {bot: {aloi: {intent: crawl}, deliver: {dir: bot}}}}\n")
	s.must("apply")
	folder := httpproof.Folder(s.path("bot"))
	s.edit("intent: crawl", "intent: backup")
	s.must("apply")
	if key, err := folder.Current(); err != nil || !strings.Contains(key.Value, "aloi=backup") {
		t.Fatalf("the folder has %q, %v", key.Value, err)
	}
}
