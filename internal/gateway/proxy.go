package gateway

import (
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/keyzone/keyzone/internal/rawconn"
)

// passOn removes what must not reach the backend, and then has the rest verified.
func (g *Gateway) passOn(w http.ResponseWriter, r *http.Request) {
	if r.Method == http.MethodConnect {
		g.refuse(w, r, http.StatusMethodNotAllowed, errors.New("the gateway opens no tunnel"))
		return
	}
	v := visitOf(r)
	dropHopHeaders(r.Header)
	for name := range r.Header {
		if isOurs(name) || !v.viaProxy && isForwarded(name) {
			delete(r.Header, name)
		}
	}
	if r.ContentLength != 0 {
		v.body = &meteredBody{ReadCloser: r.Body, budget: &g.bodies}
		defer v.body.release()
		r.Body = v.body
	}
	g.verify.ServeHTTP(w, r)
}

// dropHopHeaders comes before the verification. Afterwards, a line added to Connection could take a signed header away.
func dropHopHeaders(header http.Header) {
	connection := header["Connection"]
	// After an upgrade to h2c, a client would send requests that the gateway never sees.
	websocket := httpguts.HeaderValuesContainsToken(connection, "upgrade") && strings.EqualFold(header.Get("Upgrade"), "websocket")
	for _, line := range connection {
		for name := range strings.SplitSeq(line, ",") {
			if name = strings.TrimSpace(name); !strings.EqualFold(name, "te") { // the proxy passes on only "trailers"
				header.Del(name)
			}
		}
	}
	delete(header, "Connection")
	if delete(header, "Upgrade"); websocket {
		header["Connection"], header["Upgrade"] = []string{"Upgrade"}, []string{"websocket"}
	}
}

func (g *Gateway) proxy() http.Handler {
	proxy := &httputil.ReverseProxy{
		Rewrite: g.rewrite, BufferPool: &buffers{}, ErrorLog: slog.NewLogLogger(g.options.Logger.Handler(), slog.LevelWarn),
		Transport: &http.Transport{
			DialContext: (&rawconn.Dialer{Dialer: net.Dialer{Timeout: 10 * time.Second}}).DialContext, TLSHandshakeTimeout: 10 * time.Second, ExpectContinueTimeout: time.Second,
			MaxIdleConnsPerHost: 512, IdleConnTimeout: 90 * time.Second, DisableCompression: true,
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			if r.Context().Err() == nil {
				g.counts.upstreamErrors.Add(1)
				g.options.Logger.Error("the upstream failed", "error", err)
			}
			http.Error(w, "the backend did not answer", http.StatusBadGateway)
		},
	}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if body := visitOf(r).body; body != nil {
			if err := body.admit(r); err != nil {
				http.Error(w, "the body ended early", http.StatusBadRequest)
				return
			}
			controller := http.NewResponseController(w)
			_ = controller.SetReadDeadline(time.Time{})
			if r.ContentLength < 0 { // a stream may go on while the reply has begun
				_ = controller.EnableFullDuplex()
			}
		}
		proxy.ServeHTTP(w, r)
	})
}

// rewrite gives the backend the host and the target as they were verified.
func (g *Gateway) rewrite(p *httputil.ProxyRequest) {
	in, out, upstream := p.In, p.Out, g.options.Upstream
	p.SetURL(upstream)
	out.Host, out.URL.RawQuery = in.Host, in.URL.RawQuery
	// Go would escape an unusual path anew, and turn its %2F into a slash. An opaque one cannot start with two slashes.
	if path, _, _ := strings.Cut(in.RequestURI, "?"); strings.HasPrefix(path, "/") && !strings.HasPrefix(path, "//") {
		out.URL.Opaque = strings.TrimSuffix(upstream.EscapedPath(), "/") + path
	}
	if body := visitOf(in).body; body != nil && body.inMemory {
		out.Body = in.Body // the proxy's wrapper would hide that it can go in one packet with the header
	}
	out.Trailer = nil // no signature covers them, and a backend may merge them with the headers
	// Of these, passOn has left only what a listed proxy sent.
	if prior := in.Header["X-Forwarded-For"]; len(prior) > 0 {
		out.Header["X-Forwarded-For"] = prior
	}
	if p.SetXForwarded(); len(in.Header["X-Forwarded-Proto"]) > 0 {
		out.Header["X-Forwarded-Proto"] = in.Header["X-Forwarded-Proto"]
	}
	nameSender(in.Context(), out.Header, true)
}

// buffers saves each reply an allocation that costs more than the rest of its copying.
type buffers struct{ pool sync.Pool }

const bufferSize = 32 << 10

func (b *buffers) Get() []byte {
	if buffer, ok := b.pool.Get().(*[bufferSize]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferSize)
}

func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }
