package zone

import (
	"bytes"
	"encoding/base32"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math"
	"net/netip"
	"strings"

	"github.com/miekg/dns"
)

var base32Hex = base32.HexEncoding.WithPadding(base32.NoPadding)

// appendRDATA turns a record's fields into canonical RDATA. wire must be empty.
func (r *reader) appendRDATA(wire []byte, rrtype uint16, fields []token) ([]byte, *fault) {
	var problem *fault
	switch layout := layoutOf(rrtype); {
	case len(fields) > 0 && !fields[0].quoted && string(fields[0].text) == `\#`:
		wire, problem = appendGeneric(wire, rrtype, fields[1:])
	case layout != nil:
		wire, problem = r.appendFields(wire, rrtype, layout, fields)
	default:
		wire, problem = r.parseRare(rrtype, fields)
	}
	if problem != nil {
		return nil, problem
	}
	if len(wire) > math.MaxUint16 {
		return nil, &fault{fmt.Sprintf("the record has %d bytes of data, and DNS takes 65535", len(wire)), "shorten it"}
	}
	lowerNames(rrtype, wire)
	return wire, checkDigest(rrtype, wire)
}

func (r *reader) appendFields(wire []byte, rrtype uint16, layout *layout, fields []token) ([]byte, *fault) {
	bad := func(message string) ([]byte, *fault) {
		return nil, &fault{message, dns.Type(rrtype).String() + " takes " + layout.usage}
	}
	for _, kind := range layout.fields {
		if len(fields) == 0 && kind != fieldTypes {
			return bad(fmt.Sprintf("the %s record ends where %s should follow", dns.Type(rrtype), fieldDescriptions[kind]))
		}
		taken := 1
		if kind >= fieldStrings {
			taken = len(fields)
		}
		var problem *fault
		var wrong *token
		if wire, wrong, problem = r.appendField(wire, kind, fields[:taken]); problem != nil {
			return nil, problem
		}
		if wrong != nil && wrong.quoted {
			return bad(fmt.Sprintf("%s stands in quotes where %s should be", quote(wrong.text), fieldDescriptions[kind]))
		} else if wrong != nil {
			return bad(quote(wrong.text) + " is not " + fieldDescriptions[kind])
		}
		fields = fields[taken:]
	}
	if len(fields) > 0 {
		return bad(fmt.Sprintf("%s follows the end of the %s record; a comment starts with ;", quote(fields[0].text), dns.Type(rrtype)))
	}
	return wire, nil
}

// appendField fails with the token that is not of this kind, or with a fault of its own.
func (r *reader) appendField(wire []byte, kind fieldKind, fields []token) (_ []byte, wrong *token, problem *fault) {
	switch kind {
	case fieldString, fieldStrings:
		for i := 0; i < len(fields) && problem == nil; i++ {
			wire, problem = appendString(wire, fields[i].text)
		}
		return wire, nil, problem
	case fieldText:
		wire, problem = appendUnescaped(wire, fields[0].text)
		return wire, nil, problem
	}
	for i := range fields {
		if fields[i].quoted {
			return nil, &fields[i], nil
		}
	}
	var ok bool
	switch kind {
	case fieldName:
		wire, problem = r.appendName(wire, fields[0].text)
		return wire, nil, problem
	case fieldTypes:
		types := make([]uint16, 0, 16)
		for i := range fields {
			rrtype, ok := parseType(fields[i].text)
			if !ok {
				return nil, &fields[i], nil
			}
			types = append(types, rrtype)
		}
		return appendTypeBitmaps(wire, types), nil, nil
	case fieldBase64:
		wire, ok = decoded(strictBase64.AppendDecode(wire, joinTokens(fields)))
	case fieldHex:
		wire, ok = decoded(hex.AppendDecode(wire, joinTokens(fields)))
	default:
		wire, ok = appendScalar(wire, kind, fields[0].text)
	}
	if !ok {
		return nil, &fields[0], nil
	}
	return wire, nil, nil
}

var strictBase64 = base64.StdEncoding.Strict()

func decoded(wire []byte, err error) ([]byte, bool) { return wire, err == nil }

func joinTokens(fields []token) []byte {
	if len(fields) == 1 {
		return fields[0].text
	}
	joined := make([]byte, 0, 128)
	for _, field := range fields {
		joined = append(joined, field.text...)
	}
	return joined
}

func appendScalar(wire []byte, kind fieldKind, text []byte) ([]byte, bool) {
	switch kind {
	case fieldUint8, fieldAlgorithm:
		number, ok := parseNumber(text, math.MaxUint8)
		if !ok && kind == fieldAlgorithm {
			algorithm, ok := dns.StringToAlgorithm[strings.ToUpper(string(text))]
			return append(wire, algorithm), ok
		}
		return append(wire, byte(number)), ok
	case fieldUint16:
		number, ok := parseNumber(text, math.MaxUint16)
		return binary.BigEndian.AppendUint16(wire, uint16(number)), ok
	case fieldUint32:
		number, ok := parseNumber(text, math.MaxUint32)
		return binary.BigEndian.AppendUint32(wire, uint32(number)), ok
	case fieldPeriod:
		seconds, ok := parsePeriod(text)
		return binary.BigEndian.AppendUint32(wire, seconds), ok
	case fieldTime:
		seconds, ok := parseTime(text)
		return binary.BigEndian.AppendUint32(wire, seconds), ok
	case fieldType:
		rrtype, ok := parseType(text)
		return binary.BigEndian.AppendUint16(wire, rrtype), ok
	case fieldIPv4, fieldIPv6:
		address, err := netip.ParseAddr(string(text))
		if err != nil || address.Is4() != (kind == fieldIPv4) || address.Zone() != "" {
			return nil, false
		}
		return decoded(address.AppendBinary(wire))
	}
	return appendCounted(wire, kind, text)
}

// appendCounted appends a field that has its length in front.
func appendCounted(wire []byte, kind fieldKind, text []byte) (_ []byte, ok bool) {
	start := len(wire)
	wire = append(wire, 0)
	switch {
	case kind == fieldWord:
		wire, ok = append(wire, text...), isWord(text)
	case kind == fieldHash:
		wire, ok = decoded(base32Hex.AppendDecode(wire, bytes.ToUpper(text)))
		ok = ok && base32Hex.EncodedLen(len(wire)-start-1) == len(text)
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

var digestSizes = map[byte]int{dns.SHA1: 20, dns.SHA256: 32, dns.SHA384: 48}

// checkDigest refuses a digest of the wrong size, for which BIND refuses the whole zone.
func checkDigest(rrtype uint16, rdata []byte) *fault {
	var at int
	switch {
	case rrtype == dns.TypeDS || rrtype == dns.TypeCDS:
		at = 3
	case rrtype == dns.TypeSSHFP && rdata[1] <= dns.SHA256:
		at = 1
	default:
		return nil
	}
	if want, got := digestSizes[rdata[at]], len(rdata)-at-1; want != 0 && got != want {
		return &fault{fmt.Sprintf("the digest has %d bytes, and its type %d takes %d", got, rdata[at], want), "copy the whole digest"}
	}
	return nil
}
