package zone

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/miekg/dns"
)

type mnemonic struct {
	name  string
	value uint16
}

// mnemonics holds the names that a number may go by. Algorithms have IANA's names too.
var mnemonics = [...][]mnemonic{
	fieldAlgorithm:  {{"NSEC3DSA", 6}, {"NSEC3RSASHA1", 7}, {"ECCGOST", 12}, {"ECDSA256", 13}, {"ECDSA384", 14}},
	fieldDigestType: {{"SHA-1", 1}, {"SHA1", 1}, {"SHA-256", 2}, {"SHA256", 2}, {"GOST", 3}, {"SHA-384", 4}, {"SHA384", 4}},
	fieldHashType:   {{"SHA-1", 1}},
	fieldProtocol:   {{"NONE", 0}, {"TLS", 1}, {"EMAIL", 2}, {"DNSSEC", 3}, {"IPSEC", 4}, {"ALL", 255}},
	fieldScheme:     {{"NOTIFY", 1}},
	fieldCertType:   {{"PKIX", 1}, {"SPKI", 2}, {"PGP", 3}, {"IPKIX", 4}, {"ISPKI", 5}, {"IPGP", 6}, {"ACPKIX", 7}, {"IACPKIX", 8}, {"URI", 253}, {"OID", 254}},
	fieldKeyFlags: {
		{"NOCONF", 0x4000}, {"NOAUTH", 0x8000}, {"NOKEY", 0xc000}, {"FLAG2", 0x2000}, {"EXTEND", 0x1000}, {"FLAG4", 0x800}, {"FLAG5", 0x400},
		{"USER", 0}, {"ZONE", 0x100}, {"HOST", 0x200}, {"NTYP3", 0x300}, {"FLAG8", 0x80}, {"FLAG9", 0x40}, {"FLAG10", 0x20}, {"FLAG11", 0x10}, {"KSK", 1},
	},
	fieldUint16: nil,
}

// parseNamedNumber reads a number, or a name that one has in a field of this kind.
func parseNamedNumber(kind fieldKind, text []byte, limit uint64) (uint16, bool) {
	if number, ok := parseNumber(text, limit); ok {
		return uint16(number), true
	}
	if kind == fieldType {
		if number, ok := parseNumber(bytes.TrimPrefix(text, []byte("+")), limit); ok {
			return uint16(number), true
		}
		return parseType(text)
	}
	name := strings.ToUpper(string(text))
	if algorithm, ok := dns.StringToAlgorithm[name]; ok && kind == fieldAlgorithm {
		return uint16(algorithm), true
	}
	if kind == fieldKeyFlags {
		return parseKeyFlags(name)
	}
	return valueNamed(kind, name)
}

func valueNamed(kind fieldKind, name string) (uint16, bool) {
	for _, known := range mnemonics[kind] {
		if known.name == name {
			return known.value, true
		}
	}
	return 0, false
}

// parseKeyFlags reads hex, or the names of RFC 2535 §7.1 with bars between them.
func parseKeyFlags(text string) (flags uint16, ok bool) {
	if digits, ok := strings.CutPrefix(text, "0X"); ok {
		number, err := strconv.ParseUint(digits, 16, 16)
		return uint16(number), err == nil
	}
	for name := range strings.SplitSeq(text, "|") {
		value, ok := valueNamed(fieldKeyFlags, name)
		if digits, signatory := strings.CutPrefix(name, "SIG"); signatory {
			number, valid := parseNumber([]byte(digits), 15)
			value, ok = uint16(number), valid
		}
		if flags |= value; !ok {
			return 0, false
		}
	}
	return flags, true
}

// TypeName gives a type's name, or TYPE and its number if it has none.
func TypeName(rrtype uint16) string {
	if name, ok := dns.TypeToString[rrtype]; ok {
		return name
	}
	for name, value := range moreTypes {
		if value == rrtype {
			return name
		}
	}
	return dns.Type(rrtype).String()
}
