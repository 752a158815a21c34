package config

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/authserver"
)

// Server is how `serve` listens. It belongs to one process, and is not stored.
type Server struct {
	Listen []netip.AddrPort
	// Advertise is where other machines reach this server to confirm a change.
	Advertise         string
	RateLimit         authserver.RateLimit
	MaxTCPConnections int
	TCPIdleTimeout    time.Duration
	HTTP              string
}

var (
	serverKeys    = []string{"listen", "advertise", "rate_limit", "tcp_connections", "tcp_idle_timeout", "http"}
	rateLimitKeys = []string{"per_second", "slip", "exempt"}
)

func (d *decoder) server(n *node) Server {
	f := d.fields(n, serverKeys)
	server := Server{
		Advertise:         d.address(f.get("advertise")),
		RateLimit:         d.rateLimit(f.get("rate_limit")),
		MaxTCPConnections: int(d.number(f.get("tcp_connections"), 0, 1, math.MaxInt32)),
		TCPIdleTimeout:    d.lifetime(f.get("tcp_idle_timeout"), 0),
		HTTP:              d.text(f.get("http")),
	}
	for _, item := range d.items(f.get("listen")) {
		for _, address := range d.listenAddresses(item) {
			if address.Port() != 0 && slices.Contains(server.Listen, address) {
				d.fail(item, "", fmt.Sprintf("%s is listed twice", address))
			}
			server.Listen = append(server.Listen, address)
		}
	}
	if len(server.Listen) == 0 {
		server.Listen = []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:5300")}
	}
	return server
}

// listenAddresses reads an IP address and port. A port alone means every
// address of both families, and port 0 any free port.
func (d *decoder) listenAddresses(n *node) []netip.AddrPort {
	texts := []string{strings.Replace(d.text(n), "localhost:", "127.0.0.1:", 1)}
	if strings.HasPrefix(n.text, ":") && !strings.HasPrefix(n.text, "::") {
		texts = []string{"0.0.0.0" + n.text, "[::]" + n.text}
	}
	var addresses []netip.AddrPort
	for _, text := range texts {
		address, err := netip.ParseAddrPort(text)
		if err != nil {
			address = d.ipAddress(n)
		}
		addresses = append(addresses, address)
	}
	return addresses
}

func (d *decoder) rateLimit(n *node) authserver.RateLimit {
	if n != nil && n.kind == scalar {
		if d.flag(n, true) {
			return authserver.RateLimit{}
		}
		return authserver.RateLimit{PerSecond: -1}
	}
	f := d.fields(n, rateLimitKeys)
	limit := authserver.RateLimit{
		PerSecond: int(d.number(f.get("per_second"), 0, 1, 1_000_000)),
		Slip:      int(d.number(f.get("slip"), 2, 0, 100)),
	}
	if limit.Slip == 0 {
		limit.Slip = -1
	}
	if exempt := f.get("exempt"); exempt != nil {
		limit.Exempt = append([]netip.Prefix{}, each(d, exempt, d.prefix)...)
	}
	return limit
}
