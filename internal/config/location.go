package config

import (
	"bytes"
	"cmp"
	"path/filepath"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/lazy"
)

const defaultFolder = "state"

// Location says where the state is.
type Location struct {
	// State is a folder or a PostgreSQL URL.
	State Template
	// Folder holds the master key and delivered keys when State is a URL.
	Folder Template
	// Base is what relative paths start from.
	Base string
}

// Resolve gives the URL of the database, or "" for SQLite, and the local folder.
func (l Location) Resolve() (url, folder string, err error) {
	if folder, err = cmp.Or(l.State, defaultFolder).Expand(); err != nil {
		return "", "", err
	}
	if strings.HasPrefix(folder, "postgres://") || strings.HasPrefix(folder, "postgresql://") {
		url = folder
		if folder, err = cmp.Or(l.Folder, defaultFolder).Expand(); err != nil {
			return "", "", err
		}
	}
	if strings.Contains(folder, "://") { // it may hold a password, so it becomes no folder's name and is not repeated
		return "", "", fault.Inputf("the state is a folder, or a URL that starts with postgres://")
	}
	if !filepath.IsAbs(folder) {
		folder = filepath.Join(l.Base, folder)
	}
	folder, err = filepath.Abs(folder)
	return url, folder, err
}

func (d *decoder) location(top fields) Location {
	return Location{State: Template(d.text(top.get("state"))), Folder: Template(d.text(top.get("state_folder"))), Base: d.dir}
}

var (
	// locationEntry is a top-level state setting, with the lines that continue it.
	locationEntry = lazy.Regexp(`(?m)^["']?state(_folder)?["']?[ \t]*:[ \t]*(?:[^\s#>|].*\n?|.*\n(?:[ \t]+.*\n?)*)`)
	blockTop      = lazy.Regexp(`(?m)^\w+[ \t]*:`)
)

// Locate reads only where the state is. It works on a file that is otherwise
// broken, so that a bad edit cannot stand in the way of a revocation.
func Locate(path string) (Location, error) {
	text, err := readText(path)
	if err != nil {
		return Location{}, err
	}
	if entries := locationEntry().FindAll(text, -1); len(entries) > 0 || blockTop().Match(text) {
		if location, err := locateIn(path, bytes.Join(entries, []byte("\n"))); err == nil {
			return location, nil
		}
	}
	return locateIn(path, text)
}

func locateIn(path string, text []byte) (Location, error) {
	d, root, err := newDecoder(path, text)
	if err != nil {
		return Location{}, err
	}
	return d.location(fields{root}), d.err
}
