package records

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"iter"
	"slices"
	"strings"

	"golang.org/x/crypto/ssh"

	"github.com/keyzone/keyzone/internal/lazy"
)

const privateKeyMessage = "holds a private key; give only the public half, and replace the key if others could have read it"

// ed25519Header starts the DER SubjectPublicKeyInfo of every Ed25519 key (RFC 8410 §4).
const ed25519Header = "\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00"

// ParsePublicKey reads a key written as PEM, as an OpenSSH line, or as raw or
// DER bytes in base64, base64url or hex. It refuses a private key, a weak key
// and one of another algorithm than want. An empty want takes any but a salt.
func ParsePublicKey(text string, want Algorithm) (PublicKey, error) {
	key, fault := readKeyText(strings.TrimSpace(text), want)
	if fault == nil && want != "" && key.Algorithm != want {
		fault = wrongAlgorithm(key.Algorithm, want)
	}
	if fault == nil {
		fault = key.check(minRSABits)
	}
	if fault == nil {
		return key, nil
	}
	if HasPrivateKey(text) {
		fault = &keyFault{CausePrivateKey, "text " + privateKeyMessage}
	}
	return PublicKey{}, Problems{fault.at("")}
}

func readKeyText(text string, want Algorithm) (PublicKey, *keyFault) {
	switch {
	case text == "":
		return PublicKey{}, &keyFault{CauseKeyLength, "is empty"}
	case strings.Contains(text, "-----BEGIN "):
		return readPEM(text)
	case strings.Contains(text, " AAAA"):
		return readOpenSSH(text)
	}
	raw, ok := decodeAny(text)
	switch {
	case !ok:
		return PublicKey{}, &keyFault{CauseKeyEncoding, "is not PEM, base64, base64url, hex or an OpenSSH public key"}
	case want == KDFHMACSHA256 && !isPrivate(raw):
		return PublicKey{want, raw}, nil
	}
	return identify(raw)
}

// pemBlock also matches a block whose line ends were lost in a paste.
var pemBlock = lazy.Regexp(`-----BEGIN [A-Z0-9 ]+-----([^-]*)-----END `)

func readPEM(text string) (PublicKey, *keyFault) {
	if HasPrivateKey(text) {
		return PublicKey{}, &keyFault{CausePrivateKey, privateKeyMessage}
	}
	if strings.Count(text, "-----BEGIN ") > 1 {
		return PublicKey{}, &keyFault{CauseKeyEncoding, "has several PEM blocks; give one"}
	}
	if block, _ := pem.Decode([]byte(text)); block != nil {
		return identify(block.Bytes)
	}
	if match := pemBlock().FindStringSubmatch(strings.ReplaceAll(text, `\n`, "")); match != nil {
		if raw, ok := decodeAny(match[1]); ok {
			return identify(raw)
		}
	}
	return PublicKey{}, &keyFault{CauseKeyEncoding, "is damaged PEM; copy it again, from BEGIN to END"}
}

func readOpenSSH(text string) (PublicKey, *keyFault) {
	public, _, _, rest, err := ssh.ParseAuthorizedKey([]byte(text))
	if err != nil || len(rest) > 0 {
		return PublicKey{}, &keyFault{CauseKeyEncoding, "is not one OpenSSH public key"}
	}
	return fromSSH(public)
}

func fromSSH(public ssh.PublicKey) (PublicKey, *keyFault) {
	// A security key signs a wrapper of its own, which no verifier here would accept.
	if plain, ok := public.(ssh.CryptoPublicKey); ok && !strings.HasPrefix(public.Type(), "sk-") {
		return fromCrypto(plain.CryptoPublicKey())
	}
	return PublicKey{}, &keyFault{CauseKeyAlgorithm, "is of type " + public.Type() + "; use a plain Ed25519, P-256 or RSA key"}
}

// identify finds the public key in raw, whatever its container. It does not judge its strength.
func identify(raw []byte) (PublicKey, *keyFault) {
	if len(raw) == ed25519.PublicKeySize {
		return PublicKey{Ed25519, raw}, nil
	}
	if point, ok := bytes.CutPrefix(raw, []byte(ed25519Header)); ok {
		return PublicKey{Ed25519, point}, nil
	}
	if public, err := x509.ParsePKIXPublicKey(raw); err == nil {
		return fromCrypto(public)
	}
	if isPrivate(raw) {
		return PublicKey{}, &keyFault{CausePrivateKey, privateKeyMessage}
	}
	if public, err := x509.ParsePKCS1PublicKey(raw); err == nil {
		return fromCrypto(public)
	}
	if public, err := ecdsa.ParseUncompressedPublicKey(elliptic.P256(), raw); err == nil {
		return fromCrypto(public)
	}
	if public := parseP384(raw); public != nil {
		return fromCrypto(public)
	}
	if public, err := ssh.ParsePublicKey(raw); err == nil {
		return fromSSH(public)
	}
	return PublicKey{}, &keyFault{CauseKeyLength, "is neither the 32 bytes of an Ed25519 key nor a whole DER public key; copy the whole public key"}
}

func isPrivate(raw []byte) bool {
	if len(raw) == ed25519.PrivateKeySize && bytes.Equal(ed25519.NewKeyFromSeed(raw[:ed25519.SeedSize]), raw) {
		return true
	}
	if bytes.HasPrefix(raw, []byte("openssh-key-v1\x00")) {
		return true
	}
	if len(raw) <= ed25519.SeedSize || raw[0] != 0x30 {
		return false
	}
	_, pkcs8 := x509.ParsePKCS8PrivateKey(raw)
	_, pkcs1 := x509.ParsePKCS1PrivateKey(raw)
	_, sec1 := x509.ParseECPrivateKey(raw)
	return pkcs8 == nil || pkcs1 == nil || sec1 == nil
}

func isKeyChar(c byte) bool {
	return isAlphanumeric(c) || c == '+' || c == '/' || c == '-' || c == '_'
}

func dropSpace(text string) string {
	if !strings.ContainsAny(text, " \t\r\n") {
		return text
	}
	return strings.Join(strings.Fields(text), "")
}

var toStandardAlphabet = strings.NewReplacer("-", "+", "_", "/")

// decodeAny reads hex, or base64 in either alphabet with or without padding.
func decodeAny(text string) ([]byte, bool) {
	text = dropSpace(text)
	if digits := strings.ReplaceAll(strings.TrimPrefix(text, "0x"), ":", ""); len(digits) >= 2*minSalt && len(digits)%2 == 0 {
		if raw, err := hex.DecodeString(digits); err == nil {
			return raw, true
		}
	}
	raw, err := base64.RawStdEncoding.DecodeString(toStandardAlphabet.Replace(strings.TrimRight(text, "=")))
	return raw, err == nil
}

// blobs yields every stretch of text that could be encoded key material: each
// tag's value with its spaces removed, each PEM body, and each unbroken run.
func blobs(text string) iter.Seq[[]byte] {
	const shortest = (minSalt*4 + 2) / 3
	return func(yield func([]byte) bool) {
		if len(text) < shortest {
			return
		}
		candidates := strings.FieldsFunc(text, func(c rune) bool { return c > '~' || !isKeyChar(byte(c)) })
		for part := range strings.SplitSeq(text, ";") {
			_, value, _ := strings.Cut(part, "=")
			candidates = append(candidates, strings.ReplaceAll(value, `"`, ""), part)
		}
		for _, match := range pemBlock().FindAllStringSubmatch(text, -1) {
			candidates = append(candidates, match[1])
		}
		for _, candidate := range candidates {
			if len(candidate) < shortest {
				continue
			}
			if raw, ok := decodeAny(candidate); ok && !yield(raw) {
				return
			}
		}
	}
}

var privateMarker = lazy.Regexp(`BEGIN ?[A-Z0-9 ]*PRIVATE ?KEY|"d"\s*:\s*"[\w-]{40}`)

// HasPrivateKey reports whether text holds a private key: PEM, PKCS #8, PKCS #1,
// SEC 1, OpenSSH, JWK, or an Ed25519 seed followed by its public key. A bare
// seed cannot be told from a public key.
func HasPrivateKey(text string) bool {
	if (strings.Contains(text, "PRIVATE") || strings.Contains(text, `"d"`)) && privateMarker().MatchString(text) {
		return true
	}
	if len(text) < 64 { // the shortest form, PKCS #8 for Ed25519 in base64
		return false
	}
	for raw := range blobs(text) {
		if isPrivate(raw) {
			return true
		}
	}
	return false
}

// KeysIn finds every public key in a TXT value of any of the protocols, under
// any tag and in any encoding, however malformed the rest is. It errs towards
// finding too much, since its use is to notice a revoked key that came back.
func KeysIn(value string) []PublicKey {
	var keys []PublicKey
	add := func(key PublicKey) {
		if !slices.ContainsFunc(keys, key.Equal) {
			keys = append(keys, key)
		}
	}
	salted := strings.Contains(strings.ToLower(value), "kdf")
	for raw := range blobs(value) {
		if salted && len(raw) >= minSalt {
			add(PublicKey{KDFHMACSHA256, raw})
		}
		if key, fault := identify(raw); fault == nil {
			add(key)
		}
	}
	return keys
}
