package authserver

import (
	"bytes"
	"context"
	"net/netip"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// maxUpdates bounds the calls of an UpdateFunc that run at once.
const maxUpdates = 64

// UpdateFunc carries out a dynamic update (RFC 2136), and gives the reply's rcode.
// It sees only updates to a served zone that the named key signed correctly.
// What that key may change is for it to decide. It may block, and is called concurrently.
type UpdateFunc func(ctx context.Context, key zone.Name, update *dns.Msg) (rcode int)

func (r *responder) update(packet []byte) int {
	s := r.server
	switch {
	case s.config.Update == nil:
		return r.notSupported(dns.RcodeRefused, "this server takes no updates")
	case r.req.question == nil || r.req.qtype != dns.TypeSOA:
		return dns.RcodeFormatError
	case r.signedBy() == "":
		return r.prohibited("an update needs a TSIG signature")
	case r.req.qclass != dns.ClassINET || s.current(zone.Name(r.req.name)) == nil:
		return r.notAuthoritative(dns.RcodeNotAuth)
	}
	if !r.holdsUpdateSlot {
		select {
		case s.updateSlots <- struct{}{}:
		default:
			return r.explain(dns.RcodeServerFailure, dns.ExtendedErrorCodeOther, "too many updates at once")
		}
		if r.stream == nil {
			return replyDeferred
		}
		defer func() { <-s.updateSlots }()
		defer r.stream.protect()()
	}
	update := new(dns.Msg)
	if update.Unpack(packet) != nil {
		return dns.RcodeFormatError
	}
	rcode := s.config.Update(s.aborted, r.signedBy(), update)
	r.now = time.Now().Unix()
	if rcode < 0 || rcode > 0xf {
		return dns.RcodeServerFailure
	}
	if rcode == dns.RcodeRefused {
		return r.prohibited("this key may not make this change")
	}
	return rcode
}

// finishDeferred answers a UDP update away from the socket's loop, and frees its slot.
func (s *Server) finishDeferred(socket *udpSocket, packet, control []byte, client netip.AddrPort) {
	packet, control = bytes.Clone(packet), bytes.Clone(control)
	s.running.Go(func() {
		defer func() { <-s.updateSlots }()
		r := &responder{server: s, holdsUpdateSlot: true}
		if reply := r.respond(packet, nil, client.Addr(), time.Now().Unix()); reply != nil {
			_, _, _ = socket.WriteMsgUDPAddrPort(reply, control, client) // the client retries
		}
	})
}
