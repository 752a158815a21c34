package zone

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"errors"
	"fmt"

	"github.com/miekg/dns"
)

var (
	errShort    = errors.New("its data is cut short or malformed")
	errLeftOver = errors.New("bytes follow the end of its data")
)

// CheckData says why rdata is not valid, uncompressed RDATA of its type. It is as
// strict as BIND, which refuses a whole transfer for one such record. Any bytes
// are valid for an unknown type.
func CheckData(rrtype uint16, rdata []byte) error {
	layout := layoutOf(rrtype)
	if layout == nil {
		return nil
	}
	rest := rdata
	for _, kind := range layout.fields {
		size := kind.size(rest)
		if size < 0 || size > len(rest) {
			return errShort
		}
		rest = rest[size:]
	}
	switch {
	case layout.rest == nil && len(rest) > 0:
		return errLeftOver
	case layout.check == nil:
		return nil
	}
	return layout.check(rdata, rest)
}

// WellFormed reports whether CheckData accepts rdata.
func WellFormed(rrtype uint16, rdata []byte) bool { return CheckData(rrtype, rdata) == nil }

// size is how many bytes the field at the start of rdata takes, or -1 if it is malformed.
func (k fieldKind) size(rdata []byte) int {
	switch k {
	case fieldUint8, fieldAlgorithm, fieldDigestType, fieldHashType, fieldProtocol, fieldScheme:
		return 1
	case fieldUint16, fieldType, fieldCertType, fieldKeyFlags:
		return 2
	case fieldUint32, fieldPeriod, fieldTime, fieldIPv4:
		return 4
	case fieldEUI48:
		return 6
	case fieldLocator, fieldEUI64:
		return 8
	case fieldIPv6:
		return 16
	case fieldName:
		return nameEnd(rdata)
	case fieldText, fieldURI:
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

// exactly checks that data is one whole field.
func (k fieldKind) exactly(data []byte) error {
	switch size := k.size(data); {
	case size < 0 || size > len(data):
		return errShort
	case size < len(data):
		return errLeftOver
	}
	return nil
}

// checkDigest takes the size that each digest type has, by its number. One with no size may have any.
func checkDigest(digest []byte, digestType byte, sizes ...int) error {
	if int(digestType) < len(sizes) && sizes[digestType] != 0 && len(digest) != sizes[digestType] {
		return fmt.Errorf("the digest has %d bytes, and its type %d takes %d; copy the whole digest", len(digest), digestType, sizes[digestType])
	}
	return nil
}

func checkDS(rdata, _ []byte) error {
	return checkDigest(rdata[4:], rdata[3], 0, sha1.Size, sha256.Size, 0, sha512.Size384)
}

func checkSSHFP(rdata, digest []byte) error {
	return checkDigest(digest, rdata[1], 0, sha1.Size, sha256.Size)
}

func checkZONEMD(rdata, _ []byte) error {
	const shortest = 12 // RFC 8976 §2.2.4
	if err := checkDigest(rdata[6:], rdata[5], 0, sha512.Size384, sha512.Size); err != nil || len(rdata[6:]) >= shortest {
		return err
	}
	return fmt.Errorf("the digest has %d bytes, and needs at least %d", len(rdata[6:]), shortest)
}

func checkKey(rdata, _ []byte) error {
	if rdata[3] == dns.PRIVATEDNS && nameEnd(rdata[4:]) < 0 {
		return errors.New("a key of algorithm 253 starts with a name (RFC 4034 appendix A.1.1)")
	}
	return nil
}

func checkOldKey(rdata, key []byte) error {
	const noKey = 0xc0 // RFC 2535 §3.1.2
	switch absent := rdata[0]&noKey == noKey; {
	case absent && len(key) > 0:
		return errors.New("its flags say that it holds no key, and it holds one")
	case absent:
		return nil
	case len(key) == 0:
		return errors.New("it holds no key")
	}
	return checkKey(rdata, nil)
}

func checkRKEY(rdata, _ []byte) error {
	if rdata[0] != 0 || rdata[1] != 0 {
		return errors.New("its flags must be 0")
	}
	return checkKey(rdata, nil)
}

func checkRRSIG(rdata, _ []byte) error {
	labels := 0
	for signer := rdata[18:]; signer[0] != 0; signer = signer[1+signer[0]:] {
		labels++
	}
	if bytes.HasPrefix(rdata[18:], []byte("\x01*")) { // the count leaves out an asterisk, also at the apex of a zone with such a name
		labels--
	}
	if int(rdata[3]) < labels {
		return fmt.Errorf("it counts %d labels, and its signer's name alone has %d", rdata[3], labels)
	}
	return nil
}

func checkNSEC(rdata, _ []byte) error {
	if nameEnd(rdata) == len(rdata) {
		return errors.New("it lists no type")
	}
	return nil
}

func checkNSEC3(rdata, _ []byte) error {
	const longest = 39 // whose base32 form fits in a label
	size := int(rdata[5+int(rdata[4])])
	if size > longest || rdata[0] == dns.SHA1 && size != sha1.Size {
		return fmt.Errorf("the next hash has %d bytes; SHA-1 gives %d, and no label holds more than %d", size, sha1.Size, longest)
	}
	return nil
}

func refuseObsolete(_, _ []byte) error {
	return errors.New("the type is obsolete, and BIND refuses it; write an MX record (RFC 1035 §3.3.4)")
}
