package zone

import (
	"bytes"
	"fmt"
	"math"
	"strconv"
	"time"

	"github.com/miekg/dns"
)

func isDigit(c byte) bool { return '0' <= c && c <= '9' }

func isASCII(text []byte) bool {
	return !bytes.ContainsFunc(text, func(c rune) bool { return c > '~' })
}

func parseNumber(text []byte, limit uint64) (uint64, bool) {
	var number uint64
	for _, c := range text {
		if number = number*10 + uint64(c-'0'); !isDigit(c) || number > limit {
			return 0, false
		}
	}
	return number, len(text) > 0
}

var unitSeconds = [256]uint64{'s': 1, 'm': 60, 'h': 3600, 'd': 86400, 'w': 604800}

// parsePeriod reads seconds, or a sum such as 1h30m.
func parsePeriod(text []byte) (uint32, bool) {
	if number, ok := parseNumber(text, math.MaxUint32); ok || len(text) == 0 {
		return uint32(number), ok
	}
	var total uint64
	for len(text) > 0 {
		end := bytes.IndexFunc(text, func(c rune) bool { return c < '0' || c > '9' })
		if end < 0 {
			return 0, false
		}
		number, ok := parseNumber(text[:end], math.MaxUint32)
		unit := unitSeconds[text[end]|0x20]
		if total += number * unit; !ok || unit == 0 || total > math.MaxUint32 {
			return 0, false
		}
		text = text[end+1:]
	}
	return uint32(total), true
}

func parseTTL(text []byte) (uint32, *fault) {
	ttl, ok := parsePeriod(text)
	if !ok || ttl > math.MaxInt32 {
		return 0, &fault{quote(text) + " is not a TTL or a record type", "a TTL is seconds, up to 2147483647, or has units, such as 1h30m"}
	}
	return ttl, nil
}

func parseType(text []byte) (uint16, bool) {
	switch string(text) { // most of a large zone
	case "A":
		return dns.TypeA, true
	case "AAAA":
		return dns.TypeAAAA, true
	case "TXT":
		return dns.TypeTXT, true
	}
	var buffer [16]byte
	if len(text) > len(buffer) {
		return 0, false
	}
	upper := append(buffer[:0], text...)
	for i, c := range upper {
		if 'a' <= c && c <= 'z' {
			upper[i] = c - ('a' - 'A')
		}
	}
	if rrtype, ok := dns.StringToType[string(upper)]; ok {
		return rrtype, true
	}
	if digits, ok := bytes.CutPrefix(upper, []byte("TYPE")); ok {
		number, ok := parseNumber(digits, math.MaxUint16)
		return uint16(number), ok
	}
	rrtype, ok := moreTypes[string(upper)]
	return rrtype, ok
}

const signatureTime = "20060102150405"

// parseTime reads an RRSIG's date, in either form of RFC 4034 §3.2.
func parseTime(text []byte) (uint32, bool) {
	if len(text) != len(signatureTime) {
		number, ok := parseNumber(text, math.MaxUint32)
		return uint32(number), ok
	}
	at, err := time.Parse(signatureTime, string(text))
	return uint32(at.Unix()), err == nil
}

var errEscape = &fault{"a backslash starts no valid escape", `write \\ for a backslash, or \DDD with three decimal digits up to 255`}

// unescape reads the escape whose backslash is at text[i], and gives the index of its last byte.
func unescape(text []byte, i int) (c byte, last int, problem *fault) {
	if i+1 < len(text) && !isDigit(text[i+1]) {
		return text[i+1], i + 1, nil
	}
	if i+3 < len(text) {
		if number, ok := parseNumber(text[i+1:i+4], math.MaxUint8); ok {
			return byte(number), i + 3, nil
		}
	}
	return 0, 0, errEscape
}

func appendUnescaped(wire, text []byte) ([]byte, *fault) {
	for {
		at := bytes.IndexByte(text, '\\')
		if at < 0 {
			return append(wire, text...), nil
		}
		c, last, problem := unescape(text, at)
		if problem != nil {
			return nil, problem
		}
		wire, text = append(append(wire, text[:at]...), c), text[last+1:]
	}
}

func appendString(wire, text []byte) ([]byte, *fault) {
	start := len(wire)
	wire, problem := appendUnescaped(append(wire, 0), text)
	if problem != nil {
		return nil, problem
	}
	size := len(wire) - start - 1
	if size > maxString {
		return nil, &fault{fmt.Sprintf("a string has %d bytes, and DNS takes 255", size), `split it, as in "first part" "second part"; readers join the parts`}
	}
	wire[start] = byte(size)
	return wire, nil
}

// appendName appends a name in wire form, in the letter case that it was written in.
func (r *reader) appendName(wire, text []byte) ([]byte, *fault) {
	bad := func(why string) ([]byte, *fault) {
		return nil, &fault{quote(text) + " is not a DNS name: " + why, "a label holds 1 to 63 bytes, and a name 253"}
	}
	start := len(wire)
	label := start // where the open label's length goes
	switch string(text) {
	case "":
		return bad("it is empty")
	case ".":
		return append(wire, 0), nil
	case "@":
		problem := r.needOrigin()
		return append(wire, r.origin...), problem
	}
	wire = append(wire, 0)
	for i := 0; i < len(text); i++ {
		switch c := text[i]; c {
		case '.':
			if wire[label] == 0 {
				return bad("a label is empty")
			}
			label, wire = len(wire), append(wire, 0)
			continue
		case '\\':
			var problem *fault
			if c, i, problem = unescape(text, i); problem != nil {
				return nil, problem
			}
			wire = append(wire, c)
		default:
			plain := text[i:]
			for j, c := range plain {
				if c == '.' || c == '\\' {
					plain = plain[:j]
					break
				}
			}
			wire, i = append(wire, plain...), i+len(plain)-1
		}
		size := len(wire) - label - 1
		if size > maxLabel {
			return bad("a label is too long")
		}
		wire[label] = byte(size)
	}
	if wire[label] != 0 {
		if problem := r.needOrigin(); problem != nil {
			return nil, problem
		}
		wire = append(wire, r.origin...)
	}
	if len(wire)-start > maxName {
		return bad("it has " + strconv.Itoa(len(wire)-start-2) + " bytes")
	}
	return wire, nil
}
