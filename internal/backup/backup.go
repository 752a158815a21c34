// Package backup writes the state to a file, and makes such a file the state again.
// A restore never brings back a key that is known to be revoked, and never lowers a serial.
package backup

import (
	"context"
	"io"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

// Write writes one consistent view of the state to a file, which appears whole or not at all.
func Write(ctx context.Context, s *state.State, path string) (label store.Label, err error) {
	err = atomicfile.Replace(path, 0o600, func(out io.Writer) error {
		label, err = s.Store().Backup(ctx, out, s.Now())
		return err
	})
	return label, err
}
