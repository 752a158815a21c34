package registry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

// Kept is how long a report is stored.
const Kept = 30 * 24 * time.Hour

// ErrUnknown and ErrFull are wrapped in the errors for a report about someone else, and for one that there is no room for.
var (
	ErrUnknown = errors.New("is not kept here")
	ErrFull    = errors.New("there is no room for more reports now")
)

// room is how many bytes may be stored in any 24 hours, so a flood is over a day after it ends.
type room struct{ account, all int64 }

var rooms = map[store.ReportKind]room{
	store.UASIReport:      {account: 1 << 20, all: 4 << 20},
	store.ViolationReport: {account: 64 << 10, all: 1 << 20},
}

// admit reports whether a report is new, and refuses it past the limits. It takes no writer's turn.
func admit(tx *store.Tx, r store.Report) (fresh bool, err error) {
	if stored, err := tx.HasReport(r.ID); err != nil || stored {
		return false, err
	}
	own, all, err := tx.ReportBytes(r.Kind, r.Account, r.Received.Add(-24*time.Hour))
	switch limit, size := rooms[r.Kind], int64(len(r.Data)); {
	case err != nil:
		return false, err
	case own+size > limit.account:
		return false, fmt.Errorf("%w: %d KiB a day are stored for %s", ErrFull, limit.account>>10, r.Account)
	case all+size > limit.all:
		return false, fmt.Errorf("%w: %d KiB a day are stored in all", ErrFull, limit.all>>10)
	}
	return true, nil
}

// keep stores an admitted report in one short write that gives way to a revocation. It calls then in that write.
func keep(ctx context.Context, s *state.State, r store.Report, then func(*change.Change)) (fresh bool, err error) {
	err = s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		stored, err := ch.Tx.HasReport(r.ID)
		if fresh = !stored; err != nil || stored {
			return err
		}
		then(ch)
		return errors.Join(ch.Tx.DropReports(r.Kind, r.Received.Add(-Kept)), ch.Tx.AddReport(r))
	})
	return fresh, err
}
