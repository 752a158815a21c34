package keyfolder

import (
	"cmp"
	"errors"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// StateFolder, in the state's folder, holds the keys that name no folder of their own.
const StateFolder = "keys"

// SignerFolder, in a delivery folder, is where a signer with remote custody keeps what it knows.
const SignerFolder = ".signer"

// Folder is a delivery whose Dir is set.
type Folder struct {
	selectors.Delivery
	state string
}

// For gives the folder that an identity's key is delivered to.
func For(stateFolder string, identity zone.Name, to selectors.Delivery) Folder {
	to.Dir = cmp.Or(to.Dir, filepath.Join(stateFolder, StateFolder, url.PathEscape(identity.Bare())))
	return Folder{to, stateFolder}
}

// KeyDir gives the folder that holds an identity's key.json. Beside tables, each identity has its own.
func (f Folder) KeyDir(identity string) string {
	if f.Format == "" {
		return f.Dir
	}
	return filepath.Join(f.Dir, url.PathEscape(identity))
}

// Prepare makes the folder, and finds out whether its files can be given their owner and group.
func (f Folder) Prepare() error {
	a, err := f.prepare()
	if err != nil {
		return err
	}
	probe, err := os.CreateTemp(f.Dir, ".draft-*")
	if err != nil {
		return err
	}
	return errors.Join(a.setFile(probe.Name()), probe.Close(), os.Remove(probe.Name()), f.checkTablesAreOurs())
}

// HasTables reports whether the folder holds the tables of its format.
func (f Folder) HasTables() bool {
	return slices.ContainsFunc(formats[f.Format].tables, func(t table) bool {
		_, err := os.Stat(filepath.Join(f.Dir, t.file))
		return err == nil
	})
}

// Write puts key in the folder, in place of the identity's last one. Beside tables, the files of the kept labels stay.
func (f Folder) Write(key Key, kept []string) error {
	a, err := f.prepare()
	if err != nil {
		return err
	}
	if f.Format == "" {
		return writeKey(f.Dir, key, a)
	}
	key.Domains = f.Domains
	return f.withTables(func() error { return f.list(key, kept, a) })
}

// Remove takes an identity's key out of the folder, and leaves any other's. Beside tables, the files of the kept labels stay.
func (f Folder) Remove(identity string, kept []string) error {
	if f.Format == "" {
		return removeKey(f.Dir, identity)
	}
	if _, err := os.Stat(f.Dir); errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return f.withTables(func() error { return f.unlist(identity, kept) })
}

// Lacks reports whether an identity's key, or a table that lists it, has gone from the folder.
func (f Folder) Lacks(identity string) bool {
	info, err := ReadInfo(f.KeyDir(identity))
	lacks := errors.Is(err, fs.ErrNotExist) || err == nil && info.Identity != identity
	if form := formats[f.Format]; f.Format != "" && err == nil {
		_, err := os.Stat(filepath.Join(f.KeyDir(identity), info.Label+form.extension))
		lacks = lacks || errors.Is(err, fs.ErrNotExist)
		for _, table := range form.tables {
			text, err := os.ReadFile(filepath.Join(f.Dir, table.file))
			line := table.line(row{identity, info.Domain, info.Label, f.KeyDir(identity)})
			lacks = lacks || !errors.Is(err, fs.ErrPermission) && !strings.Contains(string(text), line)
		}
	}
	return lacks
}
