// Package keystore makes private keys and guards them: sealed under a master
// key, or inside a PKCS#11 token.
package keystore

import (
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"golang.org/x/crypto/chacha20poly1305"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/textfile"
)

// MasterEnv is the environment variable that can hold the master key.
const MasterEnv = "KEYZONE_MASTER_KEY"

// MasterFile is the name of the master key that is made on a first run.
const MasterFile = "master.key"

// minMaster is the length of the shortest master key, in characters.
const minMaster = 32

// Master seals and opens secrets.
type Master struct {
	aead cipher.AEAD
	// ID tells one master key from another, and says nothing of either.
	ID string
}

// LoadMaster finds the master key: in the environment, else in the named file,
// else in folder. want is the ID that it must have; only if there is none yet is a key made.
func LoadMaster(named, folder, want string) (*Master, error) {
	text, source := os.Getenv(MasterEnv), MasterEnv
	if text == "" {
		var err error
		if text, source, err = readMaster(named, folder, want == ""); err != nil {
			return nil, fault.WithHint(fmt.Errorf("the master key is missing: %w", err),
				"put the file back, or set "+MasterEnv+"; the sealed keys cannot be opened without it, and no new ones were made")
		}
	}
	if text = strings.TrimSpace(text); len(text) < minMaster {
		return nil, fault.Input(fmt.Errorf("the master key in %s has fewer than %d characters", source, minMaster), "make one with `openssl rand -base64 32`")
	}
	master, err := deriveMaster(text)
	if err == nil && want != "" && master.ID != want {
		return nil, fault.WithHint(fmt.Errorf("the master key in %s is not the one that this state is sealed under", source),
			fmt.Sprintf("the state needs the key with ID %s, and this one has %s; nothing was changed", want, master.ID))
	}
	return master, err
}

func readMaster(named, folder string, create bool) (text, path string, err error) {
	const maxSize = 4096
	if path = named; path == "" {
		path = filepath.Join(folder, MasterFile)
	}
	content, err := textfile.ReadFile(path, maxSize)
	if errors.Is(err, fs.ErrNotExist) && create && named == "" {
		if err := atomicfile.MakeDir(folder); err != nil {
			return "", path, err
		}
		err = atomicfile.Create(path, func(draft string) error {
			return os.WriteFile(draft, []byte(base64.StdEncoding.EncodeToString(randomBytes(32))+"\n"), 0o600)
		})
		if err == nil {
			content, err = textfile.ReadFile(path, maxSize)
		}
	}
	return string(content), path, err
}

func deriveMaster(text string) (*Master, error) {
	const idSize = 8
	derived, err := hkdf.Key(sha256.New, []byte(text), nil, "keyzone master key v1", chacha20poly1305.KeySize+idSize)
	if err != nil {
		return nil, err
	}
	aead, err := chacha20poly1305.NewX(derived[:chacha20poly1305.KeySize])
	return &Master{aead, hex.EncodeToString(derived[chacha20poly1305.KeySize:])}, err
}

// Seal encrypts a secret, and binds it to its name so that rows cannot be swapped.
func (m *Master) Seal(name string, secret []byte) []byte {
	nonce := randomBytes(m.aead.NonceSize())
	return m.aead.Seal(nonce, nonce, secret, []byte(name))
}

// Open undoes Seal.
func (m *Master) Open(name string, sealed []byte) ([]byte, error) {
	if size := m.aead.NonceSize(); len(sealed) >= size {
		if secret, err := m.aead.Open(nil, sealed[:size], sealed[size:], []byte(name)); err == nil {
			return secret, nil
		}
	}
	return nil, fmt.Errorf("the sealed secret %s is missing or damaged", name)
}

func randomBytes(size int) []byte {
	b := make([]byte, size)
	_, _ = rand.Read(b) // it never fails
	return b
}
