package httpproof_test

import (
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/proof/saip"
)

func in(format httpproof.Format, transport *httpproof.Transport) *httpproof.Transport {
	transport.Format = format
	return transport
}

func TestBothUASIFormsArriveAsSigned(t *testing.T) {
	_, base := receiver(t, httpproof.Options{Require: true})
	for _, format := range []httpproof.Format{httpproof.FormatRFC9421, httpproof.FormatBoth} {
		for _, target := range []string{"", "/a%2Fb/é?q=%20+;x#fragment", "//a/../b?"} {
			wantReply(t, in(format, as(uasiName, 1)), base+target, nil, "200 1 ["+uasiName+"] ")
			wantReply(t, in(format, as(uasiName, 1)), base+target, stream("ping"), "200 1 ["+uasiName+"] ping")
			wantReply(t, in(format, as(uasiName, 2)), base+target, nil, "403")
		}
	}
}

func TestASignedContentTypeIsNormal(t *testing.T) {
	key := httpproof.Key{Record: uasiName, Signer: Key(1)}
	w, _ := receiver(t, httpproof.Options{})
	verifier := Must(httpproof.NewVerifier(httpproof.Options{Config: proof.Config{Resolver: w}}))
	for _, options := range []httpproof.SignOptions{{Fields: []string{"CONTENT-type"}}, {Format: httpproof.FormatRFC9421}} {
		r := httptest.NewRequest(http.MethodPost, "/", strings.NewReader("a"))
		r.Header.Set("Content-Type", `Text/Plain ;Z="a b";CHARSET="UTF-8"`)
		httpproof.Apply(r.Header, Must(key.Sign(r, []byte("a"), options)))
		if _, proved := Must(verifier.Verify(r)).Identity(); !proved || !slices.Equal(r.Header["Content-Type"], []string{`text/plain; charset=UTF-8; z="a b"`}) {
			t.Errorf("%+v: %v", options, r.Header)
		}
		r.Header.Add("Content-Type", "text/html")
		if _, err := key.Sign(r, []byte("a"), options); err == nil {
			t.Errorf("%+v: two types were signed", options)
		}
	}
}

func TestApertoIDDoesNotApplyToConnect(t *testing.T) {
	r := httptest.NewRequest(http.MethodConnect, "api.example:443", nil)
	if _, err := (httpproof.Key{Record: apertoidName, Signer: Key(1)}).Sign(r, nil, httpproof.SignOptions{}); err == nil || !strings.Contains(err.Error(), "CONNECT") {
		t.Error(err)
	}
}

func TestAnyChangeToARequestFails(t *testing.T) {
	w, _ := receiver(t, httpproof.Options{})
	verifier := Must(httpproof.NewVerifier(httpproof.Options{
		Config: proof.Config{Resolver: w, Replays: Forgetful{}}, SAIP: saip.Options{Vendors: map[string]string{"example": "example.com"}},
	}))
	const method, path, query, body, host = 0, 1, 2, 3, 4
	build := func(parts []string, signed http.Header) *http.Request {
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.Method, r.RequestURI, r.Host = parts[method], "/"+parts[path]+"?"+parts[query], parts[host]
		r.Body, r.ContentLength = io.NopCloser(strings.NewReader(parts[body])), -1
		httpproof.Apply(r.Header, signed)
		return r
	}
	for _, c := range []struct {
		record string
		format httpproof.Format
		last   int // the last part that is covered
	}{{saipName, "", query}, {apertoidName, "", body}, {uasiName, httpproof.FormatRFC9421, host}} {
		random := rand.New(rand.NewPCG(3, 4))
		for range 60 {
			parts := []string{"POST", "a%2Fb/./c", "q=%20", Text(random), "api.example"}
			signed := Must(httpproof.Key{Record: c.record, Signer: Key(1)}.Sign(build(parts, nil), []byte(parts[body]), httpproof.SignOptions{Format: c.format}))
			if _, proved := Must(verifier.Verify(build(parts, signed))).Identity(); !proved {
				t.Fatalf("%s: %q is not proved", c.record, parts)
			}
			for i := range c.last + 1 {
				other := slices.Clone(parts)
				other[i] = Change(random, parts[i])
				same := i == host && strings.EqualFold(parts[i], other[i])
				if _, proved := Must(verifier.Verify(build(other, signed))).Identity(); proved != same {
					t.Fatalf("%s: %q passed for %q: %t", c.record, other, parts, proved)
				}
			}
		}
	}
}

func TestTheReceiversOwnRules(t *testing.T) {
	const other = "bot-2._uasi.sub.other.example"
	// The second signature is an intermediary's.
	relayed := as(uasiName, 1)
	relayed.Base = in(httpproof.FormatRFC9421, as(other, 1))
	for _, c := range []struct {
		options   httpproof.Options
		transport http.RoundTripper
		want      string
	}{
		{httpproof.Options{Strict: true}, as(apertoidName, 2), "403 ApertoID: result sig_invalid, action reject, cause signature_invalid"},
		{httpproof.Options{Strict: true}, as("gone._uasi.example.com", 1), "403"},
		{httpproof.Options{Strict: true}, as("down._uasi.example.com", 1), "503"},
		{httpproof.Options{Strict: true}, http.DefaultTransport, "200 0 []"},
		{httpproof.Options{Allow: []string{"Example.COM."}}, as(saipName, 1), "200 1 [" + saipName},
		{httpproof.Options{Allow: []string{"example.com"}}, http.DefaultTransport, "403"},
		{httpproof.Options{Allow: []string{"example.com"}}, as(uasiName, 2), "403"},
		{httpproof.Options{Allow: []string{"other.example", "*.example.com"}}, relayed, "403"},
		{httpproof.Options{Allow: []string{"*.other.example"}}, relayed, "200 1 [" + other},
		{httpproof.Options{Allow: []string{"bot-*._uasi.sub.other.example"}}, as(other, 1), "200 1 [" + other},
		{httpproof.Options{Allow: []string{saipName}}, as(uasiName, 1), "403"},
		{httpproof.Options{Deny: []string{"other.example"}}, relayed, "403"},
		{httpproof.Options{Deny: []string{"ther.example", saipName}}, relayed, "200 1 [" + uasiName},
		{httpproof.Options{Allow: []string{"example.com"}, Deny: []string{apertoidName}}, as(apertoidName, 1), "403"},
		{httpproof.Options{LogOnly: true, Deny: []string{"example.com"}}, as(uasiName, 1), "200 1 [] ping"},
		{httpproof.Options{LogOnly: true, MaxBody: 2}, as(uasiName, 1), "200 0 [] ping"},
	} {
		w, base := receiver(t, c.options)
		w.Set(other, w.TXT[uasiName]...)
		w.Set("down._uasi.example.com", Down)
		wantReply(t, c.transport, base, stream("ping"), c.want)
	}
	for _, entry := range []string{"", "com", "example.*", "https://example.com", "_uasi-policy.example.com", "bücher.example"} {
		if _, err := httpproof.NewVerifier(httpproof.Options{Config: New().Config(), Deny: []string{entry}}); err == nil {
			t.Errorf("%q was taken", entry)
		}
	}
}
