package zone

import (
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"strconv"
	"time"

	"github.com/miekg/dns"
)

// DataText gives RDATA as a master file writes it. It is plain ASCII on one line.
func DataText(rrtype uint16, rdata []byte) string {
	return string(appendDataText(nil, rrtype, rdata))
}

func appendDataText(text []byte, rrtype uint16, rdata []byte) []byte {
	if layout := layoutOf(rrtype); layout != nil && layout.fits(rdata) {
		for i, kind := range layout.fields {
			size := kind.size(rdata)
			if i > 0 && kind != fieldTypes {
				text = append(text, ' ')
			}
			text, rdata = kind.appendText(text, rdata[:size]), rdata[size:]
		}
		return text
	}
	if usual, ok := rareText(rrtype, rdata); ok {
		return append(text, usual...)
	}
	text = strconv.AppendInt(append(text, `\# `...), int64(len(rdata)), 10)
	if len(rdata) > 0 {
		text = hex.AppendEncode(append(text, ' '), rdata)
	}
	return text
}

// appendTypeText uses a type's name only where every common nameserver knows it.
func appendTypeText(text []byte, rrtype uint16) []byte {
	if layoutOf(rrtype) != nil || portableRare[rrtype] {
		return append(text, dns.TypeToString[rrtype]...)
	}
	return strconv.AppendUint(append(text, "TYPE"...), uint64(rrtype), 10)
}

func (l *layout) fits(rdata []byte) bool {
	for _, kind := range l.fields {
		size := kind.size(rdata)
		if size < 0 || size > len(rdata) {
			return false
		}
		rdata = rdata[size:]
	}
	return len(rdata) == 0
}

// size is how many bytes the field at the start of rdata takes, or -1 if it is malformed.
func (k fieldKind) size(rdata []byte) int {
	switch k {
	case fieldUint8, fieldAlgorithm:
		return 1
	case fieldUint16, fieldType:
		return 2
	case fieldUint32, fieldPeriod, fieldTime, fieldIPv4:
		return 4
	case fieldIPv6:
		return 16
	case fieldName:
		return nameEnd(rdata)
	case fieldText:
		return len(rdata)
	case fieldTypes:
		if _, ok := UnpackTypes(rdata); !ok {
			return -1
		}
		return len(rdata)
	}
	if len(rdata) == 0 {
		return -1
	}
	size := 1 + int(rdata[0])
	switch {
	case k == fieldBase64 || k == fieldHex:
		return len(rdata)
	case k == fieldStrings:
		for size < len(rdata) {
			size += 1 + int(rdata[size])
		}
	case size > len(rdata), k == fieldHash && size == 1, k == fieldWord && !isWord(rdata[1:size]):
		return -1
	}
	return size
}

func (k fieldKind) appendText(text, field []byte) []byte {
	switch k {
	case fieldUint8, fieldAlgorithm, fieldUint16, fieldUint32, fieldPeriod:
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
	case fieldText:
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
