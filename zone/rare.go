package zone

import (
	"bytes"
	"cmp"
	"encoding/hex"
	"fmt"
	"io"
	"math"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/lazy"
)

const genericHint = `write \#, the number of bytes, and the bytes in hex (RFC 3597)`

// appendGeneric reads what follows \#.
func appendGeneric(wire []byte, rrtype uint16, fields []token) ([]byte, *fault) {
	if len(fields) == 0 {
		return nil, &fault{`no length follows \#`, genericHint}
	}
	size, ok := parseNumber(fields[0].text, math.MaxUint16)
	wire, err := hex.AppendDecode(wire, joinTokens(fields[1:]))
	switch {
	case !ok || err != nil:
		return nil, &fault{`what follows \# is not a length and hex`, genericHint}
	case len(wire) != int(size):
		return nil, &fault{fmt.Sprintf(`\# announces %d bytes, and %d follow`, size, len(wire)), genericHint}
	case !WellFormed(rrtype, wire):
		return nil, &fault{fmt.Sprintf("the bytes are not a valid %s record", dns.Type(rrtype)), "write the record in its type's own form"}
	}
	return wire, nil
}

// WellFormed reports whether rdata is valid, uncompressed RDATA of its type.
// Any bytes are valid for an unknown type.
func WellFormed(rrtype uint16, rdata []byte) bool {
	if layout := layoutOf(rrtype); layout != nil {
		return layout.fits(rdata)
	}
	if _, known := dns.TypeToRR[rrtype]; !known || rrtype == dns.TypeNULL || rrtype == dns.TypeAPL && len(rdata) == 0 {
		return true
	}
	_, ok := unpackExactly(rrtype, rdata)
	return ok
}

// unpackExactly gives the record only if packing it again yields the same bytes.
func unpackExactly(rrtype uint16, rdata []byte) (dns.RR, bool) {
	rrs, err := RRset{Name: Root, Type: rrtype, Data: [][]byte{rdata}}.RRs()
	if err != nil || len(rdata) == 0 {
		return nil, false
	}
	set, err := FromRR(rrs[0])
	return rrs[0], err == nil && len(set.Data[0]) == len(rdata)
}

var libraryNoise = lazy.Regexp(`^dns: |: ".*" at line: \d+:\d+$`)

// respell turns what BIND writes, and miekg/dns refuses, into a form that it takes.
func respell(rrtype uint16, field string) string {
	switch rrtype {
	case dns.TypeSVCB, dns.TypeHTTPS:
		if value, ok := strings.CutPrefix(field, "key7="); ok {
			return "dohpath=" + value
		}
	case dns.TypeNID, dns.TypeL64:
		if groups := strings.Split(field, ":"); len(groups) == 4 {
			return fmt.Sprintf("%04s:%04s:%04s:%04s", groups[0], groups[1], groups[2], groups[3])
		}
	}
	return field
}

// parseRare hands a type with no layout to miekg/dns.
func (r *reader) parseRare(rrtype uint16, fields []token) ([]byte, *fault) {
	name := dns.Type(rrtype).String()
	if _, known := dns.TypeToRR[rrtype]; !known || rrtype == dns.TypeNULL {
		return nil, &fault{fmt.Sprintf("records of type %d can be read only in the generic form", rrtype), genericHint}
	}
	if len(fields) == 0 && rrtype == dns.TypeAPL {
		return nil, nil
	} else if len(fields) == 0 {
		return nil, &fault{"the " + name + " record has no data", "add its fields after the type"}
	}
	line := []byte(". 0 IN " + name)
	for i, field := range fields {
		if !field.glued || i == 0 {
			line = append(line, ' ')
		}
		if field.quoted {
			line = append(append(append(line, '"'), field.text...), '"')
		} else {
			line = append(line, respell(rrtype, string(field.text))...)
		}
	}
	rdata, err := parseWithLibrary(line, r.origin)
	if err != nil && r.origin == nil && r.needOrigin() == nil {
		rdata, err = parseWithLibrary(line, r.origin)
	}
	if err != nil {
		return nil, &fault{"the " + name + " record is not valid: " + libraryNoise().ReplaceAllString(err.Error(), ""), "check its fields against the type's RFC"}
	}
	return rdata, nil
}

func parseWithLibrary(line, origin []byte) ([]byte, error) {
	originText := ""
	if origin != nil {
		originText = Name(origin).String()
	}
	parser := dns.NewZoneParser(bytes.NewReader(append(line, '\n')), originText, "")
	rr, ok := parser.Next()
	if !ok {
		return nil, cmp.Or(parser.Err(), io.ErrUnexpectedEOF)
	}
	set, err := FromRR(rr)
	if err != nil {
		return nil, err
	}
	return set.Data[0], nil
}

// rareText gives the usual text of a record with no layout, if every common
// nameserver knows its type and the text reads back the same.
func rareText(rrtype uint16, rdata []byte) (string, bool) {
	if !portableRare[rrtype] {
		return "", false
	}
	rr, ok := unpackExactly(rrtype, rdata)
	if !ok {
		return "", false
	}
	line := rr.String()
	// ldns and Knot disagree with BIND on escapes inside SVCB values, and on newer keys' names.
	if strings.Contains(line, `\`) || strings.Contains(line, "dohpath") || strings.Contains(line, "ohttp") {
		return "", false
	}
	again, err := parseWithLibrary([]byte(line), nil)
	text := strings.TrimPrefix(line, rr.Header().String())
	return strings.ReplaceAll(text, `no-default-alpn=""`, "no-default-alpn"), err == nil && bytes.Equal(again, rdata)
}

var portableRare = map[uint16]bool{dns.TypeLOC: true, dns.TypeSVCB: true, dns.TypeHTTPS: true, dns.TypeDHCID: true, dns.TypeEUI48: true, dns.TypeEUI64: true}
