// Package change is one transaction of the write path. It takes the lifecycle
// steps of identities and zones, renders their records, signs what was altered,
// and stores it all with its audit entries and events.
//
// A Change gets the time as a value, and can neither reach the network nor run a
// program. What is left to do outside is stored with it, as pending RRsets and
// due times, so whichever process runs next can finish it.
package change

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Change is one transaction's view of the state, with all that it has altered.
type Change struct {
	Tx   *store.Tx
	Head *store.Head
	Now  time.Time
	// Urgent marks the RRsets that it alters as part of a revocation.
	Urgent bool
	// Busy, if set, is held while rows are written beside the signing of a zone, which leaves no core to spare.
	Busy sync.Locker

	actor string
	vault *Vault
	zones map[int64]*Zone
	ids   map[zone.Name]*Identity
	// sharers holds, once they are read, the declared identities that publish beside others.
	sharers     []*store.Identity
	directories map[zone.Name]*directory.Directory
	// unwritten and newKeys hold the rows of staged identities.
	unwritten []*store.Identity
	newKeys   []store.KeyUse

	// barred and keyless hold what the revocation log is to be told, and logRestart why it restarts.
	revoking   bool
	barred     []store.KeyUse
	keyless    []zone.Name
	logRestart string
	logged     *Logged

	entries []store.Entry
	events  []store.Event
}

// Begin starts a change in tx, at the time now. actor is who the audit trail names.
func Begin(tx *store.Tx, now time.Time, actor string, vault *Vault) (*Change, error) {
	head, err := tx.Head()
	return &Change{Tx: tx, Head: head, Now: now, actor: actor, vault: vault, zones: map[int64]*Zone{}, ids: map[zone.Name]*Identity{}}, err
}

// Finish renders, signs and stores all that was altered. It gives the new audit entries.
func (ch *Change) Finish() ([]store.Entry, error) {
	err := ch.finish()
	return ch.entries, err
}

func (ch *Change) finish() error {
	if err := ch.stageIdentities(); err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(ch.zones)) {
		if err := ch.zones[id].save(); err != nil {
			return err
		}
	}
	if err := ch.writeIdentities(); err != nil {
		return err
	}
	if err := ch.saveDirectories(); err != nil {
		return err
	}
	if err := ch.writeLog(); err != nil {
		return err
	}
	for i := range ch.entries {
		if ch.entries[i].ID == 0 {
			if err := ch.Tx.NumberEntry(&ch.entries[i]); err != nil {
				return err
			}
		}
	}
	if err := ch.Tx.Audit(ch.entries); err != nil {
		return err
	}
	return ch.queueEvents()
}

// Discard drops the zones and identities that are open, with any edits to them.
func (ch *Change) Discard() {
	clear(ch.zones)
	clear(ch.ids)
	clear(ch.directories)
	ch.sharers = nil
}
