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
	HTTP              Web
	Public            PublicListener
	// NSID is the name that the nameserver gives to clients that ask.
	NSID string
	TLS  TLS
}

// TLS is where the nameserver answers over TLS. It does not if Listen is empty.
type TLS struct {
	Listen []netip.AddrPort
	// Cert and Key are PEM files.
	Cert, Key string
}

var (
	tlsKeys       = []string{"listen", "cert", "key"}
	serverKeys    = []string{"listen", "advertise", "rate_limit", "tcp_connections", "tcp_idle_timeout", "nsid", "tls", "http", "http_tls", "http_insecure", "http_hosts", "http_rate", "public", "public_tls"}
	rateLimitKeys = []string{"per_second", "slip", "exempt"}
)

func (d *decoder) server(n *node) Server {
	f := d.fields(n, serverKeys)
	server := Server{
		Advertise:         d.address(f.get("advertise")),
		RateLimit:         d.rateLimit(f.get("rate_limit")),
		MaxTCPConnections: int(d.number(f.get("tcp_connections"), 0, 1, math.MaxInt32)),
		TCPIdleTimeout:    d.lifetime(f.get("tcp_idle_timeout"), 0),
		HTTP:              d.web(f),
		Public:            d.publicListener(f),
		NSID:              d.text(f.get("nsid")),
		Listen:            d.listen(f.get("listen"), 53, nil),
	}
	if len(server.NSID) > 128 {
		d.fail(f.get("nsid"), "shorten it", "`nsid` has more than 128 bytes")
	}
	if len(server.Listen) == 0 {
		server.Listen = []netip.AddrPort{netip.MustParseAddrPort("127.0.0.1:5300")}
	}
	server.TLS = d.tls(f.get("tls"), server.Listen)
	return server
}

// listen reads addresses that are not among those taken. One with no port gets port.
func (d *decoder) listen(n *node, port uint16, taken []netip.AddrPort) (all []netip.AddrPort) {
	for _, item := range d.items(n) {
		text := d.text(item)
		if ip, err := netip.ParseAddr(text); err == nil {
			text = netip.AddrPortFrom(ip, port).String()
		}
		addresses, err := ParseListen(text)
		d.check(item, err, "")
		for _, address := range addresses {
			if address.Port() != 0 && slices.Contains(slices.Concat(all, taken), address) {
				d.fail(item, "", fmt.Sprintf("%s is listed twice", address))
			}
			all = append(all, address)
		}
	}
	return all
}

func (d *decoder) tls(n *node, plain []netip.AddrPort) TLS {
	if n == nil {
		return TLS{}
	}
	const hint = `write tls: {listen: [":853"], cert: FILE, key: FILE}`
	f := d.fields(n, tlsKeys)
	settings := TLS{Listen: d.listen(d.require(f, n, "listen", hint), 853, plain), Cert: d.path(d.require(f, n, "cert", hint)), Key: d.path(d.require(f, n, "key", hint))}
	if len(settings.Listen) == 0 || settings.Cert == "" || settings.Key == "" {
		d.fail(n, hint, "an address or a file's name is empty")
	}
	return settings
}

// ParseListen reads IP addresses with their ports. A port alone means every
// address of both families, and port 0 any free port.
func ParseListen(texts ...string) ([]netip.AddrPort, error) {
	var addresses []netip.AddrPort
	for _, text := range texts {
		forms := []string{strings.Replace(text, "localhost:", "127.0.0.1:", 1)}
		if ip, err := netip.ParseAddr(text); err == nil {
			forms[0] = netip.AddrPortFrom(ip, 53).String()
		} else if strings.HasPrefix(text, ":") {
			forms = []string{"0.0.0.0" + text, "[::]" + text}
		}
		for _, form := range forms {
			address, err := netip.ParseAddrPort(form)
			if err != nil {
				return nil, fmt.Errorf("%q is not an IP address and port, such as 127.0.0.1:5300 or [::1]:5300", text)
			}
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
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
