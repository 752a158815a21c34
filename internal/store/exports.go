package store

import (
	"time"

	"github.com/keyzone/keyzone/internal/config"
)

// Export is a static host's folder that keyzone has written UASI keys to.
type Export struct {
	config.WellKnown
	// HeldUntil is when caches forget what was served with an earlier, longer MaxAge.
	HeldUntil time.Time `json:"held_until,omitzero"`
}

// Exports gives those folders.
func (tx *Tx) Exports() ([]Export, error) { return readMeta[[]Export](tx, "exports") }

// PutExports stores them.
func (tx *Tx) PutExports(exports []Export) error { return writeMeta(tx, "exports", exports) }
