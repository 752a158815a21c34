// Package public answers what strangers may ask of `serve`. It takes no token and
// changes nothing, and the request's Host picks the domain.
package public

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/httpserver"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/wellknown"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// These keep a flood from taking the state's connections, or the processor, from a revocation.
const (
	maxConnections = 1024
	maxReads       = 2
	perSecond      = 1000
	readTimeout    = 3 * time.Second
)

type handler struct {
	state    *state.State
	logger   *slog.Logger
	reads    chan struct{}
	requests *rate.Limiter
	trouble  rate.Sometimes
}

// Listen binds the address, and begins to answer.
func Listen(s *state.State, listener config.PublicListener, logger *slog.Logger) (*httpserver.Server, error) {
	h := &handler{
		state: s, logger: logger, reads: make(chan struct{}, maxReads),
		requests: rate.NewLimiter(perSecond, 2*perSecond), trouble: rate.Sometimes{Interval: time.Minute},
	}
	server := &http.Server{
		Handler: h.routes(), MaxHeaderBytes: 16 << 10,
		ReadHeaderTimeout: 5 * time.Second, ReadTimeout: 10 * time.Second, WriteTimeout: 10 * time.Second, IdleTimeout: 10 * time.Second,
	}
	var err error
	if server.TLSConfig, err = httpserver.TLS(listener.Cert, listener.Key, logger); err != nil {
		return nil, fault.Input(fmt.Errorf("`server.public_tls`: %w", err), "")
	}
	running, err := httpserver.Start(server, listener.Address, maxConnections, logger)
	if err != nil {
		return nil, fault.WithHint(fmt.Errorf("listening for strangers: %w", err), "stop what uses the address, or change `server.public`")
	}
	return running, nil
}

func (h *handler) routes() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+records.UASIKeysPath+"{selector}", h.uasiKey)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Cache-Control", "no-store")
		if !h.requests.Allow() {
			w.Header().Set("Retry-After", "1")
			http.Error(w, "too many requests", http.StatusTooManyRequests)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// uasiKey asks the state each time, so a key is gone here as soon as its revocation is committed.
func (h *handler) uasiKey(w http.ResponseWriter, r *http.Request) {
	var document wellknown.Document
	domain, hostErr := zone.ParseName((&url.URL{Host: r.Host}).Hostname())
	selector, selectorErr := config.ParseLabel(records.ProtocolUASI, strings.ToLower(r.PathValue("selector")))
	if hostErr == nil && selectorErr == nil {
		if err := h.read(r.Context(), func(ch *change.Change) (err error) {
			document, err = wellknown.Find(ch, domain, selector)
			return err
		}); err != nil {
			h.trouble.Do(func() { h.logger.Warn("server.public cannot answer", "error", err) })
			http.Error(w, "the keys cannot be read now", http.StatusServiceUnavailable)
			return
		}
	}
	if document.Body == nil {
		w.Header().Set("Cache-Control", "max-age=60")
		http.Error(w, "no such key", http.StatusNotFound)
		return
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", fmt.Sprintf("max-age=%d, must-revalidate", document.MaxAge))
	w.Header().Set("ETag", fmt.Sprintf(`"%.12x"`, sha256.Sum256(document.Body)))
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(document.Body))
}

func (h *handler) read(ctx context.Context, fn func(*change.Change) error) error {
	ctx, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	select {
	case h.reads <- struct{}{}:
		defer func() { <-h.reads }()
	case <-ctx.Done():
		return ctx.Err()
	}
	return h.state.Read(ctx, func(ch *change.Change) error {
		if ch.Head.Rollback != nil {
			return errors.New("the state went back in time, and may hold keys that were revoked since")
		}
		return fn(ch)
	})
}
