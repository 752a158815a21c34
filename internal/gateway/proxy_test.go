package gateway

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/proof/httpproof"
)

const forgeries = "Keyzone-Domain: a\r\nkeyzone-record: b\r\nKEYZONE_PROTOCOL: c\r\nKeyzone.Domain: d\r\nKeyzoneDomain: e\r\nKeyzone-Body: proved\r\n_Keyzone~Admin: f\r\n"

func TestEachProtocolIsProvedOnce(t *testing.T) {
	_, address := start(t, Options{Upstream: backend(t, echo)})
	for _, s := range signers {
		for _, target := range []string{"/", "/a%2Fb|c/../é?x=1;y=%zz", "//a?"} {
			if s.format != "" {
				target = strings.ReplaceAll(target, "é", "e") // RFC 9421 covers only ASCII
			}
			raw := request("POST", target, forgeries+"Connection: Keyzone-Domain\r\n"+s.lines("POST", target, "ping"), "ping")
			want(t, address, raw, "200 "+s.named(true)+" "+target+" ping")
			want(t, address, raw, "403")
		}
		// The domain's policy would let each of these through.
		want(t, address, signer{record: s.record, format: s.format, forged: true}.request("GET", "/", ""), "403")
		want(t, address, signer{record: "gone" + s.record[3:], format: s.format}.request("GET", "/", ""), "403")
		want(t, address, signer{record: "down" + s.record[3:], format: s.format}.request("GET", "/", ""), "503")
	}
}

func TestWhatProvesNothingNamesNobody(t *testing.T) {
	upstream := backend(t, echo)
	_, lax := start(t, Options{Upstream: upstream})
	_, strict := start(t, Options{Upstream: upstream, Verify: httpproof.Options{Require: true}})
	_, logging := start(t, Options{Upstream: upstream, Verify: httpproof.Options{Require: true, LogOnly: true}})
	for _, raw := range []string{
		request("GET", "/", forgeries, ""),
		request("GET", "/", "Signature-Input: a=(\"date\");tag=\"other\"\r\nSignature: keyId=\"older form\"\r\n", ""),
		request("POST", "/", "Transfer-Encoding: chunked\r\nTrailer: Keyzone-Domain\r\n", "") + "1\r\na\r\n0\r\nKeyzone-Domain: a\r\n\r\n",
		signer{record: keylessName, forged: true}.request("GET", "/", ""),
	} {
		want(t, lax, raw, "200 [] /")
		want(t, strict, raw, "403")
		want(t, logging, raw, "200 [] /")
	}
	want(t, logging, signer{record: uasiName, forged: true}.request("GET", "/", ""), "200 [] /")
	want(t, logging, signers[0].request("GET", "/", ""), "200 "+signers[0].named(true))
}

func TestASignedHeaderCannotBeTakenAwayAfterwards(t *testing.T) {
	_, address := start(t, Options{Upstream: backend(t, echo)})
	s := signer{record: uasiName, fields: http.Header{"X-Dry-Run": {"1"}}}
	want(t, address, request("GET", "/", "Connection: x-dry-run\r\n"+s.lines("GET", "/", ""), ""), "403")
	want(t, address, s.request("GET", "/", ""), "200 "+s.named(true))
}

func TestOnlyAListedProxySaysWhereARequestIsFrom(t *testing.T) {
	upstream := backend(t, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, r.Host, r.Header["X-Forwarded-For"], r.Header["X-Forwarded-Proto"], r.Header["X_forwarded_for"], r.Header["X-Real-Ip"])
	})
	_, direct := start(t, Options{Upstream: upstream})
	_, behind := start(t, Options{Upstream: upstream, Proxies: []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8")}})
	from := func(chain string) string {
		return request("GET", "/", "X-Forwarded-Proto: https\r\nX-Forwarded-For: "+chain+"\r\n"+signer{record: officeName}.lines("GET", "/", ""), "")
	}
	want(t, direct, from("192.0.2.1"), "403")
	want(t, direct, request("GET", "/", "X-Forwarded-For: a\r\nX_Forwarded_For: b\r\nX-Real-IP: c\r\nX-Forwarded-Proto: https\r\n", ""), "200 "+host+"[127.0.0.1] [http] [] []")
	want(t, behind, from("192.0.2.1, 127.0.0.9"), "200 "+host+"[192.0.2.1, 127.0.0.9, 127.0.0.1] [https]")
	want(t, behind, from("192.0.2.1, 198.51.100.1"), "403")
	want(t, behind, from("192.0.2.1, unknown"), "403")
}

func TestBodiesAreBounded(t *testing.T) {
	const limit = 4 * freeBytes
	g, address := start(t, Options{Upstream: backend(t, echo), Verify: httpproof.Options{MaxBody: limit}})
	s, full := signers[2], strings.Repeat("x", limit)
	want(t, address, s.request("PUT", "/", full), "200 "+s.named(true)+" / "+full)
	want(t, address, signers[0].request("PUT", "/", full+full), "200 "+signers[0].named(true)+" / "+full+full)
	// Neither body is ever finished, so the reply cannot have waited for it.
	want(t, address, request("PUT", "/", s.lines("PUT", "/", "")+fmt.Sprintf("Content-Length: %d\r\n", limit+1), ""), "413")
	want(t, address, request("PUT", "/", s.lines("PUT", "/", "")+"Transfer-Encoding: chunked\r\n", "")+fmt.Sprintf("%x\r\n%sx\r\n", limit+1, full), "413")

	g.bodies.held.Add(g.bodies.limit)
	want(t, address, s.request("PUT", "/", "small"), "200")
	want(t, address, request("PUT", "/", s.lines("PUT", "/", "")+fmt.Sprintf("Content-Length: %d\r\n", limit), "")+full[:freeBytes+1], "503")
	testenv.Eventually(t, "the bodies to be released", func() error {
		if held := g.bodies.held.Load() - g.bodies.limit; held != 0 {
			return fmt.Errorf("%d bytes are held", held)
		}
		return nil
	})
}

func TestAStreamFlowsBothWays(t *testing.T) {
	_, address := start(t, Options{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		controller, word := http.NewResponseController(w), make([]byte, 4)
		_ = controller.EnableFullDuplex()
		for _, err := io.ReadFull(r.Body, word); err == nil; _, err = io.ReadFull(r.Body, word) {
			_, _ = w.Write(word)
			_ = controller.Flush()
		}
	})})
	conn, reader := open(t, address, request("POST", "/", signers[0].lines("POST", "/", "")+"Transfer-Encoding: chunked\r\n", "")+"4\r\nping\r\n")
	response, err := http.ReadResponse(reader, nil)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	for _, step := range [][2]string{{"ping", "4\r\npong\r\n"}, {"pong", "0\r\n\r\n"}} {
		if got := must(io.ReadAll(io.LimitReader(response.Body, 4))); string(got) != step[0] {
			t.Fatalf("%q", got)
		}
		must(io.WriteString(conn, step[1]))
	}
}

func TestOnlyAWebSocketIsUpgraded(t *testing.T) {
	g, address := start(t, Options{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" {
			return
		}
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprintf(conn, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: %s\r\nX-Sender: %s\r\n\r\n", r.Header.Get("Upgrade"), r.Header.Get(recordHeader))
		_, _ = io.Copy(conn, buffered)
	})})
	want(t, address, request("GET", "/", "Connection: Upgrade\r\nUpgrade: h2c\r\n", ""), "200")
	want(t, address, request("CONNECT", host+":443", "", ""), "405")
	conn, reader := open(t, address, request("GET", "/", "Connection: keep-alive, Upgrade\r\nUpgrade: WebSocket\r\n"+signers[3].lines("GET", "/", ""), ""))
	if got, header := readReply(reader); got != "101 " || header.Get("X-Sender") != uasiName {
		t.Fatal(got, header)
	}
	must(io.WriteString(conn, "frame\n"))
	if line := must(reader.ReadString('\n')); line != "frame\n" {
		t.Errorf("%q", line)
	}
	g.Shutdown(t.Context())
	if _, err := reader.ReadByte(); !errors.Is(err, io.EOF) {
		t.Errorf("after the shutdown: %v", err)
	}
}

func TestShutdownLetsARequestFinish(t *testing.T) {
	arrived, release := make(chan struct{}), make(chan struct{})
	g, address := start(t, Options{Upstream: backend(t, func(w http.ResponseWriter, r *http.Request) {
		close(arrived)
		<-release
		echo(w, r)
	})})
	_, reader := open(t, address, request("GET", "/slow", "", ""))
	<-arrived
	go g.Shutdown(context.Background())
	testenv.Eventually(t, "the listener to close", func() error {
		conn, err := net.Dial("tcp", address)
		if err == nil {
			return errors.Join(conn.Close(), errors.New("it still accepts"))
		}
		return nil //nolint:nilerr // the refusal is what is awaited
	})
	close(release)
	if got, _ := readReply(reader); got != "200 [] /slow " {
		t.Error(got)
	}
}

func TestVerdictsAreLoggedAndCounted(t *testing.T) {
	log := must(os.Create(filepath.Join(t.TempDir(), "log")))
	defer log.Close()
	g, address := start(t, Options{Upstream: backend(t, echo), Metrics: "127.0.0.1:0", Logger: slog.New(slog.NewJSONHandler(log, nil))})
	raw := signers[2].request("GET", "/a?token=secret", "")
	want(t, address, raw, "200")
	want(t, address, raw, "403")
	want(t, address, request("GET", "/", "", ""), "200")

	var got []string
	for line := range bytes.Lines(must(os.ReadFile(log.Name()))) {
		var entry struct {
			Status              int
			Record, Cause, Path string
		}
		if err := json.Unmarshal(line, &entry); err != nil || bytes.Contains(line, []byte("secret")) {
			t.Errorf("%s: %v", line, err)
		}
		got = append(got, fmt.Sprint(entry))
	}
	if want := "{200 " + uasiName + "  /a}{403 " + uasiName + " replay_detected /a}{200  unsigned /}"; strings.Join(got, "") != want {
		t.Error(got)
	}

	_, reader := open(t, must(url.Parse(g.MetricsURL)).Host, request("GET", "/metrics", "", ""))
	text, _ := readReply(reader)
	text = strings.TrimPrefix(text, "200 ")
	for _, sample := range []string{
		`requests_total{status="200"} 2`, `requests_total{status="403"} 1`, "nonces 1",
		`verdicts_total{cause="replay_detected",protocol="uasi",result="fail",trust_tier="dns-unsigned"} 1`,
	} {
		if !strings.Contains(text, "\nkeyzone_gateway_"+sample+"\n") {
			t.Errorf("no %s in\n%s", sample, text)
		}
	}
	t.Run("promtool", func(t *testing.T) {
		check := exec.Command(testenv.Program(t, "promtool"), "check", "metrics")
		check.Stdin = strings.NewReader(text)
		if output, err := check.CombinedOutput(); err != nil {
			t.Errorf("%v: %s", err, output)
		}
	})
}
