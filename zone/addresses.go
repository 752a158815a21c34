package zone

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// This file holds the types whose addresses take a form that an earlier field decides.

// gatewayKinds gives the form of each type of IPSECKEY gateway and AMTRELAY relay. Type 0 is none, written as a dot.
var gatewayKinds = [...]fieldKind{1: fieldIPv4, 2: fieldIPv6, 3: fieldName}

var errGatewayType = errors.New("its gateway type is not 0, 1, 2 or 3")

func (s *scanner) gateway(gatewayType byte) {
	const none = "the dot that stands for no gateway"
	switch {
	case int(gatewayType) >= len(gatewayKinds):
		s.fail("the %s record is not valid: %v", TypeName(s.rrtype), errGatewayType)
	case gatewayType > 0:
		s.field(gatewayKinds[gatewayType])
	default:
		if text := s.word(none); string(text) != "." {
			s.reject(text, none)
		}
	}
}

func scanIPSECKEY(s *scanner) {
	s.gateway(s.wire[1])
	s.field(fieldBase64)
}

func checkIPSECKEY(rdata, rest []byte) error {
	size := 0
	if gatewayType := rdata[1]; int(gatewayType) >= len(gatewayKinds) {
		return errGatewayType
	} else if gatewayType > 0 {
		size = gatewayKinds[gatewayType].size(rest)
	}
	if size < 0 || size >= len(rest) {
		return errShort
	}
	return nil
}

func scanAMTRELAY(s *scanner) {
	discovery, relayType := s.number(1, "0 or 1"), s.number(math.MaxInt8, "a relay type")
	s.wire = append(s.wire, byte(discovery<<7|relayType))
	s.gateway(byte(relayType))
}

func checkAMTRELAY(_, rest []byte) error {
	if len(rest) == 0 {
		return errShort
	}
	switch relayType := rest[0] & math.MaxInt8; {
	case relayType == 0 && len(rest) > 1:
		return errLeftOver
	case relayType == 0 || int(relayType) >= len(gatewayKinds):
		return nil
	default:
		return gatewayKinds[relayType].exactly(rest[1:])
	}
}

// families gives the form of the addresses in an APL record, by their family's number.
var families = [...]fieldKind{1: fieldIPv4, 2: fieldIPv6}

func scanAPL(s *scanner) {
	const what = "a prefix, such as 1:192.0.2.0/24"
	for s.more() {
		text := s.word(what)
		item, negated := bytes.CutPrefix(text, []byte("!"))
		familyText, item, _ := bytes.Cut(item, []byte(":"))
		addressText, lengthText, _ := bytes.Cut(item, []byte("/"))
		family, _ := parseNumber(familyText, uint64(len(families)-1))
		address, isAddress := appendScalar(nil, families[family], addressText)
		length, isLength := parseNumber(lengthText, uint64(8*len(address)))
		if family == 0 || !isAddress || !isLength {
			s.reject(text, what)
		}
		address = bytes.TrimRight(address, "\x00")
		size := byte(len(address))
		if negated {
			size |= 0x80
		}
		s.wire = append(append(s.wire, 0, byte(family), byte(length), size), address...)
	}
}

func checkAPL(rest, _ []byte) error {
	for len(rest) > 0 {
		if len(rest) < 4 || len(rest) < 4+int(rest[3]&math.MaxInt8) {
			return errShort
		}
		family, length, address := int(binary.BigEndian.Uint16(rest)), int(rest[2]), rest[4:][:rest[3]&math.MaxInt8]
		if family > 0 && family < len(families) {
			if size := families[family].size(nil); len(address) > size || length > 8*size {
				return errors.New("a prefix is longer than its family's addresses")
			}
		}
		if bytes.HasSuffix(address, []byte{0}) {
			return errors.New("an address ends in a zero byte (RFC 3123 §4)")
		}
		rest = rest[4+len(address):]
	}
	return nil
}

const a6Bits = 128

var errA6Length = fmt.Errorf("its prefix length is more than %d", a6Bits)

// scanA6 keeps only the address's suffix, since the prefix comes from the name (RFC 2874 §3.1).
func scanA6(s *scanner) {
	length := int(s.wire[0])
	if length > a6Bits {
		s.fail("the A6 record is not valid: %v", errA6Length)
	}
	if length < a6Bits {
		if s.field(fieldIPv6); s.problem == nil {
			s.wire = append(s.wire[:1], s.wire[1+length/8:]...)
			s.wire[1] &= 0xff >> (length % 8)
		}
	}
	if length > 0 {
		s.field(fieldName)
	}
}

func a6SuffixSize(length byte) int { return (a6Bits - int(length) + 7) / 8 }

func checkA6(rdata, rest []byte) error {
	switch length, size := rdata[0], a6SuffixSize(rdata[0]); {
	case length > a6Bits:
		return errA6Length
	case len(rest) < size:
		return errShort
	case size > 0 && rest[0]&^(0xff>>(length%8)) != 0:
		return errors.New("its suffix has bits of the prefix")
	case length == 0:
		return fieldIPv6.exactly(rest)
	default:
		return fieldName.exactly(rest[size:])
	}
}
