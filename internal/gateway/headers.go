package gateway

import (
	"context"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/proof/httpproof"
)

// The headers that name a proved sender.
const (
	domainHeader   = "Keyzone-Domain"
	recordHeader   = "Keyzone-Record"
	protocolHeader = "Keyzone-Protocol"
	// bodyHeader is "proved" if the gateway has read the body, and the signature covers all of it.
	bodyHeader = "Keyzone-Body"
)

func nameSender(ctx context.Context, header http.Header, sawBody bool) {
	sender, proved := httpproof.Identity(ctx)
	if !proved {
		return
	}
	values := []string{sender.Domain, sender.Record, string(sender.Protocol), "proved"} // one allocation for all
	header[domainHeader], header[recordHeader], header[protocolHeader] = values[0:1:1], values[1:2:2], values[2:3:3]
	if sawBody && sender.BodyProved {
		header[bodyHeader] = values[3:]
	}
}

// foldsTo reports whether a name starts with prefix once its case and punctuation
// are gone. CGI, PHP and WSGI read Keyzone_Domain and keyzone.domain as Keyzone-Domain.
func foldsTo(name, prefix string) bool {
	for _, b := range []byte(name) {
		if prefix == "" {
			break
		}
		switch lower := b | 0x20; {
		case (lower < 'a' || lower > 'z') && (b < '0' || b > '9'):
		case lower != prefix[0]:
			return false
		default:
			prefix = prefix[1:]
		}
	}
	return prefix == ""
}

func isOurs(name string) bool { return foldsTo(name, "keyzone") }

func isForwarded(name string) bool {
	return foldsTo(name, "xforwarded") || foldsTo(name, "forwarded") || foldsTo(name, "xrealip") || foldsTo(name, "xoriginalur") || foldsTo(name, "xoriginalmethod")
}

// sourceOf gives the client's address: the last in the chain that is not a listed proxy's.
func (g *Gateway) sourceOf(r *http.Request) (source netip.Addr, viaProxy bool) {
	listed := func(address netip.Addr) bool {
		return slices.ContainsFunc(g.options.Proxies, func(p netip.Prefix) bool { return p.Contains(address) })
	}
	if source = parseHop(r.RemoteAddr); !listed(source) {
		return source, false
	}
	for _, hop := range slices.Backward(strings.Split(strings.Join(r.Header["X-Forwarded-For"], ","), ",")) {
		// An unknown source would skip SAIP's check of it, so a bad entry leaves the last good one.
		next := parseHop(strings.TrimSpace(hop))
		if !next.IsValid() {
			break
		}
		if source = next; !listed(source) {
			break
		}
	}
	return source, true
}

func parseHop(text string) netip.Addr {
	withPort, err := netip.ParseAddrPort(text)
	address := withPort.Addr()
	if err != nil {
		address, _ = netip.ParseAddr(text)
	}
	return address.Unmap().WithZone("")
}
