package keyfolder

import (
	"bytes"
	"cmp"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/gofrs/flock"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/selectors"
)

const (
	tableHead = "# Written by keyzone. Edits are lost at the next delivery.\n"
	lockFile  = ".lock"
)

// row is one domain that a key signs for. name stays the same through rotations, and keys is the key's folder.
type row struct{ name, domain, selector, keys string }

type table struct {
	file string
	line func(row) string
}

// format is what one mail signer reads. A rotation alters one of its tables, so no signer can see half of it.
type format struct {
	extension string
	// tables has those first that the later ones refer to.
	tables []table
	encode func(Key) ([]byte, error)
}

var formats = map[selectors.Format]format{
	selectors.OpenDKIM: {".private", []table{
		{"KeyTable", func(r row) string {
			return fmt.Sprintf("%s %s:%s:%s\n", r.name, r.domain, r.selector, filepath.Join(r.keys, r.selector+".private"))
		}},
		// OpenDKIM matches the first line if it reads the table as refile:, and the second if as file:.
		{"SigningTable", func(r row) string { return fmt.Sprintf("*@%s %s\n%[1]s %[2]s\n", r.domain, r.name) }},
	}, func(key Key) ([]byte, error) { return key.pem(), nil }},
	selectors.Rspamd: {".key", []table{
		{"paths.map", func(r row) string { return fmt.Sprintf("%s %s\n", r.domain, filepath.Join(r.keys, "$selector.key")) }},
		{"selectors.map", func(r row) string { return fmt.Sprintf("%s %s\n", r.domain, r.selector) }},
	}, encodeForRspamd},
}

// encodeForRspamd gives an Ed25519 key as `rspamadm dkim_keygen` does, since rspamd reads only RSA from PEM.
func encodeForRspamd(key Key) ([]byte, error) {
	signer, err := keystore.ParseSigner(key.Private)
	if private, ok := signer.(ed25519.PrivateKey); ok {
		return base64.StdEncoding.AppendEncode(nil, private), nil
	}
	return key.pem(), err
}

// withTables keeps other deliveries to the folder, of any process, out of the way of change.
func (f Folder) withTables(change func() error) error {
	lock := flock.New(filepath.Join(f.Dir, lockFile), flock.SetPermissions(0o600))
	if err := lock.Lock(); err != nil {
		return err
	}
	defer lock.Close()
	if err := atomicfile.Inherit(lock.Path()); err != nil {
		return err
	}
	return change()
}

// list writes the key's file before any table names it.
func (f Folder) list(key Key, kept []string, a access) error {
	form, dir := formats[f.Format], f.KeyDir(key.Identity)
	content, err := form.encode(key)
	if err = cmp.Or(err, f.checkTablesAreOurs()); err != nil {
		return err
	}
	if err := cmp.Or(atomicfile.MakeDir(dir), a.setFolder(dir)); err != nil {
		return err
	}
	if err := a.writeFile(filepath.Join(dir, key.Label+form.extension), content); err != nil {
		return err
	}
	if err := writeKey(dir, key, a); err != nil {
		return err
	}
	if err := f.writeTables(a); err != nil {
		return err
	}
	return f.keepOnly(dir, append(slices.Clip(kept), key.Label), a)
}

// unlist removes the key's file whatever becomes of the tables.
func (f Folder) unlist(identity string, kept []string) error {
	dir := f.KeyDir(identity)
	a, unknown := f.access()
	err := errors.Join(unknown, removeKey(dir, identity))
	if unknown == nil && f.checkTablesAreOurs() == nil {
		err = errors.Join(err, f.writeTables(a))
	}
	if len(kept) == 0 {
		return errors.Join(err, os.RemoveAll(dir))
	}
	return errors.Join(err, f.keepOnly(dir, kept, a))
}

func (f Folder) checkTablesAreOurs() error {
	for _, table := range formats[f.Format].tables {
		path := filepath.Join(f.Dir, table.file)
		if text, _ := os.ReadFile(path); len(bytes.TrimSpace(text)) > 0 && !bytes.HasPrefix(text, []byte(tableHead)) {
			return fmt.Errorf("%s is in the way, and keyzone did not write it; deliver to a folder of keyzone's own", path)
		}
	}
	return nil
}

// keepOnly removes the files of other labels, and what a crash has left.
func (f Folder) keepOnly(dir string, labels []string, a access) error {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		switch label, isKey := strings.CutSuffix(entry.Name(), formats[f.Format].extension); {
		case !entry.Type().IsRegular() || entry.Name() == keyFile || entry.Name() == InfoFile:
		case isKey && slices.Contains(labels, label):
			err = errors.Join(err, a.setFile(path))
		default:
			err = errors.Join(err, os.Remove(path))
		}
	}
	return err
}

// listed gives the keys that the identities' folders hold in this format.
func (f Folder) listed() (keys []Info, _ error) {
	entries, err := os.ReadDir(f.Dir)
	for _, entry := range entries {
		if !entry.IsDir() || !strings.Contains(entry.Name(), "._domainkey.") {
			continue
		}
		dir := filepath.Join(f.Dir, entry.Name())
		info, err := ReadInfo(dir)
		if err == nil {
			_, err = os.Stat(filepath.Join(dir, info.Label+formats[f.Format].extension))
		}
		if err == nil && f.KeyDir(info.Identity) == dir {
			keys = append(keys, info)
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return keys, err
}

func (f Folder) writeTables(a access) error {
	keys, err := f.listed()
	if err != nil {
		return err
	}
	for _, table := range formats[f.Format].tables {
		text := []byte(tableHead)
		for _, key := range keys {
			text = append(text, table.line(row{key.Identity, key.Domain, key.Label, f.KeyDir(key.Identity)})...)
			for _, domain := range key.Domains {
				text = append(text, table.line(row{key.Identity + "/" + domain, domain, key.Label, f.KeyDir(key.Identity)})...)
			}
		}
		path := filepath.Join(f.Dir, table.file)
		if old, _ := os.ReadFile(path); bytes.Equal(old, text) {
			err = a.setFile(path)
		} else {
			err = a.writeFile(path, text)
		}
		if err != nil {
			return err
		}
	}
	return f.linkSoleKey(keys)
}

// linkSoleKey keeps key.json and key.pem at the top while only one identity has the folder.
func (f Folder) linkSoleKey(keys []Info) error {
	switch {
	case runtime.GOOS == "windows":
	case len(keys) == 1:
		target := filepath.Join(filepath.Base(f.KeyDir(keys[0].Identity)), current)
		return cmp.Or(switchTo(f.Dir, target, []string{keyFile, InfoFile}), removeVersions(f.Dir, ""))
	case linksBelow(f.Dir):
		return removeLinks(f.Dir)
	}
	return nil
}

// linksBelow reports whether the key at the top of dir is that of an identity's own folder.
func linksBelow(dir string) bool {
	target, err := os.Readlink(filepath.Join(dir, current))
	return err == nil && filepath.Base(target) == current
}
