package zone

import "github.com/miekg/dns"

// fieldKind is the form of one RDATA field, in text and on the wire.
type fieldKind uint8

const (
	fieldUint8 fieldKind = iota
	fieldUint16
	fieldUint32
	fieldPeriod    // 32 bits, with or without units
	fieldAlgorithm // 8 bits, or a DNSSEC algorithm's name
	fieldType
	fieldTime
	fieldIPv4
	fieldIPv6
	fieldName
	fieldSalt   // hex behind a length, or "-"
	fieldHash   // base32hex behind a length
	fieldWord   // letters and digits behind a length
	fieldString // a character-string
	fieldText   // one string with no length, to the end
	// The kinds below take all the fields that are left.
	fieldStrings
	fieldBase64
	fieldHex
	fieldTypes
)

var fieldDescriptions = [...]string{
	fieldUint8: "a number up to 255", fieldUint16: "a number up to 65535", fieldUint32: "a number up to 4294967295",
	fieldPeriod: "a time in seconds or with units", fieldAlgorithm: "an algorithm number", fieldType: "a record type",
	fieldTime: "a date as YYYYMMDDHHMMSS", fieldIPv4: "an IPv4 address", fieldIPv6: "an IPv6 address", fieldName: "a name",
	fieldSalt: "a salt in hex, or -", fieldHash: "a hash in base32hex", fieldWord: "a word of letters and digits",
	fieldString: "a string", fieldText: "a string", fieldStrings: "a string", fieldBase64: "base64", fieldHex: "hex",
	fieldTypes: "a record type",
}

// layout describes a type that is read and written directly. Every other type
// goes through miekg/dns, which is many times slower.
type layout struct {
	usage  string
	fields []fieldKind
}

var (
	targetLayout = layout{"a name", []fieldKind{fieldName}}
	hostLayout   = layout{"a preference and a host name", []fieldKind{fieldUint16, fieldName}}
	textLayout   = layout{"one or more quoted strings", []fieldKind{fieldStrings}}
	dsLayout     = layout{"key tag, algorithm, digest type and digest", []fieldKind{fieldUint16, fieldAlgorithm, fieldUint8, fieldHex}}
	keyLayout    = layout{"flags, protocol, algorithm and key", []fieldKind{fieldUint16, fieldUint8, fieldAlgorithm, fieldBase64}}
	tlsaLayout   = layout{"usage, selector, matching type and data", []fieldKind{fieldUint8, fieldUint8, fieldUint8, fieldHex}}
)

var layouts = [...]layout{
	dns.TypeA:          {"an IPv4 address", []fieldKind{fieldIPv4}},
	dns.TypeAAAA:       {"an IPv6 address", []fieldKind{fieldIPv6}},
	dns.TypeNS:         targetLayout,
	dns.TypeCNAME:      targetLayout,
	dns.TypeDNAME:      targetLayout,
	dns.TypePTR:        targetLayout,
	dns.TypeMX:         hostLayout,
	dns.TypeKX:         hostLayout,
	dns.TypeAFSDB:      hostLayout,
	dns.TypeTXT:        textLayout,
	dns.TypeSPF:        textLayout,
	dns.TypeDS:         dsLayout,
	dns.TypeCDS:        dsLayout,
	dns.TypeDNSKEY:     keyLayout,
	dns.TypeCDNSKEY:    keyLayout,
	dns.TypeTLSA:       tlsaLayout,
	dns.TypeSMIMEA:     tlsaLayout,
	dns.TypeSOA:        {"nameserver, mailbox, serial, refresh, retry, expire and negative TTL", []fieldKind{fieldName, fieldName, fieldUint32, fieldPeriod, fieldPeriod, fieldPeriod, fieldPeriod}},
	dns.TypeHINFO:      {"a CPU and a system", []fieldKind{fieldString, fieldString}},
	dns.TypeRP:         {"a mailbox and a name", []fieldKind{fieldName, fieldName}},
	dns.TypeSRV:        {"priority, weight, port and host name", []fieldKind{fieldUint16, fieldUint16, fieldUint16, fieldName}},
	dns.TypeNAPTR:      {"order, preference, flags, service, expression and replacement", []fieldKind{fieldUint16, fieldUint16, fieldString, fieldString, fieldString, fieldName}},
	dns.TypeSSHFP:      {"algorithm, digest type and digest", []fieldKind{fieldUint8, fieldUint8, fieldHex}},
	dns.TypeRRSIG:      {"type, algorithm, labels, TTL, expiry, inception, key tag, signer and signature", []fieldKind{fieldType, fieldAlgorithm, fieldUint8, fieldUint32, fieldTime, fieldTime, fieldUint16, fieldName, fieldBase64}},
	dns.TypeNSEC:       {"the next name and a list of types", []fieldKind{fieldName, fieldTypes}},
	dns.TypeNSEC3:      {"algorithm, flags, iterations, salt, next hash and a list of types", []fieldKind{fieldUint8, fieldUint8, fieldUint16, fieldSalt, fieldHash, fieldTypes}},
	dns.TypeNSEC3PARAM: {"algorithm, flags, iterations and salt", []fieldKind{fieldUint8, fieldUint8, fieldUint16, fieldSalt}},
	dns.TypeOPENPGPKEY: {"a key in base64", []fieldKind{fieldBase64}},
	dns.TypeCSYNC:      {"serial, flags and a list of types", []fieldKind{fieldUint32, fieldUint16, fieldTypes}},
	dns.TypeZONEMD:     {"serial, scheme, algorithm and digest", []fieldKind{fieldUint32, fieldUint8, fieldUint8, fieldHex}},
	dns.TypeURI:        {"priority, weight and a quoted URI", []fieldKind{fieldUint16, fieldUint16, fieldText}},
	dns.TypeCAA:        {"flags, a tag and a quoted value", []fieldKind{fieldUint8, fieldWord, fieldText}},
}

func layoutOf(rrtype uint16) *layout {
	if int(rrtype) < len(layouts) && layouts[rrtype].fields != nil {
		return &layouts[rrtype]
	}
	return nil
}
