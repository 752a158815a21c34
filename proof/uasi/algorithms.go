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

	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/records"
)

// maxRSABits bounds what a check costs, since a sender chooses its key.
const maxRSABits = 8192

func signWithKey(key crypto.Signer, algorithm records.Algorithm, input []byte) ([]byte, error) {
	if algorithm != records.RS256 {
		return httpsig.SignBase(key, input)
	}
	digest := sha256.Sum256(input)
	return key.Sign(rand.Reader, digest[:], crypto.SHA256)
}

// publicKey takes a key that has been parsed, and so spares an Ed25519 point a second check.
func publicKey(key records.PublicKey) crypto.PublicKey {
	if key.Algorithm == records.Ed25519 {
		return ed25519.PublicKey(key.Bytes)
	}
	public, _ := key.Crypto() // nil verifies nothing
	return public
}

func verifyWithKey(key records.PublicKey, input, value []byte) bool {
	public := publicKey(key)
	if httpsig.VerifyBase(public, input, value) {
		return true
	}
	digest := sha256.Sum256(input)
	switch public := public.(type) {
	case *ecdsa.PublicKey:
		return ecdsa.VerifyASN1(public, digest[:], value)
	case *rsa.PublicKey:
		return public.N.BitLen() <= maxRSABits && rsa.VerifyPKCS1v15(public, crypto.SHA256, digest[:], value) == nil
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
