package zone

import (
	"bytes"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"math"
	"net/netip"
	"strconv"
	"strings"
)

var (
	base32Hex    = base32.HexEncoding.WithPadding(base32.NoPadding)
	strictBase64 = base64.StdEncoding.Strict()
)

func decoded(wire []byte, err error) ([]byte, bool) { return wire, err == nil }

// appendScalar appends a field that holds no name and no string, and reports whether text is one.
func appendScalar(wire []byte, kind fieldKind, text []byte) ([]byte, bool) {
	switch kind {
	case fieldUint8, fieldAlgorithm, fieldDigestType, fieldHashType, fieldProtocol, fieldScheme:
		number, ok := parseNamedNumber(kind, text, math.MaxUint8)
		return append(wire, byte(number)), ok
	case fieldUint16, fieldCertType, fieldKeyFlags, fieldType:
		number, ok := parseNamedNumber(kind, text, math.MaxUint16)
		return binary.BigEndian.AppendUint16(wire, number), ok
	case fieldUint32:
		number, ok := parseNumber(text, math.MaxUint32)
		return binary.BigEndian.AppendUint32(wire, uint32(number)), ok
	case fieldPeriod:
		seconds, ok := parsePeriod(text)
		return binary.BigEndian.AppendUint32(wire, seconds), ok
	case fieldTime:
		seconds, ok := parseTime(text)
		return binary.BigEndian.AppendUint32(wire, seconds), ok
	case fieldIPv4, fieldIPv6:
		address, err := netip.ParseAddr(string(text))
		if err != nil || address.Is4() != (kind == fieldIPv4) || address.Zone() != "" {
			return wire, false
		}
		return decoded(address.AppendBinary(wire))
	case fieldLocator:
		return appendGroups(wire, string(text), ":", 4, 2)
	case fieldEUI48:
		return appendGroups(wire, string(text), "-", 6, 1)
	case fieldEUI64:
		return appendGroups(wire, string(text), "-", 8, 1)
	case fieldBase64:
		return decoded(strictBase64.AppendDecode(wire, text))
	case fieldHex:
		return decoded(hex.AppendDecode(wire, text))
	}
	return appendCounted(wire, kind, text)
}

// appendGroups reads count numbers in hex, of size bytes each, whose leading zeros may be left out.
func appendGroups(wire []byte, text, separator string, count, size int) ([]byte, bool) {
	groups := strings.Split(text, separator)
	for _, group := range groups {
		number, err := strconv.ParseUint(group, 16, 16)
		if err != nil || len(group) > 2*size {
			return wire, false
		}
		wire = append(wire, []byte{byte(number >> 8), byte(number)}[2-size:]...)
	}
	return wire, len(groups) == count
}

// appendCounted appends a field that has its length in front.
func appendCounted(wire []byte, kind fieldKind, text []byte) (_ []byte, ok bool) {
	start := len(wire)
	wire = append(wire, 0)
	switch {
	case kind == fieldWord:
		wire, ok = append(wire, text...), isWord(text)
	case kind == fieldHash:
		upper := bytes.ToUpper(text)
		wire, ok = decoded(base32Hex.AppendDecode(wire, upper))
		// The decoder passes over spare bits, and a digit too many.
		ok = ok && bytes.Equal(base32Hex.AppendEncode(make([]byte, 0, 32), wire[start+1:]), upper)
	case string(text) == "-":
		ok = true
	default:
		wire, ok = decoded(hex.AppendDecode(wire, text))
	}
	wire[start] = byte(len(wire) - start - 1)
	return wire, ok && len(wire)-start-1 <= maxString
}

func isWord(text []byte) bool {
	for _, c := range text {
		if !isDigit(c) && (c|0x20 < 'a' || c|0x20 > 'z') {
			return false
		}
	}
	return len(text) > 0
}

func allDigits(text []byte) bool {
	return !bytes.ContainsFunc(text, func(c rune) bool { return c < '0' || c > '9' })
}
