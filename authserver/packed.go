package authserver

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"
)

const (
	maxLabel  = 63
	maxName   = 255
	maxLabels = 128
	// maxKey holds a name with every byte escaped, and a type.
	maxKey = 2*maxName + typeSuffix
	// typeSuffix is what follows the name in a key: a zero and the type.
	typeSuffix = 3
	setHeader  = 10
	soaNumbers = 20
)

var be = binary.BigEndian

// rrset is what follows the name in zone.RRset.AppendPacked. Nil is no set.
type rrset []byte

func (s rrset) rrtype() uint16  { return be.Uint16(s) }
func (s rrset) ttl() uint32     { return be.Uint32(s[2:]) }
func (s rrset) records() int    { return int(be.Uint16(s[6:])) }
func (s rrset) signatures() int { return int(be.Uint16(s[8:])) }
func (s rrset) list() []byte    { return s[setHeader:] }

func (s rrset) first() []byte {
	rdata, _ := nextRdata(s.list())
	return rdata
}

// is compares the identity of two stored sets, not their content.
func (s rrset) is(other rrset) bool { return &s[0] == &other[0] }

func nextRdata(list []byte) (rdata, rest []byte) {
	end := 2 + int(be.Uint16(list))
	return list[2:end], list[end:]
}

// check makes sure of everything that the query path takes on trust.
func (s rrset) check() error {
	if len(s) < setHeader {
		return errors.New("it is cut short")
	}
	if s.records() == 0 {
		return errors.New("it has no records")
	}
	rest := s.list()
	for i := range s.records() + s.signatures() {
		if len(rest) < 2 || len(rest) < 2+int(be.Uint16(rest)) {
			return errors.New("it is cut short")
		}
		var rdata []byte
		if rdata, rest = nextRdata(rest); i < s.records() && !wellFormed(s.rrtype(), rdata) {
			return errors.New("a record's data is malformed")
		}
	}
	if len(rest) > 0 {
		return errors.New("stray bytes follow it")
	}
	return nil
}

// nameLayout tells where the names lie in the types whose names the server reads.
func nameLayout(rrtype uint16) (before, names, after int) {
	switch rrtype {
	case dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME, dns.TypePTR:
		return 0, 1, 0
	case dns.TypeSOA:
		return 0, 2, soaNumbers
	case dns.TypeMX:
		return 2, 1, 0
	case dns.TypeSRV:
		return 6, 1, 0
	}
	return 0, 0, 0
}

func wellFormed(rrtype uint16, rdata []byte) bool {
	if rrtype == dns.TypeNSEC3 || rrtype == dns.TypeNSEC3PARAM {
		return len(rdata) >= saltStart && len(rdata) >= saltStart+int(rdata[saltStart-1])
	}
	at, names, after := nameLayout(rrtype)
	if names == 0 {
		return true
	}
	for range names {
		size := nameSize(rdata[min(at, len(rdata)):])
		if size == 0 {
			return false
		}
		at += size
	}
	return at+after == len(rdata)
}

// nameSize measures the uncompressed name that starts wire; 0 means there is none.
func nameSize(wire []byte) int {
	for at := 0; at < len(wire) && at < maxName && wire[at] <= maxLabel; at += int(wire[at]) + 1 {
		if wire[at] == 0 {
			return at + 1
		}
	}
	return 0
}

func parent(name []byte) []byte { return name[1+name[0]:] }

func within(name, ancestor []byte) bool {
	for len(name) > len(ancestor) {
		name = parent(name)
	}
	return bytes.Equal(name, ancestor)
}

// appendLower is safe on a whole wire name: a length byte is below 'A'.
func appendLower(b, name []byte) []byte {
	for _, c := range name {
		if 'A' <= c && c <= 'Z' {
			c += 'a' - 'A'
		}
		b = append(b, c)
	}
	return b
}

// A key lists a name's labels below the origin, from the right, each ended by a
// zero; then another zero and the type. Bytes 0 and 1 in a label are escaped, so
// byte order is canonical order, and a name's own sets come before its children's.

func appendLabelKey(key, name []byte) []byte {
	for _, c := range name[1 : 1+name[0]] {
		if c <= 1 {
			key = append(key, 1)
			c++
		}
		key = append(key, c)
	}
	return append(key, 0)
}

func appendNameKey(key, name, origin []byte) []byte {
	if len(name) <= len(origin) {
		return key
	}
	return appendLabelKey(appendNameKey(key, parent(name), origin), name)
}

func appendTypeKey(key []byte, rrtype uint16) []byte {
	return append(key, 0, byte(rrtype>>8), byte(rrtype))
}

// appendOwner turns a key back into the name that it was made from.
func appendOwner(name, key, origin []byte) []byte {
	for key = key[:len(key)-typeSuffix]; len(key) > 0; {
		start := bytes.LastIndexByte(key[:len(key)-1], 0) + 1
		sizeAt := len(name)
		name = append(name, 0)
		for i := start; key[i] != 0; i++ {
			c := key[i]
			if c == 1 {
				i++
				c = key[i] - 1
			}
			name = append(name, c)
		}
		name[sizeAt] = byte(len(name) - sizeAt - 1)
		key = key[:start]
	}
	return append(name, origin...)
}
