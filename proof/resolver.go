package proof

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/proof/internal/registered"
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
	// NXDomain is true if the name does not exist at all.
	NXDomain bool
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
	lookups[string, Answer] // by bare name
	servers                 []server
}

type server struct {
	addr    string
	trusted bool
}

// NewResolver checks the configuration. It sends nothing.
func NewResolver(config ResolverConfig) (*DNSResolver, error) {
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
	r := &DNSResolver{}
	r.init(cmp.Or(config.CacheBytes, 16<<20), cmp.Or(config.Timeout, 5*time.Second))
	r.fetch, r.domainOf = r.fetchTXT, registered.Domain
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
	return r, nil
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
	// A known sender's names mostly have the spelling that they are cached under, and need no parsing.
	if !r.isKept(text) {
		name, err := zone.ParseName(text)
		if err != nil {
			return Answer{}, err
		}
		text = name.Bare()
	}
	answer, err := r.get(ctx, text)
	answer.Values = slices.Clone(answer.Values)
	return answer, err
}

// Keep implements Keeper.
func (r *DNSResolver) Keep(text string) {
	if r.isKept(text) {
		return
	}
	if name, err := zone.ParseName(text); err == nil {
		r.keep(name.Bare())
	}
}

// LookupIP gives a host's addresses from the resolver's servers. It caches nothing.
func (r *DNSResolver) LookupIP(ctx context.Context, host string) (addresses []netip.Addr, err error) {
	name, err := zone.ParseName(host)
	if err != nil {
		return nil, err
	}
	for _, rrtype := range []uint16{dns.TypeA, dns.TypeAAAA} {
		found, _, failure := r.resolve(ctx, name, rrtype)
		for _, rdata := range found.Values {
			if address, ok := netip.AddrFromSlice([]byte(rdata)); ok {
				addresses = append(addresses, address)
			}
		}
		err = cmp.Or(err, failure)
	}
	if len(addresses) == 0 {
		return nil, err
	}
	return addresses, nil
}

func (r *DNSResolver) fetchTXT(ctx context.Context, bare string) (answer Answer, ttl time.Duration, size int, err error) {
	const perValue = 16
	name, err := zone.ParseName(bare)
	if err != nil {
		return Answer{}, 0, 0, err
	}
	answer, seconds, err := r.resolve(ctx, name, dns.TypeTXT)
	for _, value := range answer.Values {
		size += perValue + len(value)
	}
	return answer, time.Duration(seconds) * time.Second, size, err
}
