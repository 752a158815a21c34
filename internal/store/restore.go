package store

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/zone"
)

var errStateAppeared = errors.New("another process has made a state meanwhile; nothing was changed")

// Branch is one stretch of a state's history. The first begins when the state
// is made, and another whenever a backup replaces it whole.
type Branch struct {
	ID string `json:"id"`
	// From is the last commit of the branch before that this one knows of.
	From int64 `json:"from,omitempty"`
}

// Continues reports whether the state with this head has seen all that the other had.
func (h *Head) Continues(earlier *Head) bool {
	shared := len(earlier.Lineage)
	if shared == 0 || shared > len(h.Lineage) || !slices.Equal(h.Lineage[:shared], earlier.Lineage) {
		return false
	}
	if shared < len(h.Lineage) {
		return earlier.Commit <= h.Lineage[shared].From
	}
	return earlier.Commit <= h.Commit
}

// MarkRestored starts a branch from a backup, and has every server load every zone anew. The
// count of commits leaps, since a server may have followed a lost state further than its backup goes.
func (tx *Tx) MarkRestored(backup Head, now time.Time) error {
	head, err := tx.Head()
	if err != nil {
		return err
	}
	head.Commit = max(head.Commit, now.UnixMilli())
	head.Restored, head.Lineage = head.Commit+1, append(slices.Clone(backup.Lineage), Branch{rand.Text(), backup.Commit})
	tx.TouchHead()
	return tx.changeLayout()
}

// fate is what becomes of a table when a backup replaces a state.
type fate int

const (
	replaced fate = iota
	// joined keeps the state's rows, and adds the backup's.
	joined
	// kept takes nothing from the backup.
	kept
	// extended is kept if the state's revocation log begins with the backup's, and otherwise replaced.
	extended
)

var fates = map[string]fate{
	"meta": replaced, "zones": replaced, "nodes": replaced, "journal": replaced, "identities": replaced, "labels": replaced,
	"live_keys": replaced, "file_keys": replaced, "secrets": replaced, "pending": replaced,
	"revoked_keys": joined, "tokens": joined, "updates": joined, "reports": joined,
	"log_tiles": extended, "logged_keys": extended,
	"servers": kept, "events": kept,
	"audit": kept, // joinAudit adds to it
}

// ReplaceWith puts another state in this one's place, but for what must outlast a restore.
func (tx *Tx) ReplaceWith(from *Tx) error {
	tables, err := tablesAfter(tx.ctx, migrations)
	if err != nil {
		return err
	}
	head, err := tx.Head()
	if err != nil {
		return err
	}
	offline, err := tx.offlineZones()
	if err != nil {
		return err
	}
	continues, err := tx.logContinues(from)
	if err != nil {
		return err
	}
	for _, t := range tables {
		fate := fates[t.Name]
		if fate == extended && continues {
			continue
		}
		if fate == replaced || fate == extended {
			err = tx.exec("DELETE FROM " + t.Name)
		}
		if err == nil && fate != kept {
			err = t.copy(from, tx)
		}
		if err != nil {
			return err
		}
	}
	theirs, err := from.Head()
	if err != nil {
		return err
	}
	shift, err := tx.joinAudit(from, head.LastID)
	if err != nil {
		return err
	}
	head.Commit, head.Claims, head.LastID = max(head.Commit, theirs.Commit), max(head.Claims, theirs.Claims), max(head.LastID, theirs.LastID+shift)
	head.Rollback, head.Failing = theirs.Rollback, theirs.Failing
	if head.MasterKey = theirs.MasterKey; theirs.Latest.After(head.Latest) {
		head.Latest = theirs.Latest
	}
	return tx.keepOfflineSerials(offline)
}

func (tx *Tx) offlineZones() (map[string]OfflineZone, error) {
	const prefix = "offline/"
	names, err := collect(tx, "SELECT name FROM meta WHERE name > ? AND name < ?", scanValue[string], prefix, prefix+nameLimit)
	zones := map[string]OfflineZone{}
	for i := 0; err == nil && i < len(names); i++ {
		zones[names[i]], err = readMeta[OfflineZone](tx, names[i])
	}
	return zones, err
}

func (tx *Tx) keepOfflineSerials(before map[string]OfflineZone) error {
	zones, err := tx.offlineZones()
	for name, z := range zones {
		if old, ok := before[name]; err == nil && ok && zone.SerialBefore(z.Serial, old.Serial) {
			z.Serial = old.Serial
			err = writeMeta(tx, name, z)
		}
	}
	return err
}

const restorePage = 2000

// joinAudit appends the entries that the trail lacks. From where the two trails
// part, they get numbers above lastID; it gives the amount by which those rose.
func (tx *Tx) joinAudit(from *Tx, lastID int64) (shift int64, err error) {
	var parted int64
	for after := int64(0); ; {
		theirs, err := collect(from, "SELECT data FROM audit WHERE id > ? ORDER BY id LIMIT ?", scanJSON[Entry], after, restorePage)
		if err != nil {
			return 0, err
		}
		if len(theirs) == 0 {
			break
		}
		after = theirs[len(theirs)-1].ID
		var missing []Entry
		for _, entry := range theirs {
			if parted == 0 {
				own, err := first(tx, "SELECT data FROM audit WHERE id = ?", scanJSON[Entry], entry.ID)
				if err != nil {
					return 0, err
				}
				if own == entry {
					continue
				}
				parted, shift = entry.ID, max(0, lastID+1-entry.ID)
			}
			entry.ID += shift
			missing = append(missing, entry)
		}
		if err := tx.Audit(missing); err != nil {
			return 0, err
		}
	}
	if shift == 0 {
		return 0, nil
	}
	return shift, tx.EachIdentityPage(func(ids []*Identity) error {
		ids = slices.DeleteFunc(ids, func(id *Identity) bool { return id.Entry < parted })
		for _, id := range ids {
			id.Entry += shift
		}
		return tx.PutIdentities(ids)
	})
}

// EachIdentityPage calls visit with every identity, some at a time. visit may use the transaction.
func (tx *Tx) EachIdentityPage(visit func([]*Identity) error) error {
	for after := ""; ; {
		ids, err := tx.IdentitiesAfter("", after, restorePage)
		if err != nil || len(ids) == 0 {
			return err
		}
		after = ids[len(ids)-1].Name.Bare()
		if err := visit(ids); err != nil {
			return err
		}
	}
}

// AllRevokedKeys gives every revoked key. With an error, it gives those that could be read.
func (tx *Tx) AllRevokedKeys() ([]KeyUse, error) {
	return collect(tx, "SELECT fingerprint, identity, 0 FROM revoked_keys", scanKeyUse)
}

// DropTokens removes every API token, and gives their number.
func (tx *Tx) DropTokens() (int, error) {
	names, err := collect(tx, "DELETE FROM tokens RETURNING name", scanValue[string])
	return len(names), err
}

// Verify reads the state through, and fails with ErrDamaged if some of it cannot be read.
func (s *Store) Verify(ctx context.Context) error {
	return s.Read(ctx, func(tx *Tx) error {
		if !s.Shared() {
			if verdict, err := first(tx, "PRAGMA quick_check(1)", scanValue[string]); err != nil {
				return err
			} else if verdict != "ok" {
				return damaged(errors.New(verdict))
			}
		}
		_, headErr := tx.Head()
		_, zonesErr := tx.Zones()
		return errors.Join(headErr, zonesErr, tx.EachIdentityPage(func([]*Identity) error { return nil }))
	})
}

// Install makes a copy of s the state at a place that has none, all at once. If
// aside is not empty, a damaged SQLite database there is first renamed to it.
func (s *Store) Install(ctx context.Context, place Place, aside string) error {
	copyInto := func(target *Store) error {
		return errors.Join(s.Read(ctx, func(from *Tx) error {
			return target.createWith(ctx, migrations, func(tx *Tx, tables []table) (err error) {
				for _, t := range tables {
					if err == nil && (fates[t.Name] != kept || t.Name == "audit") {
						err = t.copy(from, tx)
					}
				}
				return err
			})
		}), target.Close())
	}
	if place.URL != "" {
		target, err := openPostgres(ctx, place, true)
		if err != nil {
			return err
		}
		return copyInto(target)
	}
	if err := atomicfile.MakeDir(place.Folder); err != nil {
		return err
	}
	path := filepath.Join(place.Folder, DatabaseFile)
	return atomicfile.Create(path, func(draft string) error {
		target, err := connectSQLite(draft)
		if err != nil {
			return err
		}
		if _, err := target.db.ExecContext(ctx, "PRAGMA journal_mode=WAL"); err != nil {
			return errors.Join(err, target.Close())
		}
		if err := copyInto(target); err != nil {
			return err
		}
		return moveAside(path, aside)
	})
}

// moveAside also moves the log that a lost database has left, which SQLite would replay into the new one.
func moveAside(path, aside string) error {
	if aside == "" {
		if _, err := os.Lstat(path); err == nil {
			return errStateAppeared
		}
		aside = fmt.Sprint(path, ".lost-", time.Now().UnixMilli())
	}
	for _, suffix := range []string{"", "-wal", "-shm"} {
		if err := os.Rename(path+suffix, aside+suffix); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// FileWatch lets a long-running process follow a SQLite database that a restore has made anew.
type FileWatch struct {
	file     os.FileInfo
	draining bool
}

// Follow closes the store's connections to a file that has been replaced.
func (w *FileWatch) Follow(s *Store) {
	engine, ok := s.engine.(*sqlite)
	if !ok {
		return
	}
	if w.draining && s.db.Stats().OpenConnections == 0 {
		s.db.SetMaxIdleConns(idleConnections)
		w.draining = false
	}
	file, err := os.Stat(filepath.Join(engine.folder, DatabaseFile))
	if err != nil {
		return
	}
	if w.file != nil && !os.SameFile(w.file, file) {
		s.db.SetMaxIdleConns(0)
		w.draining = true
	}
	w.file = file
}
