package proof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/miekg/dns"
	"golang.org/x/sync/singleflight"

	"github.com/keyzone/keyzone/zone"
)

// Security is the DNSSEC state of an answer (RFC 4033 §5).
type Security string

// The states.
const (
	Secure   Security = "secure"   // a trusted resolver validated it
	Insecure Security = "insecure" // unsigned, or nobody trusted validated it
	Bogus    Security = "bogus"    // validation failed; its data is never used
)

// ErrBogus is the error of a look-up that failed DNSSEC validation.
var ErrBogus = errors.New("DNSSEC validation failed")

// Answer is the TXT data at a name. It has no values if the name or the type does not exist.
type Answer struct {
	// Values holds each record's raw bytes, with its strings joined.
	Values   []string
	Security Security
	// ZeroTTL is true if the records are known to be published with a TTL of 0.
	// A cache's countdown to 0 is not that.
	ZeroTTL bool
}

// Resolver fetches TXT records. Its error wraps ErrBogus for a bogus answer.
type Resolver interface {
	LookupTXT(ctx context.Context, name string) (Answer, error)
}

// ResolverConfig configures a DNSResolver. The zero value works.
type ResolverConfig struct {
	// Servers holds addresses, with or without a port. The next is asked when
	// one is silent or refuses. The default is those of /etc/resolv.conf.
	Servers []string
	// Trusted holds the servers whose AD bit is believed, as the path to them is
	// safe. Nil means loopback, and an empty list none.
	Trusted []netip.Prefix
	// Timeout bounds one look-up with all its retries. The default is 5 seconds.
	Timeout time.Duration
	// CacheBytes bounds the cache. The default is 16 MiB.
	CacheBytes int
}

// DNSResolver asks recursive or authoritative servers, and caches each answer
// for its TTL and no longer. It is safe for concurrent use.
type DNSResolver struct {
	servers []server
	timeout time.Duration
	now     func() time.Time
	flights singleflight.Group
	// slots bounds the sockets that a flood of invented names can open.
	slots chan struct{}

	mu        sync.Mutex
	cache     *simplelru.LRU[zone.Name, cached]
	bytesLeft int
}

type server struct {
	addr    string
	trusted bool
}

type cached struct {
	answer Answer
	err    error
	until  time.Time
}

func (c cached) size(name zone.Name) int {
	const perEntry, perValue = 256, 16
	size := perEntry + len(name)
	for _, value := range c.answer.Values {
		size += perValue + len(value)
	}
	return size
}

// NewResolver checks the configuration. It sends nothing.
func NewResolver(config ResolverConfig) (*DNSResolver, error) {
	const concurrentLookups = 512
	if config.Timeout < 0 || config.CacheBytes < 0 {
		return nil, errors.New("the resolver's timeout and cache size cannot be negative")
	}
	if len(config.Servers) == 0 {
		system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
		if err != nil {
			return nil, fmt.Errorf("no resolver is named, and the system's is unknown: %w", err)
		}
		if config.Servers = system.Servers; len(system.Servers) == 0 {
			return nil, errors.New("no resolver is named, and /etc/resolv.conf has none")
		}
	}
	r := &DNSResolver{
		timeout: cmp.Or(config.Timeout, 5*time.Second), bytesLeft: cmp.Or(config.CacheBytes, 16<<20),
		now: time.Now, slots: make(chan struct{}, concurrentLookups),
	}
	for _, text := range config.Servers {
		addr, err := parseServer(text)
		if err != nil {
			return nil, err
		}
		ip := addr.Addr().Unmap().WithZone("")
		trusted := config.Trusted == nil && ip.IsLoopback() ||
			slices.ContainsFunc(config.Trusted, func(p netip.Prefix) bool { return p.Contains(ip) })
		r.servers = append(r.servers, server{addr.String(), trusted})
	}
	var err error
	r.cache, err = simplelru.NewLRU(math.MaxInt, func(name zone.Name, entry cached) { r.bytesLeft += entry.size(name) })
	return r, err
}

func parseServer(text string) (netip.AddrPort, error) {
	numeric := strings.Replace(text, "localhost", "127.0.0.1", 1)
	if ip, err := netip.ParseAddr(numeric); err == nil {
		return netip.AddrPortFrom(ip, 53), nil
	}
	addr, err := netip.ParseAddrPort(numeric)
	if err != nil || addr.Port() == 0 {
		return addr, fmt.Errorf("the resolver %q is not an IP address with an optional port, such as 127.0.0.1:53", text)
	}
	return addr, nil
}

// LookupTXT implements Resolver. Concurrent look-ups of a name share one query,
// which outlives a caller that gives up.
func (r *DNSResolver) LookupTXT(ctx context.Context, text string) (Answer, error) {
	name, err := zone.ParseName(text)
	if err != nil {
		return Answer{}, err
	}
	entry, ok := r.recall(name)
	if !ok {
		select {
		case <-ctx.Done():
			return Answer{}, ctx.Err()
		case flight := <-r.flights.DoChan(string(name), func() (any, error) { return r.fetch(name), nil }):
			entry = flight.Val.(cached)
		}
	}
	entry.answer.Values = slices.Clone(entry.answer.Values)
	return entry.answer, entry.err
}

func (r *DNSResolver) recall(name zone.Name) (cached, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	entry, ok := r.cache.Get(name)
	// The monotonic clock stops while a machine sleeps, and the wall clock can be set back.
	now := r.now()
	return entry, ok && now.Before(entry.until) && now.Round(0).Before(entry.until.Round(0))
}

func (r *DNSResolver) fetch(name zone.Name) cached {
	if entry, ok := r.recall(name); ok {
		return entry // a flight landed between the caller's miss and this one's start
	}
	ctx, cancel := context.WithTimeout(context.Background(), r.timeout)
	defer cancel()
	select {
	case r.slots <- struct{}{}:
		defer func() { <-r.slots }()
	case <-ctx.Done():
		return cached{err: errors.New("too many DNS look-ups are waiting")}
	}
	asked := r.now()
	answer, ttl, err := r.resolve(ctx, name)
	entry := cached{answer, err, asked.Add(time.Duration(ttl) * time.Second)}
	if err != nil {
		entry.until = r.now().Add(time.Second) // RFC 9520 §3.2
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	r.cache.Remove(name)
	r.cache.Add(name, entry)
	for r.bytesLeft -= entry.size(name); r.bytesLeft < 0; {
		r.cache.RemoveOldest()
	}
	return entry
}
