// Package httpserver starts and stops the HTTP listeners of the long-running commands.
package httpserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"

	"golang.org/x/net/netutil"

	"github.com/keyzone/keyzone/internal/rawconn"
)

// Server is a running listener.
type Server struct {
	// URL has the port that was bound, and ends in a slash.
	URL string

	http    *http.Server
	stopped chan struct{}
}

// Start binds the address and begins to answer, with TLS if the server has a TLSConfig. A maxConnections of 0 is no limit.
func Start(server *http.Server, address string, maxConnections int, logger *slog.Logger) (*Server, error) {
	listener, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	if listener = rawconn.Listener(listener); maxConnections > 0 {
		listener = netutil.LimitListener(listener, maxConnections)
	}
	server.ErrorLog = slog.NewLogLogger(logger.Handler(), slog.LevelWarn)
	scheme, serve := "http", server.Serve
	if server.TLSConfig != nil {
		scheme, serve = "https", func(l net.Listener) error { return server.ServeTLS(l, "", "") }
	}
	s := &Server{URL: fmt.Sprintf("%s://%s/", scheme, listener.Addr()), http: server, stopped: make(chan struct{})}
	go func() {
		defer close(s.stopped)
		if err := serve(listener); !errors.Is(err, http.ErrServerClosed) {
			logger.Error("HTTP has stopped", "url", s.URL, "error", err)
		}
	}()
	return s, nil
}

// Shutdown lets requests under way finish until ctx ends, and then closes their connections.
func (s *Server) Shutdown(ctx context.Context) {
	if s.http.Shutdown(ctx) != nil {
		_ = s.http.Close()
	}
	<-s.stopped
}
