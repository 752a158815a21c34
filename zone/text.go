package zone

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/miekg/dns"
)

// DataText gives RDATA as a master file writes it. It is plain ASCII on one line.
func DataText(rrtype uint16, rdata []byte) string {
	return string(appendDataText(nil, rrtype, rdata))
}

func appendDataText(text []byte, rrtype uint16, rdata []byte) []byte {
	if !isPortable(rrtype) || !WellFormed(rrtype, rdata) {
		return appendGenericText(text, rdata)
	}
	fields := layoutOf(rrtype).fields
	switch rrtype {
	case dns.TypeLOC, dns.TypeSVCB, dns.TypeHTTPS, dns.TypeEUI48, dns.TypeEUI64:
		return appendLibraryText(text, rrtype, rdata)
	case dns.TypeSSHFP:
		if len(rdata) == len(fields) { // only BIND reads one that has no digest
			return appendGenericText(text, rdata)
		}
		fields = []fieldKind{fieldUint8, fieldUint8, fieldHex}
	}
	for i, kind := range fields {
		size := kind.size(rdata)
		if i > 0 && kind != fieldTypes {
			text = append(text, ' ')
		}
		text, rdata = kind.appendText(text, rdata[:size]), rdata[size:]
	}
	return text
}

// appendLibraryText has miekg/dns write a record, and uses its text if that reads back the same.
func appendLibraryText(text []byte, rrtype uint16, rdata []byte) []byte {
	rrs, err := RRset{Name: Root, Type: rrtype, Data: [][]byte{rdata}}.RRs()
	if err != nil {
		return appendGenericText(text, rdata)
	}
	usual := strings.TrimPrefix(rrs[0].String(), rrs[0].Header().String())
	usual = strings.ReplaceAll(usual, `no-default-alpn=""`, "no-default-alpn")
	line := lexer{buffer: []byte(usual + "\n"), err: io.EOF}
	line.next()
	again, problem := (&reader{origin: []byte(Root)}).appendRDATA(nil, rrtype, line.tokens)
	// ldns and Knot disagree with BIND on escapes inside SVCB values, and on newer keys' names.
	if problem != nil || !bytes.Equal(again, rdata) || strings.Contains(usual, `\`) || strings.Contains(usual, "dohpath") || strings.Contains(usual, "ohttp") {
		return appendGenericText(text, rdata)
	}
	return append(text, usual...)
}

// isPortable reports whether BIND, Knot, NSD and ldns all know a type by its name, and read its own form.
func isPortable(rrtype uint16) bool {
	switch rrtype {
	case dns.TypeA, dns.TypeAAAA, dns.TypeNS, dns.TypeCNAME, dns.TypeDNAME, dns.TypePTR, dns.TypeMX, dns.TypeKX, dns.TypeAFSDB, dns.TypeTXT, dns.TypeSPF,
		dns.TypeDS, dns.TypeCDS, dns.TypeDNSKEY, dns.TypeCDNSKEY, dns.TypeTLSA, dns.TypeSMIMEA, dns.TypeSOA, dns.TypeHINFO, dns.TypeRP, dns.TypeSRV,
		dns.TypeNAPTR, dns.TypeSSHFP, dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeNSEC3PARAM, dns.TypeOPENPGPKEY, dns.TypeCSYNC, dns.TypeZONEMD,
		dns.TypeURI, dns.TypeCAA, dns.TypeLOC, dns.TypeSVCB, dns.TypeHTTPS, dns.TypeDHCID, dns.TypeEUI48, dns.TypeEUI64:
		return true
	}
	return false
}

func appendTypeText(text []byte, rrtype uint16) []byte {
	if isPortable(rrtype) {
		return append(text, dns.TypeToString[rrtype]...)
	}
	return strconv.AppendUint(append(text, "TYPE"...), uint64(rrtype), 10)
}

func (k fieldKind) appendText(text, field []byte) []byte {
	switch k {
	case fieldUint8, fieldAlgorithm, fieldDigestType, fieldHashType, fieldProtocol, fieldKeyFlags, fieldUint16, fieldUint32, fieldPeriod:
		var number uint64
		for _, c := range field {
			number = number<<8 | uint64(c)
		}
		return strconv.AppendUint(text, number, 10)
	case fieldType:
		return appendTypeText(text, binary.BigEndian.Uint16(field))
	case fieldTime:
		at := time.Unix(int64(binary.BigEndian.Uint32(field)), 0).UTC()
		year, month, day := at.Date()
		hour, minute, second := at.Clock()
		digits := int64(year)*1e10 + int64(month)*1e8 + int64(day*1e6+hour*1e4+minute*1e2+second)
		return strconv.AppendInt(text, digits, 10)
	case fieldIPv4, fieldIPv6:
		address, _ := netip.AddrFromSlice(field)
		return address.AppendTo(text)
	case fieldName:
		return appendNameText(text, field)
	case fieldSalt:
		if len(field) == 1 {
			return append(text, '-')
		}
		return hex.AppendEncode(text, field[1:])
	case fieldHash:
		return base32Hex.AppendEncode(text, field[1:])
	case fieldWord:
		return append(text, field[1:]...)
	case fieldText, fieldURI:
		return appendQuoted(text, field)
	case fieldBase64:
		return base64.StdEncoding.AppendEncode(text, field)
	case fieldHex:
		return hex.AppendEncode(text, field)
	case fieldTypes:
		types, _ := UnpackTypes(field)
		for _, rrtype := range types {
			text = appendTypeText(append(text, ' '), rrtype)
		}
		return text
	}
	for {
		end := 1 + int(field[0])
		if text, field = appendQuoted(text, field[1:end]), field[end:]; len(field) == 0 {
			return text
		}
		text = append(text, ' ')
	}
}

func appendDecimalEscape(text []byte, c byte) []byte {
	return append(text, '\\', '0'+c/100, '0'+c/10%10, '0'+c%10)
}

func appendQuoted(text, value []byte) []byte {
	text = append(text, '"')
	for _, c := range value {
		switch {
		case c < ' ' || c > '~':
			text = appendDecimalEscape(text, c)
		case c == '"' || c == '\\':
			text = append(text, '\\', c)
		default:
			text = append(text, c)
		}
	}
	return append(text, '"')
}

// appendNameText escapes more than Name.String does, since Knot takes few characters bare.
func appendNameText(text, wire []byte) []byte {
	if len(wire) <= 1 {
		return append(text, '.')
	}
	for ; len(wire) > 1; wire = wire[1+wire[0]:] {
		for _, c := range wire[1 : 1+wire[0]] {
			if isDigit(c) || 'a' <= c|0x20 && c|0x20 <= 'z' || c == '-' || c == '_' || c == '*' || c == '/' {
				text = append(text, c)
			} else {
				text = appendDecimalEscape(text, c)
			}
		}
		text = append(text, '.')
	}
	return text
}
