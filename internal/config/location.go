package config

import (
	"bytes"
	"cmp"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/internal/textfile"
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
	if folder, err = cmp.Or(l.State, defaultFolder).expand(); err != nil {
		return "", "", err
	}
	if strings.HasPrefix(folder, "postgres://") || strings.HasPrefix(folder, "postgresql://") {
		url = folder
		if folder, err = cmp.Or(l.Folder, defaultFolder).expand(); err != nil {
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
	state, folder := top.get("state"), top.get("state_folder")
	location := Location{State: Template(d.text(state)), Folder: Template(d.text(folder)), Base: d.dir}
	if written := cmp.Or(state, folder); written != nil {
		location.Base = d.dirOf(written)
	}
	if state != nil && folder != nil && state.at.File != folder.at.File {
		d.fail(folder, "`state` is "+state.at.from(folder.at), "`state_folder` must be in the same file as `state`")
	}
	return location
}

var (
	// locationEntry is a top-level key that can lead to the state, with the lines that continue it.
	locationEntry = lazy.Regexp(`(?m)^["']?(?:state(?:_folder)?["']?[ \t]*:[ \t]*(?:[^\s#>|].*\n?|.*\n(?:[ \t]+.*\n?)*)|(?:include|<<)["']?[ \t]*:.*\n?(?:[ \t#\]-].*\n?|\n)*)`)
	blockTop      = lazy.Regexp(`(?m)^[\w-]+[ \t]*:`)
)

// Locate reads only where the state is. It works on files that are otherwise
// broken, so that a bad edit cannot stand in the way of a revocation.
func Locate(path string) (location Location, err error) {
	text, err := readText(path)
	if err != nil {
		return location, err
	}
	d, err := newDecoder(path)
	if err != nil {
		return location, err
	}
	location.Base = d.dir
	d.eachFile(path, text, func(file string, text []byte) (*node, bool) {
		if file != path && !bytes.Contains(text, []byte("state")) && !bytes.Contains(text, []byte("include")) {
			return nil, true
		}
		root, failure := locationEntries(file, textfile.WithNewlines(text))
		if file == path {
			err = failure
		}
		top := fields{node: root}
		if top.get("state") == nil && top.get("state_folder") == nil {
			return root, true
		}
		if location = d.location(top); !d.sound(top.get("state")) || !d.sound(top.get("state_folder")) {
			err = d.err()
		}
		return root, false
	})
	return location, err
}

// locationEntries parses as little of a file as tells where the state is.
func locationEntries(file string, text []byte) (*node, error) {
	entries := locationEntry().FindAll(text, -1)
	own := slices.DeleteFunc(slices.Clone(entries), func(entry []byte) bool { return !bytes.HasPrefix(bytes.TrimLeft(entry, `"'`), []byte("state")) })
	for _, some := range [][][]byte{own, entries} {
		if len(some) > 0 || len(entries) == 0 && blockTop().Match(text) {
			if root, err := parseStrictly(file, bytes.Join(some, []byte("\n"))); err == nil {
				return root, nil
			}
		}
	}
	return parseStrictly(file, text)
}

// parseStrictly is parseTree for a reader that cannot go on after any fault.
func parseStrictly(file string, text []byte) (*node, error) {
	d, err := newDecoder(file)
	if err != nil {
		return nil, err
	}
	root, err := d.parseTree(file, text)
	return root, cmp.Or(err, d.err())
}
