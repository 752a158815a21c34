package authserver

import (
	"crypto/hmac"
	"hash"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const (
	tsigFudge = 300 // seconds
	timeSize  = 6
	// timersSize covers the time signed and the fudge.
	timersSize = timeSize + 2
)

// tsigSession signs the replies to one request (RFC 8945). It works on wire
// form, which miekg/dns cannot sign.
type tsigSession struct {
	name, algorithm zone.Name
	mac             hash.Hash // nil if the replies go unsigned
	failure         uint16    // the TSIG error
	requestTime     int64
	originalID      []byte
	previous        []byte // the MAC that the next one chains to
	continued       bool
}

// signedBy names the key that correctly signed the request, if one did.
func (r *responder) signedBy() zone.Name {
	if r.tsig == nil || r.tsig.failure != 0 {
		return ""
	}
	return r.tsig.name
}

// verifyTSIG judges the TSIG record at start, the last of packet. It gives nil if that is malformed.
func verifyTSIG(packet []byte, start int, keys map[zone.Name]tsigKey, now int64) *tsigSession {
	text, at, err := dns.UnpackDomainName(packet, start)
	if err != nil {
		return nil
	}
	t := &tsigSession{}
	if t.name, err = zone.ParseName(text); err != nil {
		return nil
	}
	rdata := packet[at+recordHeader:]
	t.algorithm, _ = zone.ReadName(rdata)
	rdata = rdata[len(t.algorithm):]
	if t.algorithm == "" || len(rdata) < timersSize+2 {
		return nil
	}
	timers, macSize, rest := rdata[:timersSize], int(be.Uint16(rdata[timersSize:])), rdata[timersSize+2:]
	if len(rest) < macSize+6 || len(rest) != macSize+6+int(be.Uint16(rest[macSize+4:])) {
		return nil
	}
	t.previous, t.originalID = rest[:macSize], rest[macSize:macSize+2]
	t.requestTime = int64(be.Uint64(timers) >> 16)

	key, known := keys[t.name]
	if !known || key.algorithm != t.algorithm {
		t.failure = dns.RcodeBadKey
		return t
	}
	mac := hmac.New(key.hash, key.Secret)
	if macSize > mac.Size() || macSize < max(10, mac.Size()/2) {
		return nil
	}
	mac.Write(t.originalID)
	mac.Write(packet[2:additional])
	mac.Write(be.AppendUint16(nil, be.Uint16(packet[additional:])-1))
	mac.Write(packet[headerSize:start])
	mac.Write(t.variables(timers, rest[macSize+2:]))
	if !hmac.Equal(mac.Sum(nil)[:macSize], t.previous) {
		t.failure = dns.RcodeBadSig
		return t
	}
	t.mac = mac
	if fudge := int64(be.Uint16(timers[timeSize:])); now < t.requestTime-fudge || now > t.requestTime+fudge {
		t.failure = dns.RcodeBadTime
	} else if macSize < mac.Size() {
		t.failure = dns.RcodeBadTrunc
	}
	return t
}

// variables is what a MAC covers beside the message; tail is the error and other data.
func (t *tsigSession) variables(timers, tail []byte) []byte {
	b := be.AppendUint32(be.AppendUint16([]byte(t.name), dns.ClassANY), 0)
	return append(append(append(b, t.algorithm...), timers...), tail...)
}

// size is the most that sign adds to a message.
func (t *tsigSession) size() int {
	size := len(t.name) + recordHeader + len(t.algorithm) + timersSize + 2 + 6 + timeSize
	if t.mac != nil {
		size += t.mac.Size()
	}
	return size
}

func (t *tsigSession) sign(m *message, now int64) {
	var other []byte
	if t.failure == dns.RcodeBadTime {
		// The client must be able to verify this reply by its own clock (RFC 8945 §5.2.3).
		other, now = be.AppendUint64(nil, uint64(now))[8-timeSize:], t.requestTime
	}
	timers := be.AppendUint64(nil, uint64(now)<<16|tsigFudge)
	tail := append(be.AppendUint16(be.AppendUint16(nil, t.failure), uint16(len(other))), other...)
	var sum []byte
	if t.mac != nil {
		t.mac.Reset()
		t.mac.Write(be.AppendUint16(nil, uint16(len(t.previous))))
		t.mac.Write(t.previous)
		t.mac.Write(t.originalID)
		t.mac.Write(m.wire[2:])
		if t.continued {
			t.mac.Write(timers)
		} else {
			t.mac.Write(t.variables(timers, tail))
		}
		sum = t.mac.Sum(nil)
		t.previous, t.continued = sum, true
	}
	rdata := be.AppendUint16(append([]byte(t.algorithm), timers...), uint16(len(sum)))
	rdata = append(append(append(rdata, sum...), t.originalID...), tail...)
	wire := be.AppendUint16(be.AppendUint16(append(m.wire, t.name...), dns.TypeTSIG), dns.ClassANY)
	m.wire = append(be.AppendUint16(be.AppendUint32(wire, 0), uint16(len(rdata))), rdata...)
	m.count(additional)
}
