package records

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"fmt"
	"slices"
	"strings"
)

// keyEncoding is how one protocol writes a key in a tag.
type keyEncoding struct {
	base64      *base64.Encoding
	description string
	spki        bool // an Ed25519 key may also be a SubjectPublicKeyInfo
	pkcs1       bool // an RSA key may also be a bare RSAPublicKey
	compressed  bool // a P-384 key is a compressed point, and nothing else
	rsaBits     int
}

// key reads a key tag. On a fault it gives the zero key.
func (r *tagReader) key(tag, value string, want Algorithm, encoding *keyEncoding) PublicKey {
	key, fault := encoding.decode(value, want, r.format.protocol)
	if fault == nil {
		return key
	}
	if HasPrivateKey(value) {
		fault = &keyFault{CausePrivateKey, privateKeyMessage}
	}
	if fault.cause != CausePrivateKey || !r.problems.Has(CausePrivateKey) {
		r.problems = append(r.problems, fault.at(tag))
	}
	return PublicKey{}
}

func (e *keyEncoding) decode(value string, want Algorithm, protocol Protocol) (PublicKey, *keyFault) {
	misencoded := func(how string) *keyFault {
		return &keyFault{CauseKeyEncoding, fmt.Sprintf("%s; %s takes %s", how, protocol.Title(), e.description)}
	}
	raw, err := e.base64.DecodeString(value)
	if err != nil || len(raw) != 32 && isHex(value) {
		return PublicKey{}, misencoded(describeEncoding(value))
	}
	if want == Ed25519 && len(raw) == ed25519.PublicKeySize {
		return PublicKey{want, raw}, checkPoint(raw)
	}
	key := PublicKey{want, raw}
	if want != KDFHMACSHA256 {
		var fault *keyFault
		if key, fault = identify(raw); fault != nil {
			return PublicKey{}, fault
		}
	} else if isPrivate(raw) {
		return PublicKey{}, &keyFault{CausePrivateKey, privateKeyMessage}
	}
	switch {
	case key.Algorithm != want:
		return PublicKey{}, wrongAlgorithm(key.Algorithm, want)
	case e.compressed && want == ES384 && len(raw) != compressedP384:
		return PublicKey{}, misencoded("is not a compressed point")
	case bytes.Equal(raw, key.Bytes) || e.compressed && want == ES384:
	case e.spki && bytes.HasPrefix(raw, []byte(ed25519Header)):
	case e.pkcs1 && want == RS256 && raw[0] == 0x30:
	case want == Ed25519:
		return PublicKey{}, misencoded("wraps the key's 32 bytes in a DER or OpenSSH container")
	default:
		return PublicKey{}, misencoded("is not a DER SubjectPublicKeyInfo")
	}
	return key, key.check(e.rsaBits)
}

func isHex(value string) bool {
	return len(value) == 64 && strings.Trim(value, "0123456789abcdefABCDEF") == ""
}

func describeEncoding(value string) string {
	traits := fmt.Sprintf("has %d characters", len(value))
	_, decodes := decodeAny(value)
	switch {
	case !decodes:
		return traits + " and is not base64"
	case isHex(value):
		return "is hex"
	case strings.ContainsAny(value, " \t"):
		return "holds a space"
	case strings.ContainsAny(value, "-_"):
		traits += " of base64url"
	case strings.ContainsAny(value, "+/"):
		traits += " of standard base64"
	}
	if strings.HasSuffix(value, "=") {
		return traits + ", with padding"
	}
	return traits + ", with no padding"
}

// key writes a key tag.
func (w *tagWriter) key(tag string, key PublicKey, encoding *keyEncoding, prefix string, allowed ...Algorithm) {
	fault := key.check(cmp.Or(w.rsaBits, minRSABits))
	if !slices.Contains(allowed, key.Algorithm) {
		fault = wrongAlgorithm(key.Algorithm, allowed[0])
	}
	switch {
	case key.IsZero():
		w.problems.add(CauseMissingTag, tag, "the record has no key")
	case fault != nil:
		w.problems = append(w.problems, fault.at(tag))
	default:
		w.always(tag, "")
		w.text = encoding.base64.AppendEncode(w.text, append([]byte(prefix), key.Bytes...))
	}
}
