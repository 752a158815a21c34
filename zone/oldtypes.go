package zone

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"math"
	"net"
	"strings"
)

// This file holds the old and experimental types that have a form of their own.

// setBit sets a bit in the bit map that starts at wire[start], which grows as needed.
func setBit(wire []byte, start, bit int) []byte {
	for len(wire) <= start+bit/8 {
		wire = append(wire, 0)
	}
	wire[start+bit/8] |= 0x80 >> (bit % 8)
	return wire
}

func checkBitmap(bitmap []byte, longest int) error {
	if len(bitmap) > longest || bytes.HasSuffix(bitmap, []byte{0}) {
		return errors.New("its bit map is too long, or ends in a zero byte")
	}
	return nil
}

func scanWKS(s *scanner) {
	const protocol, service = "tcp, udp or a protocol number", "a port, or a service that this machine has a name for"
	text := s.word(protocol)
	number, ok := parseNumber(bytes.TrimPrefix(text, []byte("+")), math.MaxUint8)
	if !ok {
		if number, ok = map[string]uint64{"icmp": 1, "tcp": 6, "udp": 17}[strings.ToLower(string(text))]; !ok {
			s.reject(text, protocol)
		}
	}
	s.wire = append(s.wire, byte(number))
	network, start := map[uint64]string{6: "tcp", 17: "udp"}[number], len(s.wire)
	for s.more() {
		text := s.word(service)
		// Go's own resolver reads the services file, as BIND does, and asks nobody.
		port, err := (&net.Resolver{PreferGo: true}).LookupPort(context.Background(), network, string(text))
		if err != nil || !bytes.ContainsFunc(text, func(c rune) bool { return c >= '0' }) { // a lone sign passes for port 0
			s.reject(text, service)
		}
		s.wire = setBit(s.wire, start, port)
	}
}

func checkWKS(_, rest []byte) error {
	if len(rest) == 0 {
		return errShort
	}
	return checkBitmap(rest[1:], (math.MaxUint16+1)/8)
}

func scanNXT(s *scanner) {
	const what = "a record type from 1 to 127"
	for start := len(s.wire); s.more(); {
		text := s.word(what)
		rrtype, ok := parseNamedNumber(fieldType, text, math.MaxInt8)
		if !ok || rrtype == 0 || rrtype > math.MaxInt8 {
			s.reject(text, what)
		}
		s.wire = setBit(s.wire, start, int(rrtype))
	}
}

func checkNXT(_, bitmap []byte) error {
	if len(bitmap) > 0 && bitmap[0]&0x80 != 0 {
		return errors.New("its bit map is of an unknown kind (RFC 2535 §5.2)")
	}
	return checkBitmap(bitmap, (math.MaxInt8+1)/8)
}

func checkX25(rdata, _ []byte) error {
	if address := rdata[1:]; len(address) < 4 || !allDigits(address) {
		return errors.New("its address is not four or more digits")
	}
	return nil
}

func checkISDN(_, subaddress []byte) error {
	if len(subaddress) == 0 {
		return nil
	}
	return fieldString.exactly(subaddress)
}

func withoutDots(text []byte) []byte { return bytes.ReplaceAll(text, []byte("."), nil) }

func scanNSAP(s *scanner) {
	const what = "0x and whole bytes in hex"
	text := s.word(what)
	digits, marked := bytes.CutPrefix(bytes.ToLower(text), []byte("0x"))
	var ok bool
	if s.wire, ok = appendScalar(s.wire, fieldHex, withoutDots(digits)); !ok || !marked {
		s.reject(text, what)
	}
}

func checkNSAP(rdata, _ []byte) error { return fieldHex.exactly(rdata) }

// atmaE164 marks an ATM address that is a telephone number.
const atmaE164 = 1

func scanATMA(s *scanner) {
	const what = "whole bytes in hex, or + and digits, with single dots between them"
	text := s.word(what)
	digits, isNumber := bytes.CutPrefix(text, []byte("+"))
	ok := true
	if isNumber {
		s.wire = append(append(s.wire, atmaE164), withoutDots(digits)...)
	} else {
		s.wire, ok = appendScalar(append(s.wire, 0), fieldHex, withoutDots(digits))
	}
	if !ok || strings.Contains("."+string(digits)+".", "..") {
		s.reject(text, what)
	}
}

func checkATMA(rdata, _ []byte) error {
	switch {
	case len(rdata) < 2:
		return errShort
	case rdata[0] == atmaE164 && !allDigits(rdata[1:]):
		return errors.New("its number is not all digits")
	}
	return nil
}

// scanHIP reads the fields that stand behind their two lengths on the wire (RFC 8005 §5).
func scanHIP(s *scanner) {
	algorithm := s.number(math.MaxUint8, fieldDescriptions[fieldAlgorithm])
	var parts [2][]byte
	for i, kind := range []fieldKind{fieldHex, fieldBase64} {
		text, ok := s.word(fieldDescriptions[kind]), false
		if parts[i], ok = appendScalar(nil, kind, text); !ok {
			s.reject(text, fieldDescriptions[kind])
		}
	}
	tag, key := parts[0], parts[1]
	if len(tag) > math.MaxUint8 {
		s.fail("the HIP record is not valid: its tag has more than 255 bytes")
	}
	s.wire = binary.BigEndian.AppendUint16(append(s.wire, byte(len(tag)), byte(algorithm)), uint16(len(key)))
	for s.wire = append(append(s.wire, tag...), key...); s.more(); {
		s.field(fieldName)
	}
}

func checkHIP(rdata, _ []byte) error {
	if len(rdata) < 4 {
		return errShort
	}
	tag, key := int(rdata[0]), int(binary.BigEndian.Uint16(rdata[2:]))
	if tag == 0 || key == 0 || len(rdata) < 4+tag+key {
		return errShort
	}
	for servers := rdata[4+tag+key:]; len(servers) > 0; servers = servers[nameEnd(servers):] {
		if nameEnd(servers) < 0 {
			return errShort
		}
	}
	return nil
}

func scanDOA(s *scanner) {
	if len(s.fields) == 1 && string(s.fields[0].text) == "-" {
		s.word("-")
	} else {
		s.field(fieldBase64)
	}
}
