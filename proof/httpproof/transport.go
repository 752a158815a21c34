package httpproof

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/keyzone/keyzone/records"
)

// DefaultMaxBody is the length in bytes of the longest body that is signed or verified, unless another is set.
const DefaultMaxBody = 10 << 20

// ErrBodyTooLarge is the error for a body that is over the limit.
var ErrBodyTooLarge = errors.New("the body is too large to sign or verify")

// Transport is an http.RoundTripper that signs every request. It is safe for concurrent use.
//
// SAIP and ApertoID do not sign the host, so whoever receives a signature can
// present it elsewhere. Once a redirect leaves the origin that the caller asked
// for, Transport therefore sends the rest of the chain unsigned.
type Transport struct {
	Keys KeySource
	SignOptions
	// Base defaults to http.DefaultTransport.
	Base http.RoundTripper
	// MaxBody defaults to DefaultMaxBody. SAIP and Web Bot Auth sign no body, so their bodies stream with no limit.
	MaxBody int64
	// AllowHTTP lets a signature travel without TLS to a host other than loopback.
	AllowHTTP bool
	// Sequences, if set, has a SAIP agent sign with rolling keys from its Secret, and follow SAIP-Next-Seq.
	Sequences *Sequences
}

// RoundTrip implements http.RoundTripper. It signs a copy of the request.
func (t *Transport) RoundTrip(r *http.Request) (*http.Response, error) {
	if t.Sequences != nil && withinOrigin(r) {
		return t.roll(r)
	}
	return t.send(r, t.SignOptions)
}

func closeBody(r *http.Request) {
	if r.Body != nil {
		_ = r.Body.Close()
	}
}

func (t *Transport) send(r *http.Request, options SignOptions) (*http.Response, error) {
	out := r
	if withinOrigin(r) {
		out = r.Clone(r.Context())
		if err := t.sign(out, options); err != nil {
			closeBody(out)
			return nil, err
		}
	}
	base := t.Base
	if base == nil {
		base = http.DefaultTransport
	}
	response, err := base.RoundTrip(out)
	if response != nil {
		response.Request = r // the next hop reads the chain from here
	}
	return response, err
}

func (t *Transport) currentKey() (key Key, owner records.Owner, err error) {
	if t.Keys == nil {
		return key, owner, errors.New("the signing transport has no Keys")
	}
	if key, err = t.Keys.Current(); err == nil {
		owner, err = key.owner()
	}
	return key, owner, err
}

func (t *Transport) sign(r *http.Request, options SignOptions) error {
	if r.URL.Scheme != "https" && !t.AllowHTTP && !isLoopback(r.URL.Hostname()) {
		return fmt.Errorf("a signature sent to %s without TLS could be stolen; use https, or set AllowHTTP", r.URL.Host)
	}
	key, owner, err := t.currentKey()
	if err != nil {
		return err
	}
	var body []byte
	if owner.Protocol != records.ProtocolSAIP && owner.Protocol != records.ProtocolWebBotAuth {
		if body, err = outgoingBody(r, cmp.Or(t.MaxBody, DefaultMaxBody)); err != nil {
			return err
		}
		// A slow body may have outlasted the key.
		if key, err = t.Keys.Current(); err != nil {
			return err
		}
	}
	signed, err := key.Sign(r, body, options)
	if r.Header == nil {
		r.Header = http.Header{}
	}
	Apply(r.Header, signed)
	return err
}

// outgoingBody reads a copy of the body if it can. Otherwise it buffers the body, and gives the request the buffer.
func outgoingBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	if r.GetBody != nil {
		duplicate, err := r.GetBody()
		if err != nil {
			return nil, err
		}
		defer duplicate.Close()
		return readUpTo(duplicate, r.ContentLength, limit)
	}
	return bufferBody(r, limit)
}

// bufferBody reads a request's body, and leaves the same bytes there to be read again, also after an error.
func bufferBody(r *http.Request, limit int64) ([]byte, error) {
	if r.Body == nil || r.Body == http.NoBody {
		return nil, nil
	}
	body, err := readUpTo(r.Body, r.ContentLength, limit)
	if err != nil {
		r.Body = struct {
			io.Reader
			io.Closer
		}{io.MultiReader(bytes.NewReader(body), r.Body), r.Body}
		return nil, err
	}
	_ = r.Body.Close()
	r.Body = io.NopCloser(bytes.NewReader(body))
	return body, nil
}

// readUpTo gives what it has read with an error too.
func readUpTo(source io.Reader, declared, limit int64) (body []byte, err error) {
	if declared <= limit {
		// The larger of the two survives an overflow.
		if body, err = io.ReadAll(io.LimitReader(source, max(limit, limit+1))); err != nil {
			return body, fmt.Errorf("reading the body: %w", err)
		}
	}
	if max(declared, int64(len(body))) > limit {
		return body, fmt.Errorf("%w: the limit is %d bytes", ErrBodyTooLarge, limit)
	}
	return body, nil
}

// withinOrigin reports whether every redirect so far stayed at one origin. A
// stranger that redirects back would otherwise choose what is signed.
func withinOrigin(r *http.Request) bool {
	for hop := r; hop.Response != nil; hop = hop.Response.Request {
		if hop.Response.Request == nil || origin(hop.Response.Request.URL) != origin(r.URL) {
			return false
		}
	}
	return true
}

func origin(u *url.URL) [3]string {
	port := "443"
	if u.Scheme == "http" {
		port = "80"
	}
	return [3]string{u.Scheme, strings.ToLower(u.Hostname()), cmp.Or(u.Port(), port)}
}

func isLoopback(host string) bool {
	addr, err := netip.ParseAddr(host)
	return host == "localhost" || err == nil && addr.IsLoopback()
}
