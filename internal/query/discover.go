package query

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Server is one nameserver, with every address that it has.
type Server struct {
	Name      string
	Addresses []string
}

// At gives the server at one address.
func At(address string) Server { return Server{address, []string{address}} }

// The errors of a resolver that knows there is no such thing, as against one that cannot tell.
var (
	ErrNoZone    = errors.New("it has no NS records")
	ErrNoAddress = errors.New("it has no address")
)

// LookupNS implements Network. Only names and addresses go through a cache; the records never do.
func (DNS) LookupNS(ctx context.Context, resolver string, origin zone.Name) (hosts []zone.Name, err error) {
	found, err := through(resolver).LookupNS(ctx, origin.String())
	for _, ns := range found {
		if host, err := zone.ParseName(ns.Host); err == nil {
			hosts = append(hosts, host)
		}
	}
	if err == nil && len(hosts) == 0 {
		return nil, ErrNoZone
	}
	return hosts, lookupError(err, ErrNoZone)
}

// LookupHost implements Network.
func (DNS) LookupHost(ctx context.Context, resolver string, host zone.Name) (addresses []string, err error) {
	ips, err := through(resolver).LookupNetIP(ctx, "ip", host.String())
	for _, ip := range ips {
		addresses = append(addresses, netip.AddrPortFrom(ip.Unmap(), port).String())
	}
	slices.Sort(addresses)
	return addresses, lookupError(err, ErrNoAddress)
}

// lookupError leaves out the resolver's address, which Go gives wrongly, and the local port.
func lookupError(err, notFound error) error {
	failure, ok := errors.AsType[*net.DNSError](err)
	switch {
	case !ok:
		return err
	case failure.IsNotFound:
		return notFound
	}
	parts := strings.Split(failure.Err, ": ")
	return fmt.Errorf("the resolver gives no answer (%s)", parts[len(parts)-1])
}

func through(resolver string) *net.Resolver {
	if resolver == "" {
		return net.DefaultResolver
	}
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, resolver)
	}}
}

// port is the only one that an NS record can lead to.
const port = 53

// AddressesIn gives the nameserver addresses in an A or AAAA set, and none for any other.
func AddressesIn(set zone.RRset) (addresses []string) {
	for _, rdata := range set.Data {
		if ip, ok := netip.AddrFromSlice(rdata); ok && (set.Type == dns.TypeA || set.Type == dns.TypeAAAA) {
			addresses = append(addresses, netip.AddrPortFrom(ip.Unmap(), port).String())
		}
	}
	return addresses
}

// HostsIn gives the names in an NS set.
func HostsIn(ns zone.RRset) []zone.Name {
	hosts := make([]zone.Name, len(ns.Data))
	for i, rdata := range ns.Data {
		hosts[i], _ = zone.ReadName(rdata)
	}
	return hosts
}

// Nameservers finds a zone's NS hosts, each with its addresses.
func Nameservers(ctx context.Context, network Network, resolver string, origin zone.Name) ([]Server, error) {
	hosts, err := network.LookupNS(ctx, resolver, origin)
	if err != nil {
		return nil, fmt.Errorf("finding the nameservers of %s: %w", origin.Bare(), err)
	}
	return Hosts(ctx, network, resolver, origin, hosts)
}

// Hosts finds the addresses of a zone's nameservers.
func Hosts(ctx context.Context, network Network, resolver string, origin zone.Name, hosts []zone.Name) (servers []Server, err error) {
	for _, host := range hosts {
		addresses, err := network.LookupHost(ctx, resolver, host)
		if err != nil {
			return nil, fmt.Errorf("finding the address of %s, a nameserver of %s: %w", host, origin.Bare(), err)
		}
		servers = append(servers, Server{host.String(), addresses})
	}
	return servers, nil
}

// Reachable gives the server's addresses that this machine has a route to, so
// that one without IPv6 can still confirm. With none, it gives them all.
func (s Server) Reachable() []string {
	if len(s.Addresses) == 1 {
		return s.Addresses
	}
	routed := slices.DeleteFunc(slices.Clone(s.Addresses), func(address string) bool {
		conn, err := net.Dial("udp", address) // sends nothing
		return err != nil || conn.Close() != nil
	})
	if len(routed) == 0 {
		return s.Addresses
	}
	return routed
}
