package httpsig

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/sha512"
	"encoding/asn1"
	"errors"
	"math/big"

	"github.com/keyzone/keyzone/internal/eddsa"
)

// The algorithms, by their names in RFC 9421 §6.2.2.
const (
	Ed25519   = "ed25519"
	ECDSAP256 = "ecdsa-p256-sha256"
	// RSAPSS is only verified.
	RSAPSS = "rsa-pss-sha512"
)

// scalarSize is the length of each half of an ECDSA signature, which is r and s side by side.
const scalarSize = 32

// AlgorithmOf gives the algorithm that a key is used with, or "" if it is of another kind.
func AlgorithmOf(key crypto.PublicKey) string {
	switch key := key.(type) {
	case ed25519.PublicKey:
		if len(key) == ed25519.PublicKeySize {
			return Ed25519
		}
	case *ecdsa.PublicKey:
		if key.Curve == elliptic.P256() {
			return ECDSAP256
		}
	}
	return ""
}

// Sign signs the message with s's components and parameters, and sets Value.
func (s *Signature) Sign(m Message, key crypto.Signer) error {
	if err := s.Describe(); err != nil {
		return err
	}
	base, err := s.Base(m)
	if err == nil {
		s.Value, err = SignBase(key, base)
	}
	return err
}

// SignBase signs bytes with a key in memory or in a token (RFC 9421 §3.3.4, §3.3.6).
func SignBase(key crypto.Signer, base []byte) ([]byte, error) {
	switch AlgorithmOf(key.Public()) {
	case Ed25519:
		return key.Sign(rand.Reader, base, crypto.Hash(0))
	case ECDSAP256:
		digest := sha256.Sum256(base)
		der, err := key.Sign(rand.Reader, digest[:], crypto.SHA256)
		if err != nil {
			return nil, err
		}
		var pair struct{ R, S *big.Int }
		if _, err := asn1.Unmarshal(der, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*scalarSize {
			return nil, errors.New("the key gave a malformed ECDSA signature")
		}
		return append(pair.R.FillBytes(make([]byte, scalarSize)), pair.S.FillBytes(make([]byte, scalarSize))...), nil
	}
	return nil, errors.New("the key is neither Ed25519 nor ECDSA P-256")
}

// VerifyBase reports whether value signs base. The key decides the algorithm, and the sender never does.
func VerifyBase(key crypto.PublicKey, base, value []byte) bool {
	switch AlgorithmOf(key) {
	case Ed25519:
		return eddsa.Verify(key.(ed25519.PublicKey), base, value)
	case ECDSAP256:
		digest := sha256.Sum256(base)
		return len(value) == 2*scalarSize &&
			ecdsa.Verify(key.(*ecdsa.PublicKey), digest[:], new(big.Int).SetBytes(value[:scalarSize]), new(big.Int).SetBytes(value[scalarSize:]))
	}
	return false
}

// VerifyBaseOrPSS is VerifyBase for a protocol that also takes RSA keys (RFC 9421 §3.3.1).
func VerifyBaseOrPSS(key crypto.PublicKey, base, value []byte) bool {
	if key, ok := key.(*rsa.PublicKey); ok {
		digest := sha512.Sum512(base)
		return rsa.VerifyPSS(key, crypto.SHA512, digest[:], value, &rsa.PSSOptions{SaltLength: sha512.Size}) == nil
	}
	return VerifyBase(key, base, value)
}
