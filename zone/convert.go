package zone

import (
	"encoding/binary"
	"fmt"

	"github.com/miekg/dns"
)

// FromRR gives the one-record set for rr, with its RDATA in canonical form.
// An RRSIG becomes a set of type RRSIG like any other record.
func FromRR(rr dns.RR) (RRset, error) {
	wire := make([]byte, dns.Len(rr)+1)
	end, err := dns.PackRR(rr, wire, 0, nil, false)
	if err != nil {
		return RRset{}, fmt.Errorf("record at %s: %w", rr.Header().Name, err)
	}
	name, ok := ReadName(wire[:end])
	if !ok {
		return RRset{}, fmt.Errorf("%q is not a DNS name", rr.Header().Name)
	}
	const header = 10
	rdata := wire[len(name)+header : end : end]
	lowerNames(rr.Header().Rrtype, rdata)
	return RRset{Name: name, Type: rr.Header().Rrtype, TTL: rr.Header().Ttl, Data: [][]byte{rdata}}, nil
}

// RRs gives the set's records, and then its signatures.
func (s RRset) RRs() ([]dns.RR, error) {
	rrs := make([]dns.RR, 0, len(s.Data)+len(s.Sigs))
	for i, rdata := range append(s.Data[:len(s.Data):len(s.Data)], s.Sigs...) {
		header := dns.RR_Header{Name: s.Name.String(), Rrtype: s.Type, Class: dns.ClassINET, Ttl: s.TTL, Rdlength: uint16(len(rdata))}
		if i >= len(s.Data) {
			header.Rrtype = dns.TypeRRSIG
		}
		rr, _, err := dns.UnpackRRWithHeader(header, rdata, 0)
		if err != nil {
			return nil, fmt.Errorf("%s %s: %w", s.Name, dns.Type(header.Rrtype), err)
		}
		rrs = append(rrs, rr)
	}
	return rrs, nil
}

// soaNumbers is the size of the five numbers that end an SOA's RDATA.
const soaNumbers = 20

// Serial is the serial of an SOA set, and 0 for any other set.
func (s RRset) Serial() uint32 {
	return s.soaNumber(soaNumbers)
}

// NegativeTTL is how long an SOA set lets caches keep a negative answer (RFC 2308 §5).
func (s RRset) NegativeTTL() uint32 {
	return min(s.TTL, s.soaNumber(4))
}

// Expire is how long an SOA set lets a secondary answer after it has lost its primary.
func (s RRset) Expire() uint32 {
	return s.soaNumber(8)
}

func (s RRset) soaNumber(fromEnd int) uint32 {
	if s.Type != dns.TypeSOA || len(s.Data) == 0 || len(s.Data[0]) < soaNumbers {
		return 0
	}
	return binary.BigEndian.Uint32(s.Data[0][len(s.Data[0])-fromEnd:])
}

// WithSerial gives an unsigned copy of an SOA set that has another serial.
func (s RRset) WithSerial(serial uint32) RRset {
	rdata := append([]byte(nil), s.Data[0]...)
	binary.BigEndian.PutUint32(rdata[len(rdata)-soaNumbers:], serial)
	return RRset{Name: s.Name, Type: s.Type, TTL: s.TTL, Data: [][]byte{rdata}}
}
