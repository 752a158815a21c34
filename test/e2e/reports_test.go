package e2e

import (
	"encoding/pem"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
)

func (s *site) awaitText(name, part string) string {
	s.t.Helper()
	return awaitPart(s.t, part, func() string {
		content, _ := os.ReadFile(s.path(name)) // it may be yet to come
		return string(content)
	})
}

func TestAnAgentThatBreaksItsLetterIsReportedAndNotRevoked(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newRegistrySite(t, registryLine+"resolver: $DNS\non_event: {run: [sh, -c, 'cat >> events']}\n")
	s.serve()
	s.awaitStates("api", "active", false)
	s.awaitText("api/key.json", "api._uasi")
	gateway := s.follow("--report-key", s.path("api"))
	for i, lines := range s.signedGets("nosy", 12) {
		if strings.Contains(gateway.output(), "reported a violation") && i < 11 {
			t.Fatal("reported after", i)
		}
		gateway.want(lines)
	}
	gateway.awaitLog("reported a violation", 1)
	gateway.awaitLog("violations=scope-exceeded score=11", 2)
	mustContain(t, s.awaitText("events", `"event":"violation"`), `"actor":"api._uasi.example.com"`, `"names":["nosy._saip.example.com"]`, "scope-exceeded")
	mustContain(t, strings.Join(strings.Fields(s.must("reports", "example.com")), " "), "nosy._saip.example.com scope-exceeded 1 ", "api._uasi.example.com /public /a")
	if s.identity("nosy").Revoked {
		t.Error("a report has revoked the agent")
	}
}

func TestReportsGoFromAGatewayToTheirOwner(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const org = "<b>Receiver</b>\x1b[2J"
	s, page := newRegistrySite(t, registryLine), testenv.FreeAddr(t)
	public, _ := url.Parse(s.url)
	front := httptest.NewTLSServer(httputil.NewSingleHostReverseProxy(public))
	defer front.Close()
	s.write("authority.pem", string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: front.Certificate().Raw})))
	s.env = append(s.env, "SSL_CERT_FILE="+s.path("authority.pem"))
	s.edit("https://reports.example.com/in", front.URL+"/uasi-reports,mailto:uasi@example.com")
	s.edit("public:", fmt.Sprintf("http: %q, public:", page))
	s.serve()
	s.write("sendmail", "#!/bin/sh\ncat > "+s.path("letter")+"\n")
	silent := s.follow()
	gateway := s.follow("--uasi-reports", org, "--report-from", "post@example.org", "--report-sendmail", s.path("sendmail")+" -t", "--report-outside", "127.0.0.1", "--fetch-private", "127.0.0.1")
	signed := s.signedGets("hooks", 2)
	silent.want(signed[0], "200")
	gateway.want(signed[0], "200")
	gateway.want(signed[0], "replay_detected")
	s.must("revoke", "hooks")
	gateway.awaitMetric("entries", 1)
	gateway.want(signed[1], "key_revoked")
	silent.end(syscall.SIGTERM)
	mustContain(t, s.must("reports"), "no report")
	gateway.end(syscall.SIGTERM)

	text := s.must("reports")
	mustContain(t, strings.Join(strings.Fields(text), " "), "on 3 messages, of which 33.33% passed", `<b>Receiver</b>\x1b[2J`, "post@example.org",
		"1 http hooks revoked replay_detected it came twice", "hooks._uasi.example.com", "still in use: 1 failed", "Safe to enforce: no")
	mustContain(t, s.run(s.read("letter"), "reports", "import", "-").String(), "exit status 0", "stored before")
	s.write("broken.json", "{")
	mustContain(t, s.exits(2, "reports", "import", "broken.json", "letter"), "broken.json: not a UASI report", "stored before")
	for _, path := range []string{"/", "/reports?domain=example.com"} {
		html := exchange(t, http.MethodGet, "http://"+page+path, "", "")
		if mustContain(t, html, "200 ", "&lt;b&gt;Receiver", "key_revoked"); strings.Contains(html, "<b>Receiver") || strings.Contains(text, "\x1b") {
			t.Error("a stranger's text has not stayed text at", path)
		}
	}
}
