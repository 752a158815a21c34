package gateway

import (
	"bufio"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/records"
)

const (
	host         = "api.example.org"
	saipName     = "bot._saip.example.com"
	uasiName     = "bot._uasi.example.com"
	apertoidName = "bot._apertoid.example.com"
	// officeName is a SAIP agent that may send only from 192.0.2.0/24.
	officeName  = "office._saip.example.com"
	keylessName = "keyless._apertoid.example.com"
)

var (
	goodKey  = ed25519.NewKeyFromSeed(make([]byte, 32))
	otherKey = ed25519.NewKeyFromSeed([]byte(strings.Repeat("x", 32)))
	signers  = []signer{{record: saipName}, {record: apertoidName}, {record: uasiName}, {record: uasiName, format: httpproof.FormatRFC9421}}
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// zone has lax policies, and fails for names that start with down.
type zone struct{}

func (zone) LookupTXT(_ context.Context, name string) (proof.Answer, error) {
	public := must(records.FromCrypto(goodKey.Public()))
	value, found := map[string]string{
		saipName: must(records.SAIP{Key: public}.Render()), officeName: must(records.SAIP{Key: public}.Render()) + "; ip=192.0.2.0/24",
		uasiName: must(records.UASI{Key: public}.Render()), apertoidName: must(records.ApertoID{Key: public, URL: "https://example.com"}.Render()),
		keylessName: "v=APERTOID1; url=https://example.com", "_apertoid.example.com": "v=APERTOID1; p=none",
	}[name]
	switch {
	case strings.HasPrefix(name, "down."):
		return proof.Answer{}, errors.New("timed out")
	case found:
		return proof.Answer{Values: []string{value}}, nil
	}
	return proof.Answer{}, nil
}

// echo tells what arrived, with every header and trailer that a backend could take for the gateway's.
func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	var names []string
	for _, header := range []http.Header{r.Header, r.Trailer} {
		for _, name := range slices.Sorted(maps.Keys(header)) {
			if strings.Contains(strings.ToLower(name), "zone") {
				names = append(names, strings.Join(header[name], "+"))
			}
		}
	}
	fmt.Fprintf(w, "%v %s %s", names, r.RequestURI, body)
}

func backend(t *testing.T, handler http.HandlerFunc) *url.URL {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return must(url.Parse(server.URL))
}

// start gives the gateway and its address.
func start(t *testing.T, options Options) (*Gateway, string) {
	t.Helper()
	options.Listen, options.Verify.Resolver, options.Verify.Strict = "127.0.0.1:0", zone{}, true
	options.Verify.SAIP.Vendors = map[string]string{"example": "example.com"}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	g, err := Start(t.Context(), options)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { g.Shutdown(t.Context()) })
	return g, must(url.Parse(g.URL)).Host
}

type signer struct {
	record string
	format httpproof.Format
	forged bool
	fields http.Header
}

// lines gives the header lines that sign a request.
func (s signer) lines(method, target, body string) string {
	r := &http.Request{Method: method, Host: host, RequestURI: target, URL: &url.URL{}, Header: s.fields}
	key := httpproof.Key{Record: s.record, Signer: goodKey}
	if s.forged {
		key.Signer = otherKey
	}
	var lines strings.Builder
	_ = must(key.Sign(r, []byte(body), httpproof.SignOptions{Format: s.format, Fields: slices.Collect(maps.Keys(s.fields))})).Write(&lines)
	_ = s.fields.Write(&lines)
	return lines.String()
}

// named is what echo shows of the sender.
func (s signer) named(bodyProved bool) string {
	protocol := strings.Split(s.record, ".")[1][1:]
	if bodyProved && protocol != "saip" {
		return fmt.Sprintf("[proved example.com %s %s]", protocol, s.record)
	}
	return fmt.Sprintf("[example.com %s %s]", protocol, s.record)
}

func request(method, target, lines, body string) string {
	if body != "" {
		lines += fmt.Sprintf("Content-Length: %d\r\n", len(body))
	}
	return fmt.Sprintf("%s %s HTTP/1.1\r\nHost: %s\r\n%s\r\n%s", method, target, host, lines, body)
}

func (s signer) request(method, target, body string) string {
	return request(method, target, s.lines(method, target, body), body)
}

// open sends bytes as they are. The deadline only ends a hung test.
func open(t *testing.T, address, raw string) (net.Conn, *bufio.Reader) {
	t.Helper()
	conn := must(net.Dial("tcp", address))
	t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(30 * time.Second))
	must(io.WriteString(conn, raw))
	return conn, bufio.NewReader(conn)
}

func readReply(reader *bufio.Reader) (string, http.Header) {
	response, err := http.ReadResponse(reader, nil)
	if err != nil {
		return err.Error(), nil
	}
	defer response.Body.Close()
	return fmt.Sprintf("%d %s", response.StatusCode, must(io.ReadAll(response.Body))), response.Header
}

// want demands a status and the start of the reply.
func want(t *testing.T, address, raw, start string) http.Header {
	t.Helper()
	conn, reader := open(t, address, raw)
	defer conn.Close()
	got, header := readReply(reader)
	if !strings.HasPrefix(got, start) {
		t.Errorf("want %.200q, got %.200q for\n%.900s", start, got, raw)
	}
	return header
}
