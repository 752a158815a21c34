package zone

import (
	"bytes"
	"slices"

	"github.com/miekg/dns"
)

// Canonical gives the set as it is signed (RFC 4034 §6.2): with the names in its
// data in lower case. It copies only what it changes.
func (s RRset) Canonical() RRset {
	copied := false
	for i, rdata := range s.Data {
		if start, end := foldedSpan(s.Type, rdata); hasUpper(rdata[start:end]) {
			if !copied {
				s.Data, copied = slices.Clone(s.Data), true
			}
			s.Data[i] = CanonicalData(s.Type, rdata)
		}
	}
	return s
}

// CanonicalData is Canonical for one record. Two records are the same record when this gives the same bytes.
func CanonicalData(rrtype uint16, rdata []byte) []byte {
	if start, end := foldedSpan(rrtype, rdata); hasUpper(rdata[start:end]) {
		rdata = bytes.Clone(rdata)
		lowerASCII(rdata[start:end])
	}
	return rdata
}

func hasUpper(wire []byte) bool {
	return slices.ContainsFunc(wire, func(c byte) bool { return 'A' <= c && c <= 'Z' })
}

func lowerNames(rrtype uint16, rdata []byte) {
	start, end := foldedSpan(rrtype, rdata)
	lowerASCII(rdata[start:end])
}

// caseIsDisputed reports whether BIND folds the names of a type before it checks a
// signature and other validators do not. Only lower case is valid for all of them.
func caseIsDisputed(rrtype uint16) bool { return rrtype == typeA6 || rrtype == dns.TypeNSAPPTR }

// foldedSpan finds the names inside RDATA for the types of RFC 4034 §6.2, less NSEC (RFC 6840 §5.1).
func foldedSpan(rrtype uint16, rdata []byte) (start, end int) {
	names := 1
	switch rrtype {
	case dns.TypeNS, dns.TypeMD, dns.TypeMF, dns.TypeCNAME, dns.TypeMB, dns.TypeMG, dns.TypeMR, dns.TypePTR, dns.TypeDNAME, dns.TypeNXT, dns.TypeNSAPPTR:
	case dns.TypeSOA, dns.TypeMINFO, dns.TypeRP:
		names = 2
	case dns.TypeMX, dns.TypeAFSDB, dns.TypeRT, dns.TypeKX:
		start = 2
	case dns.TypePX:
		start, names = 2, 2
	case dns.TypeSRV:
		start = 6
	case dns.TypeRRSIG, dns.TypeSIG:
		start = 18
	case dns.TypeNAPTR:
		start = 4
		for range 3 { // flags, services, regexp
			if start < len(rdata) {
				start += 1 + int(rdata[start])
			}
		}
	case typeA6:
		if len(rdata) > 0 {
			start = 1 + a6SuffixSize(min(rdata[0], a6Bits))
		}
	default:
		return 0, 0
	}
	start = min(start, len(rdata))
	for end = start; names > 0; names-- {
		end += max(nameEnd(rdata[end:]), 0)
	}
	return start, end
}
