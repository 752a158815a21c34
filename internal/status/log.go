package status

import (
	"context"

	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Log gives up to limit audit entries, the newest first, with IDs below before (0 for
// no bound). subject, unless empty, picks those about one identity or zone.
func Log(ctx context.Context, s *state.State, subject zone.Name, before int64, limit int) (entries []store.Entry, err error) {
	err = s.Store().Read(ctx, func(tx *store.Tx) error {
		if entries, err = tx.EntriesBefore(subject, before, limit); err != nil || subject == "" || len(entries) == limit {
			return err
		}
		// An enrolment has one entry for its whole batch.
		ids, err := tx.Identities(subject)
		if err != nil || len(ids) == 0 || ids[0].Entry == 0 || before != 0 && ids[0].Entry >= before {
			return err
		}
		batch, err := tx.EntriesBefore("", ids[0].Entry+1, 1)
		if len(batch) == 1 && batch[0].Subject != subject {
			entries = append(entries, batch...)
		}
		return err
	})
	return entries, err
}
