package registry

import (
	"context"
	"fmt"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// OpenCheckpoint checks that a checkpoint is one of this log's.
func (e *Edition) OpenCheckpoint(signed []byte) (revlog.Checkpoint, error) {
	checkpoint, err := revlog.OpenCheckpoint(signed, e.key.Verifier)
	if err != nil {
		return checkpoint, fault.Input(err, "")
	}
	return checkpoint, nil
}

// TakeConflict compares the log with a checkpoint that a follower has kept. Only this state's key can have signed
// it, so if the log does not begin with its entries, the state has gone back in time and lost a revocation.
func (l *Log) TakeConflict(ctx context.Context, shown revlog.Checkpoint) (lost bool, err error) {
	compare := func(tx *store.Tx) error {
		own, err := readCheckpoint(tx)
		// A loss from before the last restart is known, and a stranger could show it again and again.
		if lost = err == nil && shown.Time.After(own.Restarted); lost && shown.N <= own.N {
			var root tlog.Hash
			root, err = tlog.TreeHash(shown.N, revlog.TileReader(tx.LogTile).Hashes())
			lost = err == nil && root != shown.Hash
		}
		return err
	}
	if err := l.state.Store().Read(ctx, compare); err != nil || !lost {
		return false, err
	}
	origin, err := zone.ParseName(l.Current().Name())
	if err != nil {
		return false, err
	}
	defer l.Wake()
	err = l.state.Write(state.As(ctx, "a follower of the log"), store.Ordinary, func(ch *change.Change) error {
		if err := compare(ch.Tx); err != nil || !lost {
			return err
		}
		ch.NoteRollback(origin, fmt.Sprintf("the revocation log lacks some of the %d entries that it had at %s; its followers' logs name the keys to revoke again", shown.N, shown.Time.Format(time.RFC3339)))
		ch.RestartLog("a follower has shown a checkpoint that the log does not continue")
		return nil
	})
	return lost, err
}
