// Package config reads keyzone.yaml. It checks all that can be checked without
// the state, the network or a secret, and each error names its file and line.
//
// Settings and Zone are stored as JSON, so their field names never change.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net/netip"
	"path/filepath"
	"slices"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// maxSize bounds the file. Larger fleets are enrolled, not declared.
const maxSize = 16 << 20

// Config is a whole configuration. Its paths are absolute.
type Config struct {
	Location Location
	Server   Server
	Settings Settings
	// Zones has children before their parents.
	Zones      []Zone
	Identities []Identity
	// Policies holds the policy records, each with its line in the file.
	Policies []zone.Record
}

// Identity is a declared identity, and where it was declared.
type Identity struct {
	Name zone.Name
	Spec selectors.Spec
	At   Position
}

// Position is a place in the file.
type Position struct {
	File         string
	Line, Column int
}

func (p Position) String() string { return fmt.Sprintf("%s:%d:%d", p.File, p.Line, p.Column) }

// Blame gives err as the fault of what is written at p.
func (p Position) Blame(err error, hint string) error {
	return fault.Input(&Error{p, err}, hint)
}

// Error is a fault at one place in the file.
type Error struct {
	At  Position
	Err error
}

func (e *Error) Error() string { return fmt.Sprintf("%s: %v", e.At, e.Err) }
func (e *Error) Unwrap() error { return e.Err }

var topKeys = []string{"state", "state_folder", "master_key_file", "resolver", "server", "tsig", "on_event", "registry", "catalog", "zones", "domains"}

// Load reads and checks a configuration file.
func Load(path string) (*Config, error) {
	text, err := readText(path)
	if err != nil {
		return nil, err
	}
	return parse(path, text)
}

func parse(path string, text []byte) (*Config, error) {
	d, root, err := newDecoder(path, text)
	if err != nil {
		return nil, err
	}
	top := d.fields(root, topKeys)
	config := &Config{Location: d.location(top), Server: d.server(top.get("server")), Settings: d.settings(top)}
	config.Settings.Public = BeyondLoopback(slices.Concat(config.Server.Listen, config.Server.TLS.Listen))
	config.Zones = d.zones(top, config.Settings)
	d.domains(top.get("domains"), config)
	d.keepKeysUnexported(top.get("domains"), config)
	if len(config.Zones) == 0 && len(config.Settings.Directories) == 0 {
		d.fail(root, "write a zone under `zones:`, or run `keyzone init DOMAIN` for a starter file", "the configuration has no zones")
	}
	if d.err != nil {
		return nil, d.err
	}
	return config, nil
}

func readText(path string) ([]byte, error) {
	text, err := textfile.ReadFile(path, maxSize)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fault.Input(fmt.Errorf("no configuration: %w", err), "name the file with -c, or write one with `keyzone init DOMAIN`")
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	return text, nil
}

func (d *decoder) path(n *node) string {
	text := d.text(n)
	if text == "" {
		return ""
	}
	return d.absolute(text)
}

func (d *decoder) absolute(path string) string {
	if filepath.IsAbs(path) {
		return filepath.Clean(path)
	}
	return filepath.Join(d.dir, path)
}

// BeyondLoopback reports whether other machines can reach any of the addresses.
func BeyondLoopback(listen []netip.AddrPort) bool {
	return slices.ContainsFunc(listen, func(address netip.AddrPort) bool { return !address.Addr().IsLoopback() })
}

// Home gives the name, of those that has accepts, that is the longest suffix of name.
func Home(name zone.Name, has func(zone.Name) bool) (zone.Name, bool) {
	for !has(name) {
		if name == zone.Root || name == "" {
			return "", false
		}
		name = name.Parent()
	}
	return name, true
}

// HomeIn gives the value of the zone that is the longest suffix of name, or nil.
func HomeIn[T any](zones map[zone.Name]*T, name zone.Name) *T {
	origin, _ := Home(name, func(origin zone.Name) bool { return zones[origin] != nil })
	return zones[origin]
}
