package records

import (
	"bytes"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"

	"github.com/keyzone/keyzone/internal/eddsa"
)

// Algorithm names a kind of key, in the words of UASI's registry.
type Algorithm string

// The algorithms. DKIM's "rsa" is RS256. ES384 is named as the MCP registry does, which alone takes it.
const (
	Ed25519       Algorithm = "ed25519"
	ES256         Algorithm = "es256"
	ES384         Algorithm = "ecdsap384"
	RS256         Algorithm = "rs256"
	KDFHMACSHA256 Algorithm = "kdf-hmac-sha256"
)

const (
	minRSABits       = 2048
	minLegacyRSABits = 1024 // what DKIM verifiers still accept (RFC 8301 §3.2)
	minSalt          = 16
)

// PublicKey is what a record publishes of a key. The zero value is no key.
type PublicKey struct {
	Algorithm Algorithm
	// Bytes is the raw 32 bytes for Ed25519, a DER SubjectPublicKeyInfo for
	// ES256, ES384 and RS256, and the salt for KDFHMACSHA256.
	Bytes []byte
}

// IsZero reports whether there is no key.
func (k PublicKey) IsZero() bool { return len(k.Bytes) == 0 }

// Equal reports whether both are the same key.
func (k PublicKey) Equal(other PublicKey) bool {
	return k.Algorithm == other.Algorithm && bytes.Equal(k.Bytes, other.Bytes)
}

// Fingerprint is the SHA-256 of Bytes in hex. A key has the same fingerprint
// in whichever protocol and encoding it was read.
func (k PublicKey) Fingerprint() string {
	sum := sha256.Sum256(k.Bytes)
	return hex.EncodeToString(sum[:])
}

// FromCrypto converts and validates an Ed25519, P-256, P-384 or RSA key.
func FromCrypto(public crypto.PublicKey) (PublicKey, error) { return checked(public, minRSABits) }

// FromCryptoInUse is FromCrypto for a key that signs already. It also takes the short RSA keys that DKIM verifiers still accept.
func FromCryptoInUse(public crypto.PublicKey) (PublicKey, error) {
	return checked(public, minLegacyRSABits)
}

func checked(public crypto.PublicKey, rsaBits int) (PublicKey, error) {
	key, fault := fromCrypto(public)
	if fault == nil {
		fault = key.check(rsaBits)
	}
	if fault != nil {
		return PublicKey{}, Problems{fault.at("")}
	}
	return key, nil
}

func fromCrypto(public crypto.PublicKey) (PublicKey, *keyFault) {
	algorithm := RS256
	switch public := public.(type) {
	case ed25519.PublicKey:
		return PublicKey{Ed25519, bytes.Clone(public)}, nil
	case *ecdsa.PublicKey:
		if algorithm = ES256; public.Curve == elliptic.P384() {
			algorithm = ES384
		} else if public.Curve != elliptic.P256() {
			return PublicKey{}, &keyFault{CauseKeyAlgorithm, "is on the curve " + public.Params().Name + "; use P-256"}
		}
	case *rsa.PublicKey:
	default:
		return PublicKey{}, &keyFault{CauseKeyAlgorithm, "is not Ed25519, ECDSA P-256 or RSA; use one of those"}
	}
	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return PublicKey{}, &keyFault{CauseKeyInvalid, "is not valid: " + err.Error()}
	}
	return PublicKey{algorithm, der}, nil
}

// Crypto gives an ed25519.PublicKey, *ecdsa.PublicKey or *rsa.PublicKey. A salt has none.
func (k PublicKey) Crypto() (crypto.PublicKey, error) {
	if fault := k.check(minLegacyRSABits); fault != nil {
		return nil, Problems{fault.at("")}
	}
	switch k.Algorithm {
	case Ed25519:
		return ed25519.PublicKey(k.Bytes), nil
	case KDFHMACSHA256:
		return nil, Problems{{CauseKeyAlgorithm, "", "kdf-hmac-sha256 publishes a salt and has no public key"}}
	}
	return x509.ParsePKIXPublicKey(k.Bytes)
}

// Validate refuses a key that is malformed or too weak to publish.
func (k PublicKey) Validate() error {
	if fault := k.check(minRSABits); fault != nil {
		return Problems{fault.at("")}
	}
	return nil
}

// keyFault is a Problem that still lacks its subject.
type keyFault struct {
	cause     Cause
	predicate string
}

func (f *keyFault) at(tag string) Problem {
	if tag == "" {
		return Problem{f.cause, "", "the key " + f.predicate}
	}
	return Problem{f.cause, tag, tag + " " + f.predicate}
}

func (k PublicKey) check(rsaBits int) *keyFault {
	switch k.Algorithm {
	case Ed25519:
		return checkPoint(k.Bytes)
	case KDFHMACSHA256:
		if len(k.Bytes) < minSalt {
			return &keyFault{CauseKeyLength, fmt.Sprintf("is a salt of %d bytes; use %d or more", len(k.Bytes), minSalt)}
		}
		return nil
	case ES256, ES384, RS256:
		return k.checkDER(rsaBits)
	}
	return &keyFault{CauseKeyAlgorithm, "has the unknown algorithm " + show(string(k.Algorithm))}
}

func (k PublicKey) checkDER(rsaBits int) *keyFault {
	public, err := x509.ParsePKIXPublicKey(k.Bytes)
	if err != nil {
		return &keyFault{CauseKeyInvalid, "is not a DER SubjectPublicKeyInfo"}
	}
	found, fault := fromCrypto(public)
	if fault != nil {
		return fault
	}
	if found.Algorithm != k.Algorithm {
		return wrongAlgorithm(found.Algorithm, k.Algorithm)
	}
	if public, ok := public.(*rsa.PublicKey); ok {
		switch {
		case public.N.BitLen() < rsaBits:
			return &keyFault{CauseKeyWeak, fmt.Sprintf("is RSA with %d bits; use %d or more", public.N.BitLen(), minRSABits)}
		case public.E < 3 || public.E%2 == 0 || public.N.Bit(0) == 0:
			return &keyFault{CauseKeyWeak, "is RSA with an unsound modulus or exponent; make a new key"}
		}
	}
	return nil
}

func wrongAlgorithm(found, want Algorithm) *keyFault {
	return &keyFault{CauseKeyAlgorithm, fmt.Sprintf("is an %s key, and not %s; change the key or the algorithm", found, want)}
}

func checkPoint(raw []byte) *keyFault {
	if len(raw) != ed25519.PublicKeySize {
		return &keyFault{CauseKeyLength, fmt.Sprintf("has %d bytes, and an Ed25519 key has 32; copy the whole public key", len(raw))}
	}
	switch err := eddsa.CheckKey([ed25519.PublicKeySize]byte(raw)); {
	case err == nil:
		return nil
	case errors.Is(err, eddsa.ErrSmallOrder):
		return &keyFault{CauseKeyWeak, "is an Ed25519 point of small order, for which anyone can sign; make a new key"}
	case errors.Is(err, eddsa.ErrNotCanonical):
		return &keyFault{CauseKeyInvalid, "is a non-canonical Ed25519 point (RFC 8032 §5.1.3); make a new key"}
	}
	return &keyFault{CauseKeyInvalid, "is not a point on the Ed25519 curve, so it is mistyped or a private seed; copy the public key again"}
}
