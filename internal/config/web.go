package config

import (
	"fmt"
	"net/netip"
	"strings"
)

// Web is how `serve` answers HTTP. It does not if Address is empty.
type Web struct {
	// Address is an IP address and port, or a port alone for every address.
	Address  string
	Loopback bool
	// Cert and Key are PEM files; both are empty without TLS.
	Cert, Key string
	// Hosts are the names under which a proxy passes requests to a loopback listener.
	Hosts []string
	// Rate is the requests a second that one token, or one address with no token, may make.
	Rate int
}

var httpTLSKeys = []string{"cert", "key"}

func (d *decoder) web(f fields) Web {
	n := f.get("http")
	if n == nil {
		d.forbid(f, "a server that has no `http`", "http_tls", "http_insecure", "http_hosts", "http_rate")
		return Web{}
	}
	web := Web{Address: strings.Replace(d.text(n), "localhost:", "127.0.0.1:", 1), Rate: int(d.number(f.get("http_rate"), 100, 1, 1_000_000))}
	full := web.Address
	if strings.HasPrefix(full, ":") {
		full = "0.0.0.0" + full
	}
	address, err := netip.ParseAddrPort(full)
	if err != nil {
		d.fail(n, "", fmt.Sprintf("%q is not an IP address and port, such as 127.0.0.1:8053", n.text))
	}
	if web.Loopback = address.Addr().IsLoopback(); !web.Loopback {
		d.forbid(f, "an address off loopback, which answers under any name", "http_hosts")
	}
	web.Hosts = each(d, f.get("http_hosts"), func(n *node) string { return d.name(n).Bare() })
	insecure := d.flag(f.get("http_insecure"), false)
	if tls := f.get("http_tls"); tls != nil {
		const hint = "write http_tls: {cert: FILE, key: FILE}"
		files := d.fields(tls, httpTLSKeys)
		web.Cert, web.Key = d.path(d.require(files, tls, "cert", hint)), d.path(d.require(files, tls, "key", hint))
		if web.Cert == "" || web.Key == "" {
			d.fail(tls, hint, "a file's name is empty")
		}
		if insecure {
			d.forbid(f, "`http_tls`", "http_insecure")
		}
	} else if !web.Loopback && !insecure {
		d.fail(n, "write http_tls: {cert: FILE, key: FILE}; or http_insecure: true, if something else encrypts the path",
			fmt.Sprintf("%s is not a loopback address, so without TLS tokens would cross the network in the clear", n.text))
	}
	return web
}
