package uasi

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
	"github.com/keyzone/keyzone/records"
)

// site is example.com's web server. Its dialer leads every address to loopback.
func site(t *testing.T, address string, handler http.HandlerFunc) (*proof.HTTPSFetcher, *atomic.Int32) {
	server, dials, roots := httptest.NewTLSServer(handler), new(atomic.Int32), x509.NewCertPool()
	t.Cleanup(server.Close)
	roots.AddCert(server.Certificate())
	return Must(proof.NewFetcher(proof.FetcherConfig{
		Roots: roots,
		LookupIP: func(context.Context, string) ([]netip.Addr, error) {
			return []netip.Addr{netip.MustParseAddr(address)}, nil
		},
		Dial: func(_ context.Context, to netip.AddrPort) (net.Conn, error) {
			if dials.Add(1); to.Port() != 443 {
				return nil, errors.New("not port 443")
			}
			return net.Dial("tcp", server.Listener.Addr().String())
		},
	})), dials
}

func TestTheFallback(t *testing.T) {
	document := string(Must(records.UASI{Key: Public(Key(1))}.RenderJSON()))
	for name, c := range map[string]struct {
		dns, policy, address, mediaType, body string
		status                                int
		result                                proof.Result
		cause                                 proof.Cause
		dials                                 int32
	}{
		"no name":        {result: proof.Pass, dials: 1},
		"DNS is down":    {dns: Down, result: proof.Pass, dials: 1},
		"DNS is bogus":   {dns: Bogus, result: proof.Pass, dials: 1},
		"mt=dnssec":      {policy: "v=UASI1; p=enforce; mt=dnssec", result: proof.Pass, cause: proof.CauseTrustTooLow, dials: 1},
		"mt is unknown":  {dns: Down, policy: Down, result: proof.Pass, cause: proof.CauseDNSFailure, dials: 1},
		"DNS wins":       {dns: keyRecord(Key(2)), result: Fail, cause: proof.CauseSignatureInvalid},
		"the name is":    {dns: "other text", result: proof.None, cause: proof.CauseNoKey},
		"in neither":     {status: 404, result: proof.PermError, cause: proof.CauseNoKey, dials: 1},
		"down and 404":   {dns: Down, status: 404, result: proof.TempError, cause: proof.CauseDNSFailure, dials: 1},
		"a redirect":     {status: 302, result: proof.None, cause: proof.CauseNoKey, dials: 1},
		"a private host": {address: "10.0.0.1", result: proof.None, cause: proof.CauseNoKey},
		"not JSON's":     {mediaType: "text/plain", result: proof.None, cause: proof.CauseNoKey, dials: 1},
		"a hidden tag":   {body: strings.Replace(document, "UASI1", "UASI1; t=y", 1), result: proof.None, cause: proof.CauseNoKey, dials: 1},
		"expired":        {body: strings.Replace(document, "{", `{"x":1,`, 1), result: Fail, cause: proof.CauseKeyExpired, dials: 1},
		"other members":  {body: strings.Replace(document, "{", `{"x":"1900000000","n":"a; é","z":[],`, 1), result: proof.Pass, dials: 1},
	} {

		fetcher, dials := site(t, cmp.Or(c.address, "11.0.0.1"), func(w http.ResponseWriter, r *http.Request) {
			if r.Host+r.URL.Path != "example.com/.well-known/uasi-keys/hooks" {
				t.Errorf("asked for %s%s", r.Host, r.URL)
			}
			w.Header().Set("Content-Type", cmp.Or(c.mediaType, "application/json"))
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(max(c.status, 200))
			_, _ = w.Write([]byte(cmp.Or(c.body, document)))
		})
		w, v := setUp(Options{Fallback: fetcher})
		w.Set(policyName, cmp.Or(c.policy, "v=UASI1; p=enforce"))
		if delete(w.TXT, keyName); c.dns != "" {
			w.Set(keyName, c.dns)
		}
		verdict := v.Verify(t.Context(), signed(w, hooks, post()))
		if verdict.Result != c.result || verdict.Cause != c.cause || verdict.Proved != (c.cause == "") || dials.Load() != c.dials {
			t.Errorf("%s: %d dials, %+v", name, dials.Load(), verdict.Verdict)
		}
		if c.result != proof.Pass {
			continue
		}
		if again := v.Verify(t.Context(), signed(w, hooks, post())); again.Trust != proof.HTTPSVerified || again.Security == proof.Secure || dials.Load() != 1 {
			t.Errorf("%s, again: %d dials, %+v", name, dials.Load(), again.Verdict)
		}
	}
}

func TestASignatureSaysWhereItsKeyIs(t *testing.T) {
	fetcher, _ := site(t, "11.0.0.1", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		_, _ = w.Write(Must(records.UASI{Key: Public(Key(1))}.RenderJSON()))
	})
	for _, c := range []struct {
		q        string
		inDNS    bool
		fallback proof.Fetcher
		want     proof.Result
	}{{"dns/txt+https/wk", true, nil, proof.Pass}, {"dns/txt+https/wk", false, nil, proof.None}, {"dns/txt+https/wk", false, fetcher, proof.Pass}, {"dns/txt", false, fetcher, proof.None}} {
		w, v := setUp(Options{Fallback: c.fallback})
		if !c.inDNS {
			delete(w.TXT, keyName)
		}
		hash := hashOf([]byte("body"))
		head := "v=1; a=ed25519-sha256; d=example.com; s=hooks; z=http; t=1; c=strict; q=" + c.q + "; bh=" + hash + "; b="
		field := head + base64.StdEncoding.EncodeToString(ed25519.Sign(Key(1), []byte("z: http\r\nbh: "+hash+"\r\n"+head)))
		if verdict := v.Verify(t.Context(), with(post(), Header, field)); verdict.Result != c.want {
			t.Errorf("%+v: %+v", c, verdict.Verdict)
		}
	}
}
