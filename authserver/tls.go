package authserver

import (
	"crypto/tls"
	"errors"
	"net/netip"
)

// ListenTLS starts answering queries (RFC 7858) and transfers (RFC 9103) over TLS on
// an IP address and port, and gives the address that it bound. config supplies the certificate.
func (s *Server) ListenTLS(address string, config *tls.Config) (netip.AddrPort, error) {
	addr, err := parseAddress(address)
	if err != nil {
		return netip.AddrPort{}, err
	}
	if config == nil {
		return netip.AddrPort{}, errors.New("cannot listen for TLS with no certificate")
	}
	l, err := bindTCP(addr)
	if err != nil {
		return netip.AddrPort{}, err
	}
	l.tls = config.Clone()
	l.tls.NextProtos, l.tls.MinVersion = []string{"dot"}, max(config.MinVersion, tls.VersionTLS12)
	return s.start(l)
}

func (r *responder) overTLS() bool { return r.stream != nil && r.stream.tls != nil }

// transportFault says why the connection is not fit for a transfer under policy, or gives "".
func (r *responder) transportFault(policy TransferPolicy) string {
	switch {
	case r.overTLS() && r.stream.tls.ConnectionState().Version < tls.VersionTLS13:
		return "a transfer needs TLS 1.3" // RFC 9103 §7.2
	case policy.TLSOnly && !r.overTLS():
		return "this zone is transferred only over TLS"
	}
	return ""
}
