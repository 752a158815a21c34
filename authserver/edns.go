package authserver

import "github.com/miekg/dns"

const (
	optSize      = 1 + recordHeader
	optionHeader = 4
	// maxNSID keeps room for an answer in the smallest reply.
	maxNSID = 128
	// paddingBlock is the size that replies over TLS are a multiple of (RFC 8467 §4.1).
	paddingBlock = 468
)

// explain gives rcode, and notes the extended error (RFC 8914) that goes with it.
func (r *responder) explain(rcode int, code uint16, text string) int {
	r.extendedCode, r.extendedText = code, text
	return rcode
}

func (r *responder) notSupported(rcode int, text string) int {
	return r.explain(rcode, dns.ExtendedErrorCodeNotSupported, text)
}

func (r *responder) prohibited(text string) int {
	return r.explain(dns.RcodeRefused, dns.ExtendedErrorCodeProhibited, text)
}

func (r *responder) notAuthoritative(rcode int) int {
	return r.explain(rcode, dns.ExtendedErrorCodeNotAuthoritative, "no such zone here")
}

func (r *responder) sendsNSID() bool { return r.req.wantsNSID && len(r.server.config.NSID) > 0 }

// optRoom is what must be kept free for the OPT record. An extended error and padding take what is left.
func (r *responder) optRoom() int {
	if !r.req.edns {
		return 0
	}
	size := optSize
	if r.req.cookie != nil {
		size += optionHeader + cookieSize
	}
	if r.sendsNSID() {
		size += optionHeader + len(r.server.config.NSID)
	}
	if r.req.wantsExpire {
		size += optionHeader + 4
	}
	return size
}

func startOption(wire []byte, code uint16, size int) []byte {
	return be.AppendUint16(be.AppendUint16(wire, code), uint16(size))
}

func (r *responder) addOPT(rcode int) {
	var flags byte
	if r.req.dnssecOK {
		flags = 0x80
	}
	spare := r.msg.limit - len(r.msg.wire) - optionHeader
	wire := be.AppendUint16(be.AppendUint16(append(r.msg.wire, 0), dns.TypeOPT), maxUDPSize)
	wire = append(wire, byte(rcode>>4), 0, flags, 0, 0, 0)
	start := len(wire)
	if r.req.cookie != nil {
		wire = append(startOption(wire, dns.EDNS0COOKIE, cookieSize), r.cookie[:]...)
	}
	if nsid := r.server.config.NSID; r.sendsNSID() {
		wire = append(startOption(wire, dns.EDNS0NSID, len(nsid)), nsid...)
	}
	// A primary's copy never ages, so it gives the SOA's own value (RFC 7314 §3.1).
	if r.req.wantsExpire && r.zone != nil && be.Uint16(r.msg.wire[2:])&flagAA != 0 {
		soa := r.zone.soa.first()
		wire = append(startOption(wire, dns.EDNS0EXPIRE, 4), soa[len(soa)-8:][:4]...)
	}
	if size := 2 + len(r.extendedText); r.extendedText != "" && size <= spare {
		wire = append(be.AppendUint16(startOption(wire, dns.EDNS0EDE, size), r.extendedCode), r.extendedText...)
		spare -= optionHeader + size
	}
	if size := paddingBlock - 1 - (len(wire)+optionHeader-1)%paddingBlock; r.req.padded && r.overTLS() && size <= spare {
		wire = append(startOption(wire, dns.EDNS0PADDING, size), make([]byte, size)...)
	}
	be.PutUint16(wire[start-2:], uint16(len(wire)-start))
	r.msg.wire = wire
	r.msg.count(additional)
}
