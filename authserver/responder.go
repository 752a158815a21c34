package authserver

import (
	"net/netip"
	"runtime/debug"

	"github.com/miekg/dns"
)

const (
	plainUDPSize = 512
	// maxUDPSize avoids fragments on any IPv6 path: 1,280 less the IP and UDP headers.
	maxUDPSize = 1232
	// maxUDPRequest is larger than any query; a larger update belongs on TCP.
	maxUDPRequest = 4096
	// replyBuffer leaves room for the one record that is found not to fit.
	replyBuffer = 2048
)

// Outcomes of dispatch that are not rcodes.
const (
	replySent     = -1 - iota // a transfer has written its own messages
	replyDeferred             // the request may block, so it needs a goroutine of its own
)

// responder turns requests into replies. One goroutine owns it, and its buffers
// are reused, so a query allocates nothing.
type responder struct {
	server *Server
	stream *tcpConn // nil over UDP
	// holdsUpdateSlot is set in the goroutine that takes over a deferred update.
	holdsUpdateSlot bool

	client    netip.Addr
	now       int64
	access    *accessRules // only for requests that need it
	req       request
	tsig      *tsigSession // nil unless the request has a TSIG record
	cookie    [cookieSize]byte
	hashInput []byte
	msg       message
	deferred  bool
	// The reply has an extended error unless its text is empty.
	extendedCode uint16
	extendedText string

	zone       *Zone
	subject    []byte // the name that rate limiting counts the reply under
	proof      []entry
	chain      [][]byte
	dnames     []rrset
	hosts      [][]byte
	aliases    [maxChain][]byte
	lowerNames []byte
}

// respond gives the reply to packet, written over buffer, or nil for none.
func (r *responder) respond(packet, buffer []byte, client netip.Addr, now int64) (reply []byte) {
	defer func() {
		if problem := recover(); problem != nil {
			r.server.counters.panics.Add(1)
			r.server.log.Error("a request caused a panic", "client", client, "panic", problem, "stack", string(debug.Stack()))
			reply = nil
		}
		r.release()
	}()
	r.client, r.now, r.tsig, r.access, r.subject, r.deferred = client.Unmap(), now, nil, nil, nil, false
	r.extendedText = ""
	if len(packet) < headerSize || be.Uint16(packet[2:])&flagQR != 0 {
		r.server.counters.ignored.Add(1)
		return nil
	}
	rcode := r.admit(packet)
	// A valid cookie or signature shows that the source address is not forged.
	proven := r.req.cookie != nil && r.renewCookie() || r.signedBy() != ""
	r.startReply(buffer)
	empty := r.msg.mark()
	if rcode == dns.RcodeSuccess {
		rcode = r.dispatch(packet)
	}
	if rcode < 0 {
		r.deferred = rcode == replyDeferred
		return nil
	}
	verdict := send
	if r.stream == nil && !proven {
		verdict = r.server.limiter.judge(r.client, r.subject, rcode, now)
	}
	if verdict == drop {
		r.server.counters.dropped.Add(1)
		return nil
	}
	if verdict == slip {
		r.server.counters.slipped.Add(1)
	}
	if verdict == slip || r.msg.full {
		r.msg.rewind(empty)
		r.msg.setFlags(flagTC)
	}
	r.server.counters.countReply(r.stream != nil, rcode)
	return r.finishReply(rcode)
}

// release lets go of the zone, so that an idle socket keeps no old version alive.
func (r *responder) release() {
	r.zone, r.lowerNames = nil, r.lowerNames[:0]
	clear(r.proof)
	clear(r.chain)
	clear(r.dnames)
	clear(r.hosts)
	r.proof, r.chain, r.dnames, r.hosts = r.proof[:0], r.chain[:0], r.dnames[:0], r.hosts[:0]
}

// admit parses and authenticates a request. Any rcode but NOERROR ends it.
func (r *responder) admit(packet []byte) int {
	if !r.req.parse(packet) {
		if opcode := r.req.opcode(); opcode != dns.OpcodeQuery && opcode != dns.OpcodeUpdate {
			return dns.RcodeNotImplemented
		}
		return dns.RcodeFormatError
	}
	if r.req.tsigStart != 0 {
		r.access = r.server.access.Load()
		if r.tsig = verifyTSIG(packet, r.req.tsigStart, r.access.keys, r.now); r.tsig == nil {
			return dns.RcodeFormatError
		}
		if r.tsig.failure != 0 {
			return dns.RcodeNotAuth
		}
	}
	if r.req.ednsVersion != 0 {
		return dns.RcodeBadVers
	}
	return dns.RcodeSuccess
}

func (r *responder) dispatch(packet []byte) int {
	q := &r.req
	switch q.opcode() {
	case dns.OpcodeQuery:
	case dns.OpcodeUpdate:
		return r.update(packet)
	case dns.OpcodeNotify:
		return r.notSupported(dns.RcodeRefused, "no zone here is a secondary")
	default:
		return r.notSupported(dns.RcodeNotImplemented, "unknown opcode")
	}
	switch {
	case q.question == nil && q.cookie != nil:
		return dns.RcodeSuccess // the client only wants a cookie (RFC 7873 §5.4)
	case q.question == nil, q.qtype == dns.TypeOPT, q.qtype == dns.TypeTSIG:
		return dns.RcodeFormatError
	case q.qclass != dns.ClassINET && q.qclass != dns.ClassANY:
		return r.notSupported(dns.RcodeRefused, "only class IN is served")
	case q.qtype == dns.TypeAXFR, q.qtype == dns.TypeIXFR:
		return r.transfer()
	case q.qtype == dns.TypeMAILA, q.qtype == dns.TypeMAILB, q.qtype == dns.TypeTKEY:
		return r.notSupported(dns.RcodeNotImplemented, "this type is not served")
	}
	return r.answer()
}

// startReply writes the header and question, and keeps room for what finishReply adds.
func (r *responder) startReply(buffer []byte) {
	q := &r.req
	limit := maxMessage
	if r.stream == nil {
		limit = min(max(q.udpSize, plainUDPSize), maxUDPSize)
	}
	limit -= r.optRoom()
	if r.tsig != nil {
		limit -= r.tsig.size()
	}
	r.msg.start(buffer, q.id, flagQR|q.flags&(opcodeBits|flagRD|flagCD), limit)
	if q.question != nil {
		r.msg.addQuestion(q.question, q.name)
	}
}

func (r *responder) finishReply(rcode int) []byte {
	r.msg.setFlags(uint16(rcode & 0xf))
	if r.req.edns {
		r.addOPT(rcode)
	}
	if r.tsig != nil {
		r.tsig.sign(&r.msg, r.now)
	}
	return r.msg.wire
}
