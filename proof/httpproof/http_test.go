package httpproof_test

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

const (
	saipName     = "bot._saip.example.com"
	uasiName     = "bot._uasi.example.com"
	apertoidName = "bot._apertoid.example.com"
)

// receiver replies with the identity and the body, or redirects to the query's "to".
func receiver(t *testing.T, options httpproof.Options) (*World, string) {
	w, public := New(), Public(Key(1))
	w.Set(saipName, Must(records.SAIP{Key: public}.Render()))
	w.Set(uasiName, Must(records.UASI{Key: public}.Render()))
	w.Set(apertoidName, Must(records.ApertoID{Key: public, URL: "https://example.com"}.Render()))
	w.Set("_apertoid.example.com", "v=APERTOID1; p=warn")
	options.Resolver, options.SAIP.Vendors = w, map[string]string{"example": "example.com"}
	server := httptest.NewServer(Must(httpproof.NewVerifier(options)).Middleware(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if to := r.URL.Query().Get("to"); to != "" {
			http.Redirect(w, r, to, http.StatusTemporaryRedirect)
			return
		}
		who, _ := httpproof.Identity(r.Context())
		fmt.Fprintf(w, "%d [%s] %s", len(httpproof.OutcomeOf(r.Context()).Verdicts), who.Record, Must(io.ReadAll(r.Body)))
	})))
	t.Cleanup(server.Close)
	return w, server.URL
}

func as(name string, key byte) *httpproof.Transport {
	return &httpproof.Transport{Keys: httpproof.Key{Record: name, Signer: Key(key)}}
}

// wantReply posts a body, and demands a status and the start of the reply.
func wantReply(t *testing.T, transport http.RoundTripper, url string, body io.Reader, want string) http.Header {
	t.Helper()
	request := Must(http.NewRequest(http.MethodPost, url, body))
	original := request.Body
	response, err := (&http.Client{Transport: transport}).Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	if got := fmt.Sprintf("%d %s", response.StatusCode, Must(io.ReadAll(response.Body))); !strings.HasPrefix(got, want) {
		t.Errorf("want %q, got %q", want, got)
	}
	if len(request.Header) > 0 || request.Body != original {
		t.Error("the caller's request has changed")
	}
	return response.Header
}

func stream(text string) io.Reader { return io.MultiReader(strings.NewReader(text)) }

func TestBodiesAndTargetsArriveAsSigned(t *testing.T) {
	_, base := receiver(t, httpproof.Options{Require: true})
	for _, name := range []string{saipName, uasiName, apertoidName} {
		for _, target := range []string{"", "/a%2Fb/é?q=%20+;x#fragment", "//a/../b?"} {
			wantReply(t, as(name, 1), base+target, nil, "200 1 ["+name+"] ")
			wantReply(t, as(name, 1), base+target, strings.NewReader("ping"), "200 1 ["+name+"] ping")
			wantReply(t, as(name, 1), base+target, stream("ping"), "200 1 ["+name+"] ping")
		}
	}
}

func TestNoSignatureLeavesTheOrigin(t *testing.T) {
	_, home := receiver(t, httpproof.Options{})
	_, away := receiver(t, httpproof.Options{})
	via := func(from, to string) string { return from + "/?to=" + url.QueryEscape(to) }
	for _, name := range []string{saipName, uasiName, apertoidName} {
		wantReply(t, as(name, 1), via(home, via(home, home)), strings.NewReader("ping"), "200 1 ["+name+"] ping")
		wantReply(t, as(name, 1), via(home, away), strings.NewReader("ping"), "200 0 [] ping")
		wantReply(t, as(name, 1), via(home, via(away, away)), nil, "200 0 []")
		wantReply(t, as(name, 1), via(home, via(away, via(home, home))), nil, "200 0 []")
	}
}

type closeRecorder struct {
	io.Reader
	closed bool
}

func (c *closeRecorder) Close() error {
	c.closed = true
	return nil
}

func TestWhatTheTransportRefuses(t *testing.T) {
	for want, c := range map[string]struct {
		url       string
		transport httpproof.Transport
	}{
		"without TLS":        {"http://api.example/", *as(saipName, 1)},
		"too large":          {"https://api.example/", httpproof.Transport{Keys: as(uasiName, 1).Keys, MaxBody: 3}},
		"DKIM":               {"https://api.example/", *as("s._domainkey.example.com", 1)},
		"must end in .bot":   {"https://api.example/", httpproof.Transport{Keys: as(saipName, 1).Keys, SignOptions: httpproof.SignOptions{ID: "a.b"}}},
		"has been delivered": {"https://api.example/", httpproof.Transport{Keys: httpproof.Folder(t.TempDir())}},
	} {
		body := &closeRecorder{Reader: stream("ping")}
		c.transport.Base = http.NewFileTransport(http.Dir(t.TempDir())) // nothing is sent, whatever happens
		response, err := c.transport.RoundTrip(Must(http.NewRequest(http.MethodPost, c.url, body)))
		if err == nil {
			_ = response.Body.Close()
		}
		if err == nil || !strings.Contains(err.Error(), want) || !body.closed {
			t.Errorf("want %q and a closed body, got %v", want, err)
		}
	}
}

func TestTheFolderIsFollowed(t *testing.T) {
	w, base := receiver(t, httpproof.Options{Require: true})
	w.Set("next._uasi.example.com", Must(records.UASI{Key: Public(Key(2))}.Render()))
	dir := t.TempDir()
	transport := &httpproof.Transport{Keys: httpproof.Folder(dir)}
	for i, name := range []string{uasiName, "next._uasi.example.com"} {
		key := Key(byte(i + 1))
		info := keyfolder.Info{Identity: uasiName, Record: name, Algorithm: records.Ed25519, PublicKey: Public(key).Bytes}
		if err := folderAt(dir).Write(keyfolder.Key{Info: info, Private: Must(x509.MarshalPKCS8PrivateKey(key))}, nil); err != nil {
			t.Fatal(err)
		}
		wantReply(t, transport, base, nil, "200 1 ["+name+"]")
	}
	if err := folderAt(dir).Remove(uasiName, nil); err != nil {
		t.Fatal(err)
	}
	wantReply(t, transport, base, nil, "200 1 [next.")
	if err := os.WriteFile(filepath.Join(dir, keyfolder.InfoFile), []byte("{"), 0o600); err != nil {
		t.Fatal(err)
	}
	wantReply(t, transport, base, nil, "200 1 [next.")
}

func TestWhatTheMiddlewareRefuses(t *testing.T) {
	w, lax := receiver(t, httpproof.Options{MaxBody: 4, SAIP: saip.Options{Rules: []saip.Rule{{Vendor: "example", Effect: saip.Throttle, Rate: 1e-6}}}})
	w.Set("down._saip.example.com", Down)
	_, strict := receiver(t, httpproof.Options{Require: true, Hosts: []string{"127.0.0.1"}})
	_, elsewhere := receiver(t, httpproof.Options{Hosts: []string{"api.example"}})

	wantReply(t, as(apertoidName, 2), lax, nil, "200 1 []")
	wantReply(t, as(apertoidName, 2), strict, nil, "403 ApertoID: result sig_invalid")
	wantReply(t, as(uasiName, 1), elsewhere, nil, "421")
	wantReply(t, as(uasiName, 1), lax, stream("four"), "200 1 ["+uasiName)
	wantReply(t, as(uasiName, 1), lax, stream("five!"), "413")
	wantReply(t, http.DefaultTransport, lax, stream("five!"), "200 0 [] five!")
	wantReply(t, as(saipName, 1), lax, stream("five!"), "200 1 ["+saipName)
	wantReply(t, as(saipName, 1), lax, nil, "429")
	wantReply(t, as("down._saip.example.com", 1), lax, nil, "503")

	both := as(uasiName, 1)
	both.Base = as(saipName, 2)
	wantReply(t, both, lax, nil, "403 SAIP: result sig_invalid")

	request := httptest.NewRequest(http.MethodGet, "/", nil)
	request.Header.Set("SAIP", strings.Repeat("x", proof.MaxSignature+1))
	if _, err := Must(httpproof.NewVerifier(httpproof.Options{Config: w.Config()})).Verify(request); !errors.Is(err, httpproof.ErrHeaderTooLarge) {
		t.Error(err)
	}
}

func TestAViolationIsToldToTheAgent(t *testing.T) {
	w, base := receiver(t, httpproof.Options{})
	value := w.TXT[saipName][0] + "; aloi=api; aloi-scope=/v1/*; aloi-ua=bot/1"
	w.Set(saipName, value)
	header := wantReply(t, &httpproof.Transport{Keys: httpproof.Key{Record: saipName, Value: value, Signer: Key(1)}}, base+"/v2", nil, "200")
	if got := strings.Join(header.Values("SAIP-Violation"), "\n"); got != `scope-exceeded; declared="/v1/*"; attempted="/v2"; penalty=warning` {
		t.Error(got)
	}
}

func folderAt(dir string) keyfolder.Folder {
	return keyfolder.For("", "", selectors.Delivery{Dir: dir})
}
