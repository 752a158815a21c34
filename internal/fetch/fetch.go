// Package fetch gets a small document from a URL that a stranger chose, or sends one there. It
// uses only HTTPS, follows no redirect, connects to no private address, and bounds
// the time and the size.
package fetch

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// ErrPrivate is wrapped in the error for a host whose address is not public.
var ErrPrivate = errors.New("is not a public address")

// ErrTooLarge is wrapped in the error for a reply that is over the limit.
var ErrTooLarge = errors.New("the reply is too large")

// Config holds the limits and the ways out. The zero value works.
type Config struct {
	// Timeout bounds a whole fetch. The default is 5 seconds.
	Timeout time.Duration
	// MaxBytes bounds the body. The default is 64 KiB.
	MaxBytes int64
	// Allow holds private networks that may be reached after all.
	Allow []netip.Prefix
	// Roots defaults to the system's authorities.
	Roots *x509.CertPool
	// LookupIP defaults to the system's resolver.
	LookupIP func(ctx context.Context, host string) ([]netip.Addr, error)
	// Dial connects to an address that has passed the guard. The default is a net.Dialer.
	Dial func(ctx context.Context, address netip.AddrPort) (net.Conn, error)
}

// Client fetches. It is safe for concurrent use.
type Client struct {
	config    Config
	transport *http.Transport
}

// Response is a reply of any status, with all of its body.
type Response struct {
	Status int
	Header http.Header
	Body   []byte
}

// New sends nothing.
func New(config Config) *Client {
	config.Timeout, config.MaxBytes = cmp.Or(config.Timeout, 5*time.Second), cmp.Or(config.MaxBytes, 64<<10)
	if config.LookupIP == nil {
		config.LookupIP = func(ctx context.Context, host string) ([]netip.Addr, error) {
			return net.DefaultResolver.LookupNetIP(ctx, "ip", host+".") // the dot keeps search domains out
		}
	}
	if config.Dial == nil {
		config.Dial = func(ctx context.Context, address netip.AddrPort) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "tcp", address.String())
		}
	}
	c := &Client{config: config}
	// It has no Proxy, which would resolve the name itself, behind the guard.
	c.transport = &http.Transport{
		DialContext: c.dial, DisableKeepAlives: true, DisableCompression: true, MaxResponseHeaderBytes: 16 << 10,
		TLSClientConfig: &tls.Config{RootCAs: config.Roots, MinVersion: tls.VersionTLS12}, TLSHandshakeTimeout: config.Timeout,
	}
	return c
}

// Get gives a redirect as the response that it is.
func (c *Client) Get(ctx context.Context, address string) (Response, error) {
	return c.send(ctx, http.MethodGet, address, nil, nil)
}

// Post is Get for a request with a body.
func (c *Client) Post(ctx context.Context, address string, header http.Header, body []byte) (Response, error) {
	return c.send(ctx, http.MethodPost, address, header, bytes.NewReader(body))
}

func (c *Client) send(ctx context.Context, method, address string, header http.Header, content io.Reader) (Response, error) {
	if u, err := url.Parse(address); err != nil || u.Scheme != "https" || u.Hostname() == "" || u.User != nil {
		return Response{}, fmt.Errorf("%.200q is not an https URL with a host and no user", address)
	}
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	request, err := http.NewRequestWithContext(ctx, method, address, content)
	if err != nil {
		return Response{}, err
	}
	maps.Copy(request.Header, header)
	request.Header.Set("User-Agent", "keyzone")
	response, err := c.transport.RoundTrip(request)
	if err != nil {
		return Response{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(io.LimitReader(response.Body, c.config.MaxBytes+1))
	if err != nil {
		return Response{}, err
	}
	if int64(len(body)) > c.config.MaxBytes {
		return Response{}, fmt.Errorf("%w: it is over %d bytes", ErrTooLarge, c.config.MaxBytes)
	}
	return Response{response.StatusCode, response.Header, body}, nil
}

// dial connects to the very addresses that it has checked, so a name cannot change in between.
func (c *Client) dial(ctx context.Context, _, hostPort string) (conn net.Conn, err error) {
	const maxTries = 4
	// A transport lets a dial outlive its request.
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	host, portText, _ := net.SplitHostPort(hostPort)
	port, err := strconv.ParseUint(portText, 10, 16)
	if err != nil {
		return nil, fmt.Errorf("%.20q is not a port", portText)
	}
	addresses, err := c.addressesOf(ctx, host)
	if err != nil {
		return nil, err
	}
	addresses = addresses[:min(len(addresses), maxTries)]
	for _, address := range addresses {
		try, cancel := context.WithTimeout(ctx, c.config.Timeout/time.Duration(len(addresses)))
		conn, err = c.config.Dial(try, netip.AddrPortFrom(address.Unmap(), uint16(port)))
		if cancel(); err == nil {
			break
		}
	}
	return conn, err
}

func (c *Client) addressesOf(ctx context.Context, host string) ([]netip.Addr, error) {
	literal, err := netip.ParseAddr(host)
	addresses := []netip.Addr{literal}
	if err != nil {
		if addresses, err = c.config.LookupIP(ctx, strings.TrimSuffix(host, ".")); err != nil {
			return nil, err
		}
	}
	if len(addresses) == 0 {
		return nil, fmt.Errorf("%s has no address", host)
	}
	for _, address := range addresses {
		if address = address.Unmap(); !isPublic(address) && !slices.ContainsFunc(c.config.Allow, func(p netip.Prefix) bool { return p.Contains(address) }) {
			return nil, fmt.Errorf("%s %w", address, ErrPrivate)
		}
	}
	return addresses, nil
}

// isPublic follows IANA's registries of special-purpose addresses (RFC 6890).
func isPublic(address netip.Addr) bool {
	within := func(networks ...string) bool {
		return slices.ContainsFunc(networks, func(network string) bool { return netip.MustParsePrefix(network).Contains(address) })
	}
	switch {
	case address.Is4():
		return !within("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.0.0.0/24", "192.0.2.0/24",
			"192.88.99.0/24", "192.168.0.0/16", "198.18.0.0/15", "198.51.100.0/24", "203.0.113.0/24", "224.0.0.0/3",
			"168.63.129.16/32") // Azure's host agent
	case within("64:ff9b::/96"): // NAT64 leads to the IPv4 address at its end
		return isPublic(netip.AddrFrom4([4]byte(address.AsSlice()[12:])))
	}
	return within("2000::/3") && !within("2001::/23", "2001:db8::/32", "2002::/16", "3fff::/20")
}

// Lifetime gives how much longer a response may be kept, or otherwise if Cache-Control does not say (RFC 9111 §4.2).
func (r Response) Lifetime(otherwise time.Duration) time.Duration {
	return max(r.maxAge(otherwise, slices.Min)-seconds(r.Header.Get("Age")), 0)
}

// Longest gives how long any cache, a shared one too, may serve a fresh copy of the response.
func (r Response) Longest(otherwise time.Duration) time.Duration {
	shared, stale := append(r.directive("s-maxage"), r.maxAge(otherwise, slices.Max)), append(r.directive("stale-while-revalidate"), 0)
	return slices.Max(shared) + slices.Max(stale)
}

func (r Response) maxAge(otherwise time.Duration, pick func([]time.Duration) time.Duration) time.Duration {
	if len(r.directive("no-store"))+len(r.directive("no-cache")) > 0 {
		return 0
	}
	if stated := r.directive("max-age"); len(stated) > 0 {
		return pick(stated)
	}
	return otherwise
}

// directive gives each value that Cache-Control has under a name.
func (r Response) directive(wanted string) (values []time.Duration) {
	for directive := range strings.SplitSeq(strings.ToLower(strings.Join(r.Header.Values("Cache-Control"), ",")), ",") {
		if name, value, _ := strings.Cut(strings.TrimSpace(directive), "="); name == wanted {
			values = append(values, seconds(value))
		}
	}
	return values
}

func seconds(text string) time.Duration {
	number, _ := strconv.ParseUint(strings.Trim(text, `" `), 10, 31) // too large gives the largest, and malformed 0
	return time.Duration(number) * time.Second
}
