// Package public answers what strangers may ask of `serve`: keys, the revocation log, and their reports.
// It takes no token, and changes no key. Each kind of request has limits of its own, so that a flood
// of one delays neither a revocation nor the followers who wait for it.
package public

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/httpserver"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/records"
)

// These keep a flood from taking the state's connections, or the processor, from a revocation.
const (
	maxWaiting     = 4096
	maxConnections = maxWaiting + 1024
	readTimeout    = 3 * time.Second
	// freshTimeout is below the 3 seconds after which the least patient follower gives up.
	freshTimeout = 2 * time.Second
)

// Options is what one listener serves.
type Options struct {
	State    *state.State
	Log      *registry.Log
	Listener config.PublicListener
	// Replica takes no reports.
	Replica bool
	Logger  *slog.Logger
}

type handler struct {
	Options
	// stopping ends the long polls, and waiting counts them.
	stopping context.Context
	waiting  atomic.Int64
	// patience is how long a request may wait for the state and use it.
	patience time.Duration
	// freshPatience is how long a request for a checkpoint waits for a fresh one, before it gets the last.
	freshPatience time.Duration

	keys, tiles, paths, reports, violations, conflicts *lane
	resolvers                                          resolvers
	trouble                                            rate.Sometimes
}

// Listen binds the address, and begins to answer.
func Listen(options Options) (*httpserver.Server, error) {
	stopping, stop := context.WithCancel(context.Background())
	server := &http.Server{
		Handler: newHandler(stopping, options).routes(), MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 10 * time.Second,
	}
	server.RegisterOnShutdown(stop)
	var err error
	if server.TLSConfig, err = httpserver.TLS(options.Listener.Cert, options.Listener.Key, options.Logger); err != nil {
		return nil, fault.Input(fmt.Errorf("`server.public_tls`: %w", err), "")
	}
	running, err := httpserver.Start(server, options.Listener.Address, maxConnections, options.Logger)
	if err != nil {
		return nil, fault.WithHint(fmt.Errorf("listening for strangers: %w", err), "stop what uses the address, or change `server.public`")
	}
	return running, nil
}

func newHandler(stopping context.Context, options Options) *handler {
	return &handler{
		Options: options, stopping: stopping, patience: readTimeout, freshPatience: freshTimeout, trouble: rate.Sometimes{Interval: time.Minute},
		keys: newLane(1000, 2000, 2), tiles: newLane(4000, 8000, 2),
		paths: newLane(100, 200, 1), reports: newLane(20, 200, 1), violations: newLane(5, 50, 1), conflicts: newLane(10, 20, 1),
	}
}

func (h *handler) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+records.UASIKeysPath+"{selector}", h.answer(h.uasiKey))
	mux.HandleFunc("GET "+records.DirectoryPath, h.answer(h.directory))
	mux.HandleFunc("GET "+revlog.CheckpointPath, h.answer(h.checkpoint))
	mux.HandleFunc("GET /tile/", h.answer(h.tile))
	mux.HandleFunc("GET "+revlog.KeyPath+"{id}", h.answer(h.saipKey))
	mux.HandleFunc("POST "+revlog.ConflictPath, h.answer(h.conflict))
	mux.HandleFunc("POST "+revlog.ViolationPath, h.answer(h.violation))
	mux.HandleFunc("POST "+reportsPath, h.answer(h.aggregate))
	elsewhere := h.answer(h.aggregateElsewhere)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if r.Method == http.MethodPost && !strings.HasPrefix(r.URL.Path, records.UASIKeysPath) {
			if _, pattern := mux.Handler(r); pattern == "" {
				elsewhere(w, r)
				return
			}
		}
		mux.ServeHTTP(w, r)
	})
}

// refusal is an error that a stranger may read.
type refusal struct {
	status int
	text   string
}

func (r refusal) Error() string { return r.text }

// answer words a route's error. Only the log gets the cause of a fault on this side.
func (h *handler) answer(route func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		err := route(w, r)
		if err == nil {
			return
		}
		reply, told := errors.AsType[refusal](err)
		switch {
		case told:
		case errors.Is(err, registry.ErrOff), errors.Is(err, registry.ErrUnknown):
			reply = refusal{http.StatusNotFound, err.Error()}
		case errors.Is(err, registry.ErrUnproved):
			reply = refusal{http.StatusForbidden, err.Error()}
		case errors.Is(err, registry.ErrFull):
			w.Header().Set("Retry-After", "3600")
			reply = refusal{http.StatusTooManyRequests, err.Error()}
		default:
			if r.Context().Err() == nil {
				h.trouble.Do(func() { h.Logger.Warn("server.public cannot answer", "error", err) })
			}
			reply = refusal{http.StatusServiceUnavailable, "this cannot be answered now"}
		}
		if reply == errTooMany {
			w.Header().Set("Retry-After", "1")
		}
		if r.ContentLength != 0 && r.ProtoMajor == 1 {
			w.Header().Set("Connection", "close") // or the server would wait for the body before it replies
		}
		http.Error(w, reply.text, reply.status)
	}
}

// read runs fn on the state, when the lane has room.
func (h *handler) read(ctx context.Context, in *lane, fn func(*change.Change) error) error {
	return h.turn(ctx, in, func(ctx context.Context) error { return h.State.Read(ctx, fn) })
}

// readKeys is read for what a revocation would have taken away.
func (h *handler) readKeys(ctx context.Context, fn func(*change.Change) error) error {
	return h.read(ctx, h.keys, func(ch *change.Change) error {
		if ch.Head.Rollback != nil {
			return errors.New("the state went back in time, and may hold keys that were revoked since")
		}
		return fn(ch)
	})
}
