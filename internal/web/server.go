// Package web is the HTTP side of `serve`: the API, the status page, metrics and
// health checks. It changes the state only through the jobs, in a token's name.
//
// Every command links this package, so it does no work until Listen is called.
package web

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/httpserver"
	"github.com/keyzone/keyzone/internal/page"
	"github.com/keyzone/keyzone/internal/renewal"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

const (
	maxConnections = 1024
	maxHeaderBytes = 16 << 10
	// stateTimeout is how long a scrape or a token's lookup waits for the database.
	stateTimeout = 3 * time.Second
	// staleAfter is how long the nameserver may go without reading the state, and still be ready.
	staleAfter = 5 * time.Second
	drainLimit = 10 * time.Second
)

// Options is what a Server shows and changes.
type Options struct {
	State     *state.State
	Scheduler *schedule.Scheduler
	Revoker   *revoke.Revoker
	Logger    *slog.Logger
	Config    config.Web
	// Replica refuses every change.
	Replica  bool
	Failures *ZoneFailures
	Stats    func() authserver.Stats
	// LastSync is when the nameserver last held all that was committed.
	LastSync func() time.Time
}

// Server is a running listener.
type Server struct {
	Options
	URL string

	http *httpserver.Server
	// work is what changes run under. No client can end it; only a shutdown that has waited in vain.
	work  context.Context
	abort context.CancelFunc

	// completing holds the revocations that have been answered, and still deliver.
	completing sync.WaitGroup

	requests, badTokens *limiter
	scrapers            scrapers
}

// Listen binds the address, and begins to answer.
func Listen(options Options) (*Server, error) {
	s := &Server{Options: options, requests: newLimiter(float64(options.Config.Rate), 2*options.Config.Rate), badTokens: newLimiter(badTokenRate, badTokenBurst)}
	server := &http.Server{
		Handler: s.routes(), MaxHeaderBytes: maxHeaderBytes,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 30 * time.Second, WriteTimeout: 30 * time.Second, IdleTimeout: time.Minute,
	}
	var err error
	if server.TLSConfig, err = httpserver.TLS(s.Config.Cert, s.Config.Key, s.Logger); err != nil {
		return nil, fault.Input(fmt.Errorf("`server.http_tls`: %w", err), "")
	}
	s.work, s.abort = context.WithCancel(context.Background())
	if s.http, err = httpserver.Start(server, s.Config.Address, maxConnections, s.Logger); err != nil {
		s.abort()
		return nil, fault.WithHint(fmt.Errorf("listening for HTTP: %w", err), "stop what uses the address, or change `server.http`")
	}
	s.URL = s.http.URL
	return s, nil
}

// Shutdown lets requests under way finish. It cuts short those that still wait
// for a nameserver after some seconds, which then answer that they are unconfirmed.
func (s *Server) Shutdown(ctx context.Context) {
	defer s.abort()
	defer time.AfterFunc(drainLimit, s.abort).Stop()
	ctx, cancel := context.WithTimeout(ctx, drainLimit+2*time.Second)
	defer cancel()
	s.http.Shutdown(ctx)
	s.completing.Wait()
}

func (s *Server) routes() http.Handler {
	mux, pages := http.NewServeMux(), pages{s}
	mux.HandleFunc("GET /healthz", s.health(http.StatusOK))
	mux.HandleFunc("GET /readyz", s.health(http.StatusServiceUnavailable))
	mux.HandleFunc("GET /style.css", page.ServeStyle)
	mux.Handle("GET "+metricsPath, s.guard(store.ActionStatus, wholeState(s.metrics())))
	mux.Handle("GET /{$}", s.guard(store.ActionStatus, wholeState(pages.overview)))
	mux.Handle("GET /identity", s.guard(store.ActionStatus, wholeState(pages.identity)))
	mux.Handle("GET /audit", s.guard(store.ActionStatus, wholeState(pages.audit)))
	mux.Handle("GET /reports", s.guard(store.ActionStatus, wholeState(pages.reports)))
	mux.Handle("GET /v1/status", s.guard(store.ActionStatus, s.status))
	mux.Handle("GET /v1/identities/{name}", s.guard(store.ActionStatus, s.identity))
	mux.Handle("POST /v1/enroll", s.guard(store.ActionEnroll, s.enroll))
	mux.Handle("POST /v1/rotate", s.guard(store.ActionRotate, s.rotate))
	mux.Handle("POST /v1/revoke", s.guard(store.ActionRevoke, s.revoke))
	mux.Handle("GET "+renewal.JoinPath, s.guard(store.ActionJoin, s.joinTerms))
	mux.Handle("POST "+renewal.JoinPath, s.guard(store.ActionJoin, s.join))
	mux.HandleFunc("POST "+renewal.RenewPath, s.renew)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'none'; style-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Referrer-Policy", "no-referrer")
		header.Set("Cache-Control", "no-store")
		mux.ServeHTTP(w, r)
	})
}

// health answers from memory, with the status ifStale while the state is out of reach.
func (s *Server) health(ifStale int) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) {
		code, text := http.StatusOK, "ok\n"
		if time.Since(s.LastSync()) > staleAfter {
			code, text = ifStale, "not following the state; answering from the last version\n"
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		w.WriteHeader(code)
		_, _ = io.WriteString(w, text)
	}
}
