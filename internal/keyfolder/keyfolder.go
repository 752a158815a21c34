// Package keyfolder hands a key to its signer through a folder, and reads it back.
//
// The folder holds key.json, and key.pem unless the key is in a token. An agent with rolling
// keys also gets rkdf.pem, and an MCP key key.hex. All are links through .current, which points at a folder with the real files, so one
// rename switches them together. For a mail server it holds tables, which several
// identities can share, and for each of them such a folder with a file for each selector.
package keyfolder

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/rkdf"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// The files in a delivery folder.
const (
	keyFile  = "key.pem"
	InfoFile = "key.json"
	// hexFile holds an MCP key as mcp-publisher takes it.
	hexFile = "key.hex"

	current       = ".current"
	versionPrefix = ".version-"
)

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
	// Domains lists the other domains that the tables sign for with it.
	Domains []string `json:"domains,omitempty"`
	// Agent and KeyID are what a Web Bot Auth signer puts in Signature-Agent and keyid.
	Agent string `json:"agent,omitempty"`
	KeyID string `json:"key_id,omitempty"`
}

// SignsAs gives the name that tells a signer its protocol. That is the record's, unless the key has none of its own.
func (i Info) SignsAs() string {
	if selectors.PlaceOf(i.Protocol) != selectors.AtOwnName {
		return i.Identity
	}
	return i.Record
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
	// RKDF has no Master unless the key is that of a SAIP agent with rolling keys.
	RKDF rkdf.Secret
}

func (k Key) pem() []byte {
	block := &pem.Block{Type: "PRIVATE KEY", Bytes: k.Private}
	if k.Algorithm == records.KDFHMACSHA256 {
		block.Type = "UASI SHARED SECRET"
	}
	return pem.EncodeToMemory(block)
}

func (k Key) files() (map[string][]byte, error) {
	info, err := json.MarshalIndent(k.Info, "", "  ")
	files := map[string][]byte{InfoFile: append(info, '\n')}
	if k.Private != nil {
		files[keyFile] = k.pem()
	}
	if k.Protocol == records.ProtocolMCP && k.Private != nil && err == nil {
		files[hexFile], err = keystore.Hex(k.Private)
	}
	if k.RKDF.Master != nil {
		files[rkdf.File] = k.RKDF.PEM()
	}
	return files, err
}

// writeKey puts key in dir, in place of the one that is there. Other files in dir stay.
func writeKey(dir string, key Key, a access) error {
	files, err := key.files()
	if err != nil {
		return err
	}
	if runtime.GOOS == "windows" { // links need a privilege there, so Read checks the pair instead
		return writeFiles(dir, files, a)
	}
	version, err := os.MkdirTemp(dir, versionPrefix)
	if err != nil {
		return err
	}
	if err = cmp.Or(a.setFolder(version), writeFiles(version, files, a)); err == nil {
		err = switchTo(dir, filepath.Base(version), slices.Collect(maps.Keys(files)))
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(version))
	}
	if key.Private == nil {
		err = removeIfThere(filepath.Join(dir, keyFile))
	}
	for _, name := range otherSecrets {
		if files[name] == nil {
			err = errors.Join(err, removeSecretLink(dir, name))
		}
	}
	return errors.Join(err, atomicfile.SyncDir(dir), removeVersions(dir, filepath.Base(version)))
}

func writeFiles(dir string, files map[string][]byte, a access) error {
	for name, content := range files {
		if err := a.writeFile(filepath.Join(dir, name), content); err != nil {
			return err
		}
	}
	return nil
}

// switchTo has the named files in dir lead to those in a folder below it.
func switchTo(dir, below string, names []string) error {
	for _, name := range names {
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
	if err := os.Symlink(below, draft); err != nil {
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

// removeKey takes an identity's key out of dir. Another identity's stays, and so do links to a folder beside tables.
func removeKey(dir, identity string) error {
	if info, err := ReadInfo(dir); err != nil || info.Identity != identity || linksBelow(dir) {
		if errors.Is(err, fs.ErrNotExist) {
			return nil
		}
		return err
	}
	// The key goes before the file that says whose it is, so that a crash leaves nothing behind for good.
	err := removeIfThere(filepath.Join(dir, current, keyFile))
	for _, name := range otherSecrets {
		err = cmp.Or(err, removeIfThere(filepath.Join(dir, current, name)), removeSecretLink(dir, name))
	}
	return cmp.Or(err, removeLinks(dir), removeVersions(dir, ""))
}

// otherSecrets are the files that only some keys have.
var otherSecrets = []string{rkdf.File, hexFile}

// removeSecretLink leaves a file of that name which someone else has put there, such as a receiver's copy of another agent's.
func removeSecretLink(dir, name string) error {
	path := filepath.Join(dir, name)
	if linked, _ := os.Readlink(path); linked != filepath.Join(current, name) && runtime.GOOS != "windows" {
		return nil
	}
	return removeIfThere(path)
}

func removeLinks(dir string) (err error) {
	for _, name := range []string{keyFile, InfoFile, current} {
		err = errors.Join(err, removeIfThere(filepath.Join(dir, name)))
	}
	return err
}
