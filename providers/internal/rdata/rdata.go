// Package rdata converts between RDATA and the text that providers' APIs use for it.
package rdata

import (
	"fmt"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const maxString = 255

// Parse reads RDATA in master-file form, with or without final dots. It gives nil if it cannot.
func Parse(rrtype uint16, text string) []byte {
	if strings.ContainsAny(text, "\r\n") || strings.TrimSpace(text) == "" {
		return nil
	}
	rr, ok := dns.NewZoneParser(strings.NewReader(". 0 IN "+dns.Type(rrtype).String()+" "+text), ".", "").Next()
	if !ok {
		return nil
	}
	set, err := zone.FromRR(rr)
	if err != nil {
		return nil
	}
	return set.Data[0]
}

// Dialect is how an API writes TXT data.
type Dialect struct {
	// Base is that of an escaped byte's three digits.
	Base int
	// UTF8 leaves characters beyond ASCII as they are, and so never splits one.
	UTF8 bool
}

// Decode reads the RDATA of any type. It gives nil if it cannot.
func (d Dialect) Decode(rrtype uint16, text string) []byte {
	if rrtype == dns.TypeTXT {
		return zone.PackTXT(d.Unquote(text))
	}
	return Parse(rrtype, text)
}

// Encode writes the RDATA of any type.
func (d Dialect) Encode(rrtype uint16, data []byte) string {
	if rrtype == dns.TypeTXT {
		return d.Quote(zone.JoinTXT(data))
	}
	return zone.DataText(rrtype, data)
}

// Quote gives a value as quoted strings.
func (d Dialect) Quote(value string) string {
	text, used := []byte{'"'}, 0
	for len(value) > 0 {
		size := 1
		if d.UTF8 {
			_, size = utf8.DecodeRuneInString(value)
		}
		if used += size; used > maxString {
			text, used = append(text, `" "`...), size
		}
		switch c := value[0]; {
		case c == '"' || c == '\\':
			text = append(text, '\\', c)
		case size == 1 && (c < ' ' || c > '~'):
			text = fmt.Appendf(text, `\%03s`, strconv.FormatUint(uint64(c), d.Base))
		default:
			text = append(text, value[:size]...)
		}
		value = value[size:]
	}
	return string(text) + `"`
}

// Unquote gives the value of quoted strings. Any other text is the value itself.
func (d Dialect) Unquote(text string) string {
	if len(text) < 2 || text[0] != '"' || text[len(text)-1] != '"' {
		return text
	}
	var value []byte
	inside := false
	for rest := text; rest != ""; {
		c, size := rest[0], 1
		switch {
		case c == '"':
			inside = !inside
		case !inside && c == ' ':
		case c == '\\':
			c, size = d.Unescape(rest)
			fallthrough
		default:
			value = append(value, c)
		}
		rest = rest[size:]
	}
	return string(value)
}

// Unescape reads the escape that text starts with, and gives its byte and its length.
func (d Dialect) Unescape(text string) (byte, int) {
	if len(text) >= 4 {
		if number, err := strconv.ParseUint(text[1:4], d.Base, 8); err == nil {
			return byte(number), 4
		}
	}
	size := min(len(text), 2)
	return text[size-1], size
}
