package query

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"

	"github.com/keyzone/keyzone/zone"
)

// Server is one nameserver, with every address that it has.
type Server struct {
	Name      string
	Addresses []string
}

// At gives the server at one address.
func At(address string) Server { return Server{address, []string{address}} }

// ErrNoZone is the error of looking for the nameservers of a name that is not a zone.
var ErrNoZone = errors.New("it has no NS records")

// Nameservers finds a zone's NS hosts and their addresses, through resolver or
// else the system's. Only this goes through a cache; the records never do.
func (Network) Nameservers(ctx context.Context, resolver string, origin zone.Name) ([]Server, error) {
	hosts, err := through(resolver).LookupNS(ctx, origin.String())
	if failure, ok := errors.AsType[*net.DNSError](err); ok && failure.IsNotFound || err == nil && len(hosts) == 0 {
		err = ErrNoZone
	}
	if err != nil {
		return nil, fmt.Errorf("finding the nameservers of %s: %w", origin.Bare(), err)
	}
	names := make([]string, len(hosts))
	for i, host := range hosts {
		names[i] = host.Host
	}
	return Hosts(ctx, resolver, origin, names)
}

func through(resolver string) *net.Resolver {
	if resolver == "" {
		return net.DefaultResolver
	}
	return &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, resolver)
	}}
}

// Hosts finds the addresses of a zone's nameservers.
func Hosts(ctx context.Context, resolver string, origin zone.Name, hosts []string) (servers []Server, err error) {
	for _, host := range hosts {
		ips, err := through(resolver).LookupNetIP(ctx, "ip", host)
		if err != nil {
			return nil, fmt.Errorf("finding the address of %s, a nameserver of %s: %w", host, origin.Bare(), err)
		}
		server := Server{Name: host}
		for _, ip := range ips {
			server.Addresses = append(server.Addresses, net.JoinHostPort(ip.Unmap().String(), "53"))
		}
		slices.Sort(server.Addresses)
		servers = append(servers, server)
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
