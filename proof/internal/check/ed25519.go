package check

import (
	"crypto"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/hex"
	"errors"
)

// SignEd25519 signs with a key in memory or in a token.
func SignEd25519(key crypto.Signer, input []byte) ([]byte, error) {
	if key == nil {
		return nil, errors.New("the signer has no key")
	}
	if _, ok := key.Public().(ed25519.PublicKey); !ok {
		return nil, errors.New("the key is not Ed25519")
	}
	return key.Sign(rand.Reader, input, crypto.Hash(0))
}

// Nonce gives size random bytes in lower-case hex.
func Nonce(size int) string {
	raw := make([]byte, size)
	rand.Read(raw)
	return hex.EncodeToString(raw)
}
