package proof

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/proof/internal/registered"
)

// Document is the reply to a GET, of any status. It is shared, and must not be changed.
type Document struct {
	Status int
	Header http.Header
	Body   []byte
}

// Fetcher gets keys that are published over HTTPS.
type Fetcher interface {
	Fetch(ctx context.Context, url string) (Document, error)
}

// FetcherConfig configures an HTTPSFetcher. The zero value works.
type FetcherConfig struct {
	// Allow holds private networks that may be reached after all.
	Allow []netip.Prefix
	// Roots defaults to the system's certificate authorities.
	Roots *x509.CertPool
	// Timeout bounds one fetch. The default is 5 seconds.
	Timeout time.Duration
	// CacheBytes bounds the cache. The default is 16 MiB.
	CacheBytes int
	// LookupIP defaults to the system's resolver. DNSResolver has such a method.
	LookupIP func(ctx context.Context, host string) ([]netip.Addr, error)
	// Dial connects to an address that has been checked. The default is a net.Dialer.
	Dial func(ctx context.Context, address netip.AddrPort) (net.Conn, error)
}

// HTTPSFetcher uses only HTTPS, follows no redirect, reaches no private address
// and reads 64 KiB at most. It caches as Cache-Control says, and is safe for concurrent use.
type HTTPSFetcher struct {
	lookups[string, Document]
	client *fetch.Client
}

// NewFetcher checks the configuration. It sends nothing.
func NewFetcher(config FetcherConfig) (*HTTPSFetcher, error) {
	if config.Timeout < 0 || config.CacheBytes < 0 {
		return nil, errors.New("the fetcher's timeout and cache size cannot be negative")
	}
	f := &HTTPSFetcher{client: fetch.New(fetch.Config{Timeout: config.Timeout, Allow: config.Allow, Roots: config.Roots, LookupIP: config.LookupIP, Dial: config.Dial})}
	f.init(cmp.Or(config.CacheBytes, 16<<20), cmp.Or(config.Timeout, 5*time.Second))
	f.fetch, f.domainOf = f.download, domainOfURL
	return f, nil
}

// Fetch implements Fetcher. Concurrent fetches of a URL share one request.
func (f *HTTPSFetcher) Fetch(ctx context.Context, url string) (Document, error) {
	return f.get(ctx, url)
}

// Keep implements Keeper.
func (f *HTTPSFetcher) Keep(url string) { f.keep(url) }

// download has the lifetimes of UASI -01 §10.5.
func (f *HTTPSFetcher) download(ctx context.Context, url string) (document Document, ttl time.Duration, size int, err error) {
	const perField = 64
	response, err := f.client.Get(ctx, url)
	switch ttl = time.Second; response.Status {
	case http.StatusOK:
		ttl = response.Lifetime(time.Hour)
	case http.StatusNotFound:
		ttl = response.Lifetime(maxNegativeTTL * time.Second)
	}
	size = cap(response.Body)
	for name, values := range response.Header {
		size += perField*len(values) + len(name) + len(strings.Join(values, ""))
	}
	return Document(response), min(ttl, maxTTL*time.Second), size, err
}

func domainOfURL(address string) string {
	u, err := url.Parse(address)
	if err != nil {
		return ""
	}
	return registered.Domain(strings.TrimSuffix(strings.ToLower(u.Hostname()), "."))
}
