package revlog

import (
	"bytes"

	"golang.org/x/mod/sumdb/note"
)

// Key is a registry's signing key.
type Key struct {
	note.Signer
	Verifier note.Verifier
	// Public is the line that followers are given.
	Public string
}

// NewKey gives the key of an Ed25519 seed. A registry that changes its name keeps its seed.
func NewKey(name string, seed []byte) (key Key, err error) {
	private, public, err := note.GenerateKey(bytes.NewReader(seed), name)
	if err != nil {
		return key, err
	}
	if key.Signer, err = note.NewSigner(private); err != nil {
		return key, err
	}
	key.Public = public
	key.Verifier, err = note.NewVerifier(public)
	return key, err
}
