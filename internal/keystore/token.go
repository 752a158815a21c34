package keystore

import (
	"crypto"
	"crypto/sha256"
	"crypto/x509"
	"encoding/hex"
	"fmt"
	"os"
	"strings"

	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/selectors"
)

const idSize = 20

// TokenKeyID gives, in hex, the ID by which a key that keyzone made in a token is found. It follows
// from the public key, so nothing else has to be stored. Where the token allows, it is the key's CKA_ID.
func TokenKeyID(public crypto.PublicKey) (string, error) {
	der, err := x509.MarshalPKIXPublicKey(public)
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256(der)
	return hex.EncodeToString(sum[:idSize]), nil
}

func readPIN(token selectors.Token) (string, error) {
	if token.PINFile != "" {
		const maxSize = 4096
		pin, err := textfile.ReadFile(token.PINFile, maxSize)
		return strings.TrimSpace(string(pin)), err
	}
	if pin := os.Getenv(token.PINEnv); pin != "" {
		return pin, nil
	}
	return "", fmt.Errorf("the environment variable %s, which holds the PIN, is not set", token.PINEnv)
}
