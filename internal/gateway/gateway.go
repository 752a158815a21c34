// Package gateway verifies requests for a backend in any language. With an
// upstream it is a reverse proxy. Without one it answers the forward-auth
// requests of another proxy, which then passes on its headers.
//
// Package httpproof does the judging. This package makes sure that what was
// judged is what the backend gets, and that only it can name a sender there.
package gateway

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/httpserver"
	"github.com/keyzone/keyzone/internal/reporter"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/registry"
)

// DefaultMaxNonces is how many nonces are kept unless Options says otherwise.
const DefaultMaxNonces = 1_000_000

const (
	maxHeaderBytes = 64 << 10
	// bodyTimeout is how long a body may take while the request is not yet admitted.
	bodyTimeout = time.Minute
	drainLimit  = 10 * time.Second
)

// Options is how one gateway works.
type Options struct {
	Listen    string
	Cert, Key string
	// Metrics is the address for /metrics and /healthz, if any.
	Metrics string
	// Upstream is nil for forward-auth.
	Upstream *url.URL
	// Proxies holds the peers whose X-Forwarded headers are believed. For forward-auth the default is loopback.
	Proxies []netip.Prefix
	// Redis is the URL of a shared replay cache, if any.
	Redis, RedisPassword string
	MaxNonces            int
	// Verify holds the receiver's choices. The gateway sets Replays and the hooks.
	Verify httpproof.Options
	// Registries are followed, and told of violations if there is a ReportKey.
	Registries []registry.Config
	ReportKey  httpproof.KeySource
	// Reports is nil unless UASI reports are to be sent.
	Reports *reporter.AggregateOptions
	// Secrets holds the files with agents' RKDF secrets.
	Secrets []string
	// DataDir, if set, keeps what must outlast a restart.
	DataDir string
	Logger  *slog.Logger
}

// Gateway is a running gateway.
type Gateway struct {
	URL, MetricsURL string

	options Options
	verify  http.Handler
	bodies  bodyBudget
	counts  counts
	memory  *proof.MemoryCache
	redis   *redisCache
	servers []*httpserver.Server

	registries registry.List
	violations *reporter.Violations
	aggregates *reporter.Aggregates
	workers    sync.WaitGroup
	// endStreams stops the workers, and closes the WebSockets, which a server's shutdown does not know of.
	endStreams context.CancelFunc
}

// visit is what the gateway knows of one request beside its bytes.
type visit struct {
	source     netip.Addr
	viaProxy   bool
	bodyUnseen bool
	body       *meteredBody
}

type visitKey struct{}

func visitOf(r *http.Request) *visit { return r.Context().Value(visitKey{}).(*visit) }

// Start binds the addresses, and begins to answer.
func Start(ctx context.Context, options Options) (_ *Gateway, err error) {
	streams, endStreams := context.WithCancel(context.Background())
	g := &Gateway{options: options, endStreams: endStreams}
	defer func() {
		if err != nil {
			g.Shutdown(ctx)
		}
	}()
	if err := g.prepare(); err != nil {
		return nil, fault.Input(err, "")
	}
	// There is no limit on a whole request or reply, as either may be a stream.
	server := &http.Server{Handler: http.HandlerFunc(g.serve), MaxHeaderBytes: maxHeaderBytes, BaseContext: func(net.Listener) context.Context { return streams }}
	if server.TLSConfig, err = httpserver.TLS(options.Cert, options.Key, options.Logger); err != nil {
		return nil, fault.Input(fmt.Errorf("--tls-cert and --tls-key: %w", err), "")
	}
	if g.redis != nil {
		if err := g.redis.ping(ctx); err != nil {
			return nil, fault.WithHint(err, "start Redis, or leave out --redis if this is the only gateway")
		}
	}
	g.startWorkers(ctx, streams)
	if g.URL, err = g.listen(server, options.Listen, "--listen"); err == nil && options.Metrics != "" {
		g.MetricsURL, err = g.listen(&http.Server{Handler: g.monitor(), WriteTimeout: 10 * time.Second}, options.Metrics, "--metrics")
	}
	if err != nil {
		return nil, err
	}
	return g, nil
}

func (g *Gateway) prepare() (err error) {
	g.options.MaxNonces = cmp.Or(g.options.MaxNonces, DefaultMaxNonces)
	verify, maxNonces := g.options.Verify, g.options.MaxNonces
	if g.options.Redis == "" {
		g.memory = proof.NewMemoryCache(maxNonces, proof.FailFair)
		verify.Replays = g.memory
	} else if g.redis, err = newRedisCache(g.options.Redis, g.options.RedisPassword, maxNonces); err != nil {
		return err
	} else {
		verify.Replays = g.redis
	}
	if err := g.prepareRegistries(&verify); err != nil {
		return err
	}
	if len(g.options.Secrets) > 0 {
		verify.SAIP.RequireSecretTag = true
		if verify.SAIP.Sequences, err = g.newSequences(verify.SAIP.Vendors); err != nil {
			return err
		}
	}
	verify.UASI.RefuseRepeats, verify.OmitSteps = true, true
	verify.Source = func(r *http.Request) netip.Addr { return visitOf(r).source }
	verify.BodyUnseen = func(r *http.Request) bool { return visitOf(r).bodyUnseen }
	verify.Observe, verify.ObserveError = g.observe, g.observeError
	verifier, err := httpproof.NewVerifier(verify)
	if err != nil {
		return err
	}
	g.bodies.limit = max(minBodyBudget, verify.MaxBody)
	if g.options.Upstream != nil {
		g.verify = verifier.Middleware(g.proxy())
		return nil
	}
	if g.verify = verifier.Middleware(http.HandlerFunc(approve)); len(g.options.Proxies) == 0 {
		g.options.Proxies = []netip.Prefix{netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("::1/128")}
	}
	return nil
}

func (g *Gateway) listen(server *http.Server, address, flag string) (url string, err error) {
	server.ReadHeaderTimeout, server.IdleTimeout = 10*time.Second, 2*time.Minute
	running, err := httpserver.Start(server, address, 0, g.options.Logger)
	if err != nil {
		return "", fault.WithHint(err, "stop what uses the address, or change "+flag)
	}
	g.servers = append(g.servers, running)
	return running.URL, nil
}

// Shutdown takes no more requests, and gives those under way some seconds to finish. Then it sends the reports that it has.
func (g *Gateway) Shutdown(ctx context.Context) {
	draining, cancel := context.WithTimeout(ctx, drainLimit)
	defer cancel()
	for _, server := range g.servers {
		server.Shutdown(draining)
	}
	g.endStreams()
	if g.stopWorkers(ctx); g.redis != nil {
		_ = g.redis.pool.Close()
	}
}

func (g *Gateway) serve(w http.ResponseWriter, r *http.Request) {
	v := &visit{}
	v.source, v.viaProxy = g.sourceOf(r)
	r = r.WithContext(context.WithValue(r.Context(), visitKey{}, v))
	if r.ContentLength != 0 {
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(bodyTimeout))
	}
	if g.options.Upstream == nil {
		g.answerProxy(w, r)
	} else {
		g.passOn(w, r)
	}
}

// refuse answers a request that is not judged, also when the gateway only logs.
func (g *Gateway) refuse(w http.ResponseWriter, r *http.Request, status int, err error) {
	g.counts.request(status)
	g.log(r, status, "refused", slog.String("reason", err.Error()))
	http.Error(w, err.Error(), status)
}
