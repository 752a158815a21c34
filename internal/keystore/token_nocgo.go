//go:build !cgo

package keystore

import (
	"crypto"
	"errors"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/selectors"
)

var errNoCgo = fault.Input(errors.New("this keyzone was built without cgo, so it cannot use `pkcs11`"), "build it with CGO_ENABLED=1, or remove `pkcs11`")

// CheckToken fails, as this build cannot load a PKCS#11 module.
func CheckToken(selectors.Token) error { return errNoCgo }

// GenerateInToken fails, as CheckToken does.
func GenerateInToken(selectors.Token, dnssec.Algorithm, string) (crypto.PublicKey, error) {
	return nil, errNoCgo
}

// TokenSigner fails, as CheckToken does.
func TokenSigner(selectors.Token, string) (crypto.Signer, error) { return nil, errNoCgo }

// DestroyInToken fails, as CheckToken does.
func DestroyInToken(selectors.Token, string) error { return errNoCgo }

// IDInToken gives id, as no token can be asked.
func IDInToken(_ selectors.Token, id string) string { return id }
