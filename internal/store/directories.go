package store

import (
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/zone"
)

// Directory gives a domain's Web Bot Auth directory, or nil.
func (tx *Tx) Directory(domain zone.Name) (*directory.Directory, error) {
	return readMeta[*directory.Directory](tx, "directory/"+domain.Bare())
}

// Directories gives every one.
func (tx *Tx) Directories() ([]*directory.Directory, error) {
	return collect(tx, "SELECT data FROM meta WHERE name LIKE 'directory/%' ORDER BY name", scanJSON[*directory.Directory])
}

// PutDirectory stores one.
func (tx *Tx) PutDirectory(d *directory.Directory) error {
	return writeMeta(tx, "directory/"+d.Domain.Bare(), d)
}
