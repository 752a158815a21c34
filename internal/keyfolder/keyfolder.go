// Package keyfolder hands a key to its signer through a folder, and reads it back.
//
// The folder holds key.json, and key.pem unless the key is in a token. Both are
// links through .current, which points at a folder with the real files, so one
// rename switches them together.
package keyfolder

import (
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// The files in a delivery folder.
const (
	KeyFile  = "key.pem"
	InfoFile = "key.json"

	current       = ".current"
	versionPrefix = ".version-"
)

// StateFolder, in the state's folder, holds the keys that name no folder of their own.
const StateFolder = "keys"

// Path gives the folder that an identity's key is delivered to.
func Path(stateFolder string, identity zone.Name, to selectors.Delivery) string {
	if to.Dir != "" {
		return to.Dir
	}
	return filepath.Join(stateFolder, StateFolder, url.PathEscape(identity.Bare()))
}

// Info is the content of key.json.
type Info struct {
	Identity  string            `json:"identity"`
	Protocol  records.Protocol  `json:"protocol"`
	Domain    string            `json:"domain"`
	Label     string            `json:"label"`
	Record    string            `json:"record"`
	Algorithm records.Algorithm `json:"algorithm"`
	// Expires is null for a key whose record states no expiry.
	Expires *time.Time `json:"expires"`
	// PublicKey is as in records.PublicKey; for kdf-hmac-sha256, the salt.
	PublicKey []byte `json:"public_key"`
	// Value is the key's TXT record, for signers that must repeat its tags.
	Value  string    `json:"value"`
	PKCS11 *TokenKey `json:"pkcs11,omitempty"`
}

// TokenKey says where in a token a key is.
type TokenKey struct {
	selectors.Token
	ID string `json:"id"`
}

// Key is a delivered key.
type Key struct {
	Info
	// Private is PKCS #8, or the shared secret for kdf-hmac-sha256. It is nil for a key in a token.
	Private []byte
}

func (k Key) files() (map[string][]byte, error) {
	info, err := json.MarshalIndent(k.Info, "", "  ")
	files := map[string][]byte{InfoFile: append(info, '\n')}
	if block := (&pem.Block{Type: "PRIVATE KEY", Bytes: k.Private}); k.Private != nil {
		if k.Algorithm == records.KDFHMACSHA256 {
			block.Type = "UASI SHARED SECRET"
		}
		files[KeyFile] = pem.EncodeToMemory(block)
	}
	return files, err
}

// Write puts key in dir, in place of the one that is there. Other files in dir stay.
func Write(dir string, key Key) error {
	files, err := key.files()
	if err != nil {
		return err
	}
	if err := atomicfile.MakeDir(dir); err != nil {
		return err
	}
	if runtime.GOOS == "windows" { // links need a privilege there, so Read checks the pair instead
		return writeFiles(dir, files)
	}
	version, err := os.MkdirTemp(dir, versionPrefix)
	if err != nil {
		return err
	}
	if err := switchTo(dir, version, files); err != nil {
		return errors.Join(err, os.RemoveAll(version))
	}
	if key.Private == nil {
		err = removeIfThere(filepath.Join(dir, KeyFile))
	}
	return errors.Join(err, atomicfile.SyncDir(dir), removeVersions(dir, filepath.Base(version)))
}

func writeFiles(dir string, files map[string][]byte) error {
	for name, content := range files {
		path := filepath.Join(dir, name)
		if err := atomicfile.Write(path, 0o600, content); err != nil {
			return err
		}
		if err := atomicfile.Inherit(path); err != nil {
			return err
		}
	}
	return nil
}

func switchTo(dir, version string, files map[string][]byte) error {
	if err := errors.Join(atomicfile.Inherit(version), writeFiles(version, files)); err != nil {
		return err
	}
	for name := range files {
		path, target := filepath.Join(dir, name), filepath.Join(current, name)
		if linked, _ := os.Readlink(path); linked == target {
			continue
		}
		if err := os.Symlink(target, path); errors.Is(err, fs.ErrExist) {
			return fmt.Errorf("%s is in the way, and keyzone did not put it there", path)
		} else if err != nil {
			return err
		}
	}
	draft := filepath.Join(dir, versionPrefix+rand.Text())
	if err := os.Symlink(filepath.Base(version), draft); err != nil {
		return err
	}
	return os.Rename(draft, filepath.Join(dir, current))
}

func removeVersions(dir, keep string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), versionPrefix) && entry.Name() != keep {
			err = errors.Join(err, os.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	return err
}

func removeIfThere(path string) error {
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// Remove takes an identity's key out of dir. Another identity's stays.
func Remove(dir, identity string) error {
	if key, err := Read(dir); err != nil || key.Identity != identity {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	var err error
	for _, name := range []string{KeyFile, InfoFile, current} {
		err = errors.Join(err, removeIfThere(filepath.Join(dir, name)))
	}
	return errors.Join(err, removeVersions(dir, ""))
}
