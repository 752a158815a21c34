package authserver

import "github.com/miekg/dns"

// request is a parsed message. Its slices point into the packet, except name.
type request struct {
	id, flags uint16
	question  []byte // as it was asked; nil if there is none
	name      []byte // in lower case
	qtype     uint16
	qclass    uint16

	edns                           bool
	ednsVersion                    uint8
	dnssecOK                       bool
	udpSize                        int
	cookie                         []byte
	wantsNSID, wantsExpire, padded bool

	hasSerial bool
	serial    uint32 // the version that an IXFR client holds
	tsigStart int    // 0 if there is no TSIG record
}

func (q *request) opcode() int { return int(q.flags & opcodeBits >> 11) }

// parse reads a packet that holds at least a header, and reports whether it is well formed.
func (q *request) parse(packet []byte) bool {
	*q = request{id: be.Uint16(packet), flags: be.Uint16(packet[2:]), name: q.name[:0]}
	at := headerSize
	switch be.Uint16(packet[question:]) {
	case 0:
	case 1:
		size := nameSize(packet[at:])
		if size == 0 || at+size+4 > len(packet) {
			return false
		}
		q.question = packet[at : at+size+4]
		q.name = appendLower(q.name, q.question[:size])
		q.qtype, q.qclass = be.Uint16(q.question[size:]), be.Uint16(q.question[size+2:])
		at += len(q.question)
	default:
		return false // RFC 9619
	}
	for s := answer; s <= additional; s += 2 {
		for range be.Uint16(packet[s:]) {
			if at = q.parseRecord(packet, at, s); at == 0 {
				return false
			}
		}
	}
	return at == len(packet)
}

// parseRecord gives the end of the record at start, or 0 if it is malformed or misplaced.
func (q *request) parseRecord(packet []byte, start int, s section) int {
	at := skipName(packet, start)
	if at == 0 || at+recordHeader > len(packet) || q.tsigStart != 0 {
		return 0
	}
	header := packet[at : at+recordHeader]
	end := at + recordHeader + int(be.Uint16(header[8:]))
	if end > len(packet) {
		return 0
	}
	rdata := packet[at+recordHeader : end]
	switch be.Uint16(header) {
	case dns.TypeOPT:
		if s != additional || q.edns || packet[start] != 0 {
			return 0
		}
		q.edns, q.udpSize, q.ednsVersion, q.dnssecOK = true, int(be.Uint16(header[2:])), header[5], header[6]&0x80 != 0
		// The options of another version mean nothing to us.
		if q.ednsVersion == 0 && !q.parseOptions(rdata) {
			return 0
		}
	case dns.TypeTSIG:
		if s != additional || be.Uint16(header[2:]) != dns.ClassANY || be.Uint32(header[4:]) != 0 {
			return 0
		}
		q.tsigStart = start
	case dns.TypeSOA:
		if s == authority && len(rdata) >= 2+soaNumbers {
			q.hasSerial, q.serial = true, be.Uint32(rdata[len(rdata)-soaNumbers:])
		}
	}
	return end
}

func (q *request) parseOptions(options []byte) bool {
	for len(options) > 0 {
		if len(options) < 4 || len(options) < 4+int(be.Uint16(options[2:])) {
			return false
		}
		value := options[4 : 4+int(be.Uint16(options[2:]))]
		switch code := be.Uint16(options); {
		case code == dns.EDNS0NSID:
			q.wantsNSID = true
		case code == dns.EDNS0EXPIRE:
			q.wantsExpire = true
		case code == dns.EDNS0PADDING:
			q.padded = true
		case code == dns.EDNS0COOKIE && q.cookie == nil:
			// A client cookie alone, or with a server cookie of 8 to 32 bytes (RFC 7873 §5.2.2).
			if extra := len(value) - clientCookieSize; extra != 0 && (extra < 8 || extra > 32) {
				return false
			}
			q.cookie = value
		}
		options = options[4+len(value):]
	}
	return true
}

// skipName gives the end of the name at start, which may be compressed, or 0.
func skipName(packet []byte, start int) int {
	for at := start; at < len(packet) && at-start < maxName; at += 1 + int(packet[at]) {
		switch size := packet[at]; {
		case size == 0:
			return at + 1
		case size >= pointerBits>>8:
			return at + 2
		case size > maxLabel:
			return 0
		}
	}
	return 0
}
