package gateway

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/test/peers"
)

// rolling is an agent with a secret, its record, and the gateways that it sends to.
type rolling struct {
	t       *testing.T
	secret  rkdf.Secret
	options Options
	dir     string
	// tag is what the record names, to is where the next request goes, and lose drops its response.
	tag, to   atomic.Pointer[string]
	lose      atomic.Bool
	delivered atomic.Int64
}

func newRolling(t *testing.T, options Options) *rolling {
	tag := rkdf.NewTag()
	r := &rolling{t: t, secret: must(rkdf.Derive([]byte("seed"), saipName, tag)), options: options, dir: t.TempDir()}
	r.tag.Store(&tag)
	r.options.Listen, r.options.Logger, r.options.Secrets = "127.0.0.1:0", slog.New(slog.DiscardHandler), []string{filepath.Join(t.TempDir(), rkdf.File)}
	r.options.Verify.Resolver, r.options.Verify.SAIP.Vendors = r, map[string]string{"example": "example.com"}
	r.options.Upstream = backend(t, func(w http.ResponseWriter, request *http.Request) {
		if r.delivered.Add(1); request.URL.Path == "/forbidden" {
			w.WriteHeader(http.StatusForbidden)
		}
		echo(w, request)
	})
	must(0, os.WriteFile(r.options.Secrets[0], r.secret.PEM(), 0o600))
	return r
}

func (r *rolling) LookupTXT(context.Context, string) (proof.Answer, error) {
	return proof.Answer{Values: []string{must(records.SAIP{Key: must(records.FromCrypto(goodKey.Public())), SecretTag: *r.tag.Load()}.Render())}}, nil
}

func (r *rolling) startGateway() {
	g := must(Start(r.t.Context(), r.options))
	r.t.Cleanup(func() { g.Shutdown(r.t.Context()) })
	r.to.Store(new(strings.TrimSuffix(strings.TrimPrefix(g.URL, "http://"), "/")))
}

func (r *rolling) RoundTrip(request *http.Request) (*http.Response, error) {
	request = request.Clone(request.Context())
	request.URL.Scheme, request.URL.Host, request.Close = "http", *r.to.Load(), true
	response, err := http.DefaultTransport.RoundTrip(request)
	if err == nil && r.lose.Swap(false) {
		return nil, errors.Join(errors.New("the response was lost"), response.Body.Close())
	}
	return response, err
}

// post is a new client each time, as after a restart. Its body cannot be read twice.
func (r *rolling) post(path, want string) {
	r.t.Helper()
	transport := &httpproof.Transport{Keys: httpproof.Key{Record: saipName, Signer: goodKey, Secret: r.secret.Master}, Sequences: must(httpproof.OpenSequences(r.dir)), Base: r}
	request := must(http.NewRequest(http.MethodPost, "https://"+host+path, io.NopCloser(strings.NewReader("ping"))))
	request.ContentLength = 4
	response, err := transport.RoundTrip(request)
	got := fmt.Sprint(err)
	if err == nil {
		defer response.Body.Close()
		got = fmt.Sprintf("%d next %s %s", response.StatusCode, response.Header.Get("SAIP-Next-Seq"), must(io.ReadAll(response.Body)))
	}
	if !strings.Contains(got, want) {
		r.t.Errorf("want %q, got %q", want, got)
	}
}

func testRollingKeys(t *testing.T, options Options) {
	r := newRolling(t, options)
	r.startGateway()
	var clients sync.WaitGroup
	for range 20 {
		clients.Go(func() { r.post("/", "[example.com saip "+saipName+"] / ping") })
	}
	clients.Wait()
	r.startGateway()
	r.post("/forbidden", "403 next 21")
	r.lose.Store(true)
	r.post("/", "was lost")
	r.post("/", "200 next 23 [example.com saip "+saipName+"] / ping")
	if r.delivered.Load() != 23 {
		t.Errorf("the backend got %d of 23 requests", r.delivered.Load())
	}

	for _, tag := range []string{"", rkdf.NewTag()} {
		r.tag.Store(&tag)
		r.post("/", "key_revoked")
	}
	r.secret = must(rkdf.Derive([]byte("seed"), saipName, *r.tag.Load()))
	must(0, os.WriteFile(r.options.Secrets[0], r.secret.PEM(), 0o600))
	r.post("/", "200 next 1 ")
	r.secret = must(rkdf.Derive([]byte("guess"), saipName, *r.tag.Load()))
	r.post("/", "signature_invalid")
}

func TestRollingKeysOutlastRestartsAndLostResponses(t *testing.T) {
	testRollingKeys(t, Options{DataDir: t.TempDir()})
	if _, err := Start(t.Context(), newRolling(t, Options{}).options); err == nil || !strings.Contains(err.Error(), "--data-dir") {
		t.Error("a gateway that would lose its sequences gave", err)
	}
}

func TestGatewaysShareTheirSequences(t *testing.T) {
	testRollingKeys(t, Options{Redis: "redis://:s3cret@" + peers.Redis(t, "s3cret").Addr})
}
