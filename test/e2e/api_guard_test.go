package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
)

const revokeCrawler = `{"names": ["crawler._saip.example.com"]}`

func basicAuth(token string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte("operator:"+token))
}

func (s *webSite) awaitStatus(want int, token, path string) (text string) {
	s.t.Helper()
	testenv.Eventually(s.t, fmt.Sprint(path, " to answer ", want), func() error {
		var status int
		if status, text = s.send(token, path, ""); status != want {
			return fmt.Errorf("%d %s", status, text)
		}
		return nil
	})
	return text
}

func TestAPIChangesNothingWithoutAToken(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newWebSite(t, "", webZones)
	s.serve()
	token := s.newToken("admin", "--allow", "status,revoke", "--names", "*")
	for _, path := range []string{"/v1/enroll", "/v1/rotate", "/v1/revoke"} {
		s.answers(401, "", path, revokeCrawler)
	}
	s.answers(401, token+"0", "/v1/revoke", revokeCrawler)
	s.answers(401, "", "/v1/revoke", revokeCrawler, "Authorization", basicAuth(token))
	s.answers(200, "", "/", "", "Authorization", basicAuth(token))
	s.answers(200, "", "/", "", "Host", "localhost:8053")
	s.answers(403, "", "/", "", "Host", "rebound.example")
	s.answers(403, "", "/v1/status", "", "Host", "127.0.0.1.rebound.example")
	s.answers(401, "", "/", "", "X-Forwarded-For", "192.0.2.1")

	secret := token[strings.LastIndex(token, "_")+1:]
	mustLack(t, s.read("state/keyzone.db")+s.read("state/keyzone.db-wal")+s.must("token", "list", "--json")+s.must("log"), secret)
	s.must("token", "revoke", "admin")
	mustContain(t, s.answers(401, token, "/v1/revoke", revokeCrawler), "revoked")
	mustContain(t, s.awaitStatus(401, s.newToken("brief", "--allow", "status", "--names", "*", "--expires", "1s"), "/v1/status"), "expired")
	mustContain(t, s.txt("crawler._saip.example.com"), "pk=")

	for cause, args := range map[string]string{
		"already a token": "create admin --allow status --names *", "not an action": "create a --allow all --names *",
		"has no domain": "create a --allow status --names washer-*", "needs an action": "create a", "cannot name": "create A_b --allow status --names *",
		"only enroll": "create a --single-use --allow revoke --names *", "no token named": "revoke nobody",
	} {
		mustContain(t, s.exits(2, strings.Fields("token "+args)...), cause)
	}
}

func TestAPILimits(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newWebSite(t, "http_rate: 5", webZones)
	s.serve()
	token := s.newToken("admin", "--allow", "enroll,revoke", "--names", "*")
	s.answers(413, token, "/v1/revoke", `{"reason": "`+strings.Repeat("x", 1<<20)+`"}`)
	s.answers(431, token, "/v1/revoke", revokeCrawler, "X-Long", strings.Repeat("x", 32<<10))
	for cause, body := range map[string]string{
		"1000 bytes": `{"names": ["a"], "reason": "` + strings.Repeat("x", 1001) + `"}`, "1000 names": `{"names": ["a"` + strings.Repeat(`,"a"`, 1000) + `]}`,
		"16 of": `{"names": ["*"` + strings.Repeat(`,"*"`, 16) + `]}`, "60 seconds": `{"names": ["a"], "wait": 61}`,
		"more after": revokeCrawler + "{}", "names cannot be": `{"names": 1}`, "depth": strings.Repeat("[", 100_000),
	} {
		mustContain(t, s.answers(400, token, "/v1/revoke", body), cause)
	}
	mustContain(t, s.awaitStatus(429, "", "/v1/status"), "5 requests a second")
	mustContain(t, s.awaitStatus(429, "kz_admin_wrong", "/v1/status"), "bad tokens")
	s.answers(200, "", "/healthz", "")
	s.answers(200, s.newToken("urgent", "--allow", "revoke", "--names", "*"), "/v1/revoke", revokeCrawler)
}

func TestAPIOffLoopback(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newWebSite(t, "http_insecure: false", webZones)
	s.edit(s.http, strings.Replace(s.http, "127.0.0.1", "0.0.0.0", 1))
	mustContain(t, s.exits(2, "serve"), "keyzone.yaml:1:", "not a loopback address", "http_tls")
	needsToken := func(token string) {
		for _, path := range []string{"/", "/audit", "/identity?name=assistant", "/metrics", "/v1/status", "/v1/identities/assistant"} {
			mustLack(t, s.answers(401, "", path, ""), "example.com")
			s.answers(200, token, path, "", "Host", "keyzone.example")
		}
		if text := s.answers(200, "", "/healthz", "") + s.answers(200, "", "/readyz", ""); text != "ok\nok\n" {
			t.Fatalf("the health checks say %q", text)
		}
	}
	s.edit("http_insecure: false", "http_insecure: true")
	running := s.serve()
	token := s.newToken("reader", "--allow", "status", "--names", "*")
	needsToken(token)
	if status := running.end(syscall.SIGTERM); status != 0 {
		t.Fatalf("the server ended with %d", status)
	}

	s.edit("http_insecure: true", "http_tls: {cert: cert.pem, key: key.pem}")
	mustContain(t, s.exits(2, "serve"), "http_tls", "cert.pem")
	s.issueCertificate()
	s.serve()
	needsToken(token)
	s.issueCertificate()
	s.answers(200, token, "/", "")
}

// issueCertificate writes a new certificate, and has the client trust no other.
func (s *webSite) issueCertificate() {
	s.t.Helper()
	issue := exec.Command(testenv.Program(s.t, "openssl"), strings.Fields(
		"req -x509 -newkey ed25519 -nodes -keyout key.pem -out cert.pem -subj /CN=keyzone -addext subjectAltName=IP:127.0.0.1")...)
	issue.Dir = s.dir
	if output, err := issue.CombinedOutput(); err != nil {
		s.t.Fatalf("%v\n%s", err, output)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM([]byte(s.read("cert.pem")))
	s.url, s.client = "https://"+s.http, &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}}}
}

func TestAPIAddressInUse(t *testing.T) {
	t.Parallel()
	s := newWebSite(t, "", webZones)
	taken, err := net.Listen("tcp", s.http)
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	output := s.exits(1, "serve")
	mustContain(t, output, "server.http")
	mustLack(t, output, "msg=answering")
}

func TestAPIReplicaOnlyReads(t *testing.T) {
	t.Parallel()
	s := newWebSite(t, "", updateKeys+webZones)
	s.must("apply")
	token := s.newToken("admin", "--allow", "revoke", "--names", "*")
	s.serve("--replica")
	for _, path := range []string{"/", "/metrics", "/healthz", "/readyz", "/v1/status"} {
		s.answers(200, "", path, "")
	}
	mustContain(t, s.answers(403, token, "/v1/revoke", revokeCrawler), "replica")
	s.nsupdate("REFUSED", "factory", addAgent("washer-1", saipValue(1)))
	mustContain(t, s.txt("crawler._saip.example.com"), "pk=")
}
