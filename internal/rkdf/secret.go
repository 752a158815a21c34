// Package rkdf holds what both ends of SAIP's rolling keys keep on disk (SAIP §7): the shared secret, and the sequence.
package rkdf

import (
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/keyzone/keyzone/internal/textfile"
)

// File is the secret's name in a delivery folder.
const File = "rkdf.pem"

const (
	blockType = "SAIP RKDF SECRET"
	tagSize   = 8
)

// Secret is what an agent shares with its receiver.
type Secret struct {
	// Record is the name of the agent's record.
	Record string
	// Master begins with the tag that the record publishes. So a receiver sees from DNS alone that a secret has been replaced.
	Master []byte
}

// NewTag gives the public name of a new secret.
func NewTag() string {
	tag := make([]byte, tagSize)
	rand.Read(tag)
	return hex.EncodeToString(tag)
}

// TagOf gives the tag that a master secret begins with.
func TagOf(master []byte) string { return hex.EncodeToString(master[:min(len(master), tagSize)]) }

// Derive gives the secret with a tag. Since a tag is all that a new secret takes, a revocation can replace one without the master key.
func Derive(seed []byte, record, tag string) (Secret, error) {
	prefix, err := hex.DecodeString(tag)
	if err != nil || len(prefix) != tagSize {
		return Secret{}, errors.New("the RKDF secret's tag is malformed")
	}
	key, err := hkdf.Key(sha256.New, seed, prefix, "keyzone rkdf "+record, sha256.Size)
	return Secret{record, append(prefix, key...)}, err
}

// PEM gives the content of File.
func (s Secret) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: blockType, Headers: map[string]string{"Record": s.Record}, Bytes: s.Master})
}

// ReadFile undoes PEM.
func ReadFile(path string) (Secret, error) {
	text, err := textfile.ReadFile(path, 4096)
	if err != nil {
		return Secret{}, err
	}
	block, _ := pem.Decode(text)
	if block == nil || block.Type != blockType || len(block.Bytes) != tagSize+sha256.Size || !strings.Contains(block.Headers["Record"], "._saip.") {
		return Secret{}, fmt.Errorf("%s is not the %s that keyzone delivers to an agent with `rkdf: true`", path, File)
	}
	return Secret{block.Headers["Record"], block.Bytes}, nil
}
