package zone

import "github.com/miekg/dns"

// fieldKind is the form of one RDATA field, in text and on the wire.
type fieldKind uint8

const (
	fieldUint8 fieldKind = iota
	// The kinds from here to fieldKeyFlags are numbers that also have names.
	fieldAlgorithm
	fieldDigestType
	fieldHashType
	fieldProtocol
	fieldScheme
	fieldCertType
	fieldKeyFlags
	fieldUint16
	fieldUint32
	fieldPeriod // 32 bits, with or without units
	fieldType
	fieldTime
	fieldIPv4
	fieldIPv6
	fieldLocator // 64 bits, in four groups of hex
	fieldEUI48
	fieldEUI64
	fieldName
	fieldSalt   // hex behind a length, or "-"
	fieldHash   // base32hex behind a length
	fieldWord   // letters and digits behind a length
	fieldString // a character-string
	fieldText   // one string with no length, to the end
	fieldURI    // the same, and always in quotes
	// The kinds below take all the fields that are left.
	fieldStrings
	fieldBase64
	fieldHex
	fieldTypes
)

var fieldDescriptions = [...]string{
	fieldUint8: "a number up to 255", fieldUint16: "a number up to 65535", fieldUint32: "a number up to 4294967295",
	fieldAlgorithm: "an algorithm number", fieldDigestType: "a digest type", fieldHashType: "a hash algorithm", fieldProtocol: "a protocol number",
	fieldScheme: "a scheme", fieldCertType: "a certificate type", fieldKeyFlags: "a number for the flags",
	fieldPeriod: "a time in seconds or with units", fieldType: "a record type", fieldTime: "a date as YYYYMMDDHHMMSS",
	fieldIPv4: "an IPv4 address", fieldIPv6: "an IPv6 address", fieldLocator: "four groups of hex, with colons",
	fieldEUI48: "six bytes in hex, with hyphens", fieldEUI64: "eight bytes in hex, with hyphens", fieldName: "a name",
	fieldSalt: "a salt in hex, or -", fieldHash: "a hash in base32hex", fieldWord: "a word of letters and digits",
	fieldString: "a string", fieldText: "a string", fieldURI: "a URI in quotes", fieldStrings: "a string", fieldBase64: "base64", fieldHex: "hex",
	fieldTypes: "a record type",
}

// layout describes the RDATA of one type, as BIND reads it.
type layout struct {
	usage string
	// fields are those that every record of the type starts with.
	fields []fieldKind
	// rest reads what follows them, in a type whose end has no fixed form.
	rest func(*scanner)
	// check judges RDATA that starts with well-formed fields. rest is what follows them.
	check func(rdata, rest []byte) error
}

func fixed(usage string, fields ...fieldKind) *layout { return &layout{usage: usage, fields: fields} }

func (l *layout) checked(check func(rdata, rest []byte) error) *layout {
	l.check = check
	return l
}

func (l *layout) then(rest func(*scanner), check func(rdata, rest []byte) error) *layout {
	l.rest, l.check = rest, check
	return l
}

// Types that BIND has a name for and miekg/dns has not.
const (
	typeWKS    = 11
	typeNSAP   = 22
	typeA6     = 38
	typeSINK   = 40
	typeDSYNC  = 66
	typeHHIT   = 67
	typeBRID   = 68
	typeDOA    = 259
	typeWALLET = 262
)

var moreTypes = map[string]uint16{
	"WKS": typeWKS, "NSAP": typeNSAP, "A6": typeA6, "SINK": typeSINK, "DSYNC": typeDSYNC, "HHIT": typeHHIT, "BRID": typeBRID, "DOA": typeDOA, "WALLET": typeWALLET,
}

const (
	keyUsage = "flags, protocol, algorithm and key"
	sigUsage = "type, algorithm, labels, TTL, expiry, inception, key tag, signer and signature"
)

var (
	sigFields = []fieldKind{fieldType, fieldAlgorithm, fieldUint8, fieldUint32, fieldTime, fieldTime, fieldUint16, fieldName, fieldBase64}

	targetLayout  = fixed("a name", fieldName)
	pairLayout    = fixed("two names", fieldName, fieldName)
	hostLayout    = fixed("a preference and a host name", fieldUint16, fieldName)
	textLayout    = fixed("one or more quoted strings", fieldStrings)
	base64Layout  = fixed("data in base64", fieldBase64)
	hexLayout     = fixed("data in hex", fieldHex)
	locatorLayout = fixed("a preference and 64 bits, such as 10 0014:4fff:ff20:ee64", fieldUint16, fieldLocator)
	dsLayout      = fixed("key tag, algorithm, digest type and digest", fieldUint16, fieldAlgorithm, fieldDigestType, fieldHex).checked(checkDS)
	keyLayout     = fixed(keyUsage, fieldKeyFlags, fieldProtocol, fieldAlgorithm, fieldBase64).checked(checkKey)
	tlsaLayout    = fixed("usage, selector, matching type and data", fieldUint8, fieldUint8, fieldUint8, fieldHex)
	serviceLayout = fixed("a priority, a target and parameters such as alpn=h2", fieldUint16, fieldName).then(scanServiceParams, checkServiceParams)
	mailLayout    = fixed("a name", fieldName).checked(refuseObsolete)
)

var layouts = [...]*layout{
	dns.TypeA:          fixed("an IPv4 address", fieldIPv4),
	dns.TypeNS:         targetLayout,
	dns.TypeMD:         mailLayout,
	dns.TypeMF:         mailLayout,
	dns.TypeCNAME:      targetLayout,
	dns.TypeSOA:        fixed("nameserver, mailbox, serial, refresh, retry, expire and negative TTL", fieldName, fieldName, fieldUint32, fieldPeriod, fieldPeriod, fieldPeriod, fieldPeriod),
	dns.TypeMB:         targetLayout,
	dns.TypeMG:         targetLayout,
	dns.TypeMR:         targetLayout,
	typeWKS:            fixed("an IPv4 address, a protocol and a list of ports", fieldIPv4).then(scanWKS, checkWKS),
	dns.TypePTR:        targetLayout,
	dns.TypeHINFO:      fixed("a CPU and a system", fieldString, fieldString),
	dns.TypeMINFO:      pairLayout,
	dns.TypeMX:         hostLayout,
	dns.TypeTXT:        textLayout,
	dns.TypeRP:         fixed("a mailbox and a name", fieldName, fieldName),
	dns.TypeAFSDB:      hostLayout,
	dns.TypeX25:        fixed("an address of four or more digits", fieldString).checked(checkX25),
	dns.TypeISDN:       fixed("an address, and perhaps a subaddress", fieldString).then(optional(fieldString), checkISDN),
	dns.TypeRT:         hostLayout,
	typeNSAP:           fixed("0x and an address in hex").then(scanNSAP, checkNSAP),
	dns.TypeNSAPPTR:    targetLayout,
	dns.TypeSIG:        fixed(sigUsage, sigFields...),
	dns.TypeKEY:        fixed(keyUsage, fieldKeyFlags, fieldProtocol, fieldAlgorithm).then(optional(fieldBase64), checkOldKey),
	dns.TypePX:         fixed("a preference and two names", fieldUint16, fieldName, fieldName),
	dns.TypeGPOS:       fixed("longitude, latitude and altitude", fieldString, fieldString, fieldString),
	dns.TypeAAAA:       fixed("an IPv6 address", fieldIPv6),
	dns.TypeLOC:        fixed("latitude, longitude and height, such as 52 22 23 N 4 53 32 E 10m, and perhaps size and precisions").then(scanLOC, checkLOC),
	dns.TypeNXT:        fixed("the next name and a list of types", fieldName).then(scanNXT, checkNXT),
	dns.TypeEID:        hexLayout,
	dns.TypeNIMLOC:     hexLayout,
	dns.TypeSRV:        fixed("priority, weight, port and host name", fieldUint16, fieldUint16, fieldUint16, fieldName),
	dns.TypeATMA:       fixed("an address in hex, or + and digits").then(scanATMA, checkATMA),
	dns.TypeNAPTR:      fixed("order, preference, flags, service, expression and replacement", fieldUint16, fieldUint16, fieldString, fieldString, fieldString, fieldName).checked(checkNAPTR),
	dns.TypeKX:         hostLayout,
	dns.TypeCERT:       fixed("type, key tag, algorithm and certificate", fieldCertType, fieldUint16, fieldAlgorithm, fieldBase64),
	typeA6:             fixed("a prefix length, an address unless that is 128, and a name unless it is 0", fieldUint8).then(scanA6, checkA6),
	dns.TypeDNAME:      targetLayout,
	typeSINK:           fixed("meaning, coding, subcoding and data", fieldUint8, fieldUint8, fieldUint8).then(optional(fieldBase64), nil),
	dns.TypeAPL:        fixed("a list of prefixes, such as 1:192.0.2.0/24 !2:2001:db8::/32").then(scanAPL, checkAPL),
	dns.TypeDS:         dsLayout,
	dns.TypeSSHFP:      fixed("algorithm, digest type and digest", fieldUint8, fieldUint8).then(optional(fieldHex), checkSSHFP),
	dns.TypeIPSECKEY:   fixed("precedence, gateway type, algorithm, gateway and key", fieldUint8, fieldUint8, fieldUint8).then(scanIPSECKEY, checkIPSECKEY),
	dns.TypeRRSIG:      fixed(sigUsage, sigFields...).checked(checkRRSIG),
	dns.TypeNSEC:       fixed("the next name and a list of types", fieldName, fieldTypes).checked(checkNSEC),
	dns.TypeDNSKEY:     keyLayout,
	dns.TypeDHCID:      base64Layout,
	dns.TypeNSEC3:      fixed("algorithm, flags, iterations, salt, next hash and a list of types", fieldHashType, fieldUint8, fieldUint16, fieldSalt, fieldHash, fieldTypes).checked(checkNSEC3),
	dns.TypeNSEC3PARAM: fixed("algorithm, flags, iterations and salt", fieldHashType, fieldUint8, fieldUint16, fieldSalt),
	dns.TypeTLSA:       tlsaLayout,
	dns.TypeSMIMEA:     tlsaLayout,
	dns.TypeHIP:        fixed("algorithm, a tag in hex, a key in base64, and perhaps servers").then(scanHIP, checkHIP),
	dns.TypeNINFO:      textLayout,
	dns.TypeRKEY:       fixed(keyUsage, fieldKeyFlags, fieldProtocol, fieldAlgorithm, fieldBase64).checked(checkRKEY),
	dns.TypeTALINK:     pairLayout,
	dns.TypeCDS:        dsLayout,
	dns.TypeCDNSKEY:    keyLayout,
	dns.TypeOPENPGPKEY: fixed("a key in base64", fieldBase64),
	dns.TypeCSYNC:      fixed("serial, flags and a list of types", fieldUint32, fieldUint16, fieldTypes),
	dns.TypeZONEMD:     fixed("serial, scheme, algorithm and digest", fieldUint32, fieldUint8, fieldUint8, fieldHex).checked(checkZONEMD),
	dns.TypeSVCB:       serviceLayout,
	dns.TypeHTTPS:      serviceLayout,
	typeDSYNC:          fixed("type, scheme, port and host name", fieldType, fieldScheme, fieldUint16, fieldName),
	typeHHIT:           base64Layout,
	typeBRID:           base64Layout,
	dns.TypeSPF:        textLayout,
	dns.TypeNID:        locatorLayout,
	dns.TypeL32:        fixed("a preference and an IPv4 address", fieldUint16, fieldIPv4),
	dns.TypeL64:        locatorLayout,
	dns.TypeLP:         hostLayout,
	dns.TypeEUI48:      fixed("an address such as 00-00-5e-00-53-2a", fieldEUI48),
	dns.TypeEUI64:      fixed("an address such as 00-00-5e-ef-10-00-00-2a", fieldEUI64),
	dns.TypeURI:        fixed("priority, weight and a quoted URI", fieldUint16, fieldUint16, fieldURI),
	dns.TypeCAA:        fixed("flags, a tag and a quoted value", fieldUint8, fieldWord, fieldText),
	dns.TypeAVC:        textLayout,
	typeDOA:            fixed("enterprise, type, location, media type, and data in base64 or -", fieldUint32, fieldUint32, fieldUint8, fieldString).then(scanDOA, nil),
	dns.TypeAMTRELAY:   fixed("precedence, discovery (0 or 1), relay type and relay", fieldUint8).then(scanAMTRELAY, checkAMTRELAY),
	dns.TypeRESINFO:    textLayout,
	typeWALLET:         textLayout,
}

// layoutOf gives nil for a type that has only the generic form.
func layoutOf(rrtype uint16) *layout {
	switch {
	case int(rrtype) < len(layouts):
		return layouts[rrtype]
	case rrtype == dns.TypeTA || rrtype == dns.TypeDLV:
		return dsLayout
	}
	return nil
}
