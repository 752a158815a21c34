package uasi

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/asn1"
	"errors"
	"math/big"

	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// scalarSize is the length of each half of an es256 signature, which is r and s side by side (RFC 7518 §3.4).
const scalarSize = 32

func signWithKey(key crypto.Signer, algorithm records.Algorithm, input []byte) ([]byte, error) {
	if algorithm == records.Ed25519 {
		return check.SignEd25519(key, input)
	}
	digest := sha256.Sum256(input)
	value, err := key.Sign(rand.Reader, digest[:], crypto.SHA256)
	if err != nil || algorithm == records.RS256 {
		return value, err
	}
	var pair struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(value, &pair); err != nil || max(pair.R.BitLen(), pair.S.BitLen()) > 8*scalarSize {
		return nil, errors.New("the key gave a malformed ECDSA signature")
	}
	return append(pair.R.FillBytes(make([]byte, scalarSize)), pair.S.FillBytes(make([]byte, scalarSize))...), nil
}

func verifyWithKey(key records.PublicKey, input, value []byte) bool {
	public, err := key.Crypto()
	if err != nil {
		return false
	}
	digest := sha256.Sum256(input)
	switch public := public.(type) {
	case ed25519.PublicKey:
		return ed25519.Verify(public, input, value)
	case *ecdsa.PublicKey:
		if len(value) != 2*scalarSize {
			return ecdsa.VerifyASN1(public, digest[:], value)
		}
		return ecdsa.Verify(public, digest[:], new(big.Int).SetBytes(value[:scalarSize]), new(big.Int).SetBytes(value[scalarSize:]))
	case *rsa.PublicKey:
		const maxBits = 8192 // a sender chooses its key, and so what a check costs
		return public.N.BitLen() <= maxBits && rsa.VerifyPKCS1v15(public, crypto.SHA256, digest[:], value) == nil
	}
	return false
}

// mac follows UASI §12.4.2.
func (s *signature) mac(secret, salt, input []byte) ([]byte, error) {
	key, err := hkdf.Key(sha256.New, secret, salt, "UASI-KDF-HMAC"+s.domain+s.selector, sha256.Size)
	if err != nil {
		return nil, err
	}
	mac := hmac.New(sha256.New, key)
	mac.Write(input)
	return mac.Sum(nil), nil
}
