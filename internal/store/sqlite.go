package store

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/gofrs/flock"
	driver "modernc.org/sqlite"
	codes "modernc.org/sqlite/lib"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/prepared"
)

// DatabaseFile is the name of the SQLite database in the state's folder.
const DatabaseFile = "keyzone.db"

type sqlite struct{ folder string }

func openSQLite(ctx context.Context, place Place, create bool) (*Store, error) {
	path := filepath.Join(place.Folder, DatabaseFile)
	_, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist) && create:
		if err := createSQLite(ctx, path); err != nil {
			return nil, fmt.Errorf("creating the state: %w", err)
		}
	case errors.Is(err, fs.ErrNotExist):
		return nil, fmt.Errorf("%w in %s", ErrNoState, place.Folder)
	case err != nil:
		return nil, fmt.Errorf("opening the state: %w", err)
	}
	return connectSQLite(path)
}

// createSQLite builds the database under another name, so that a file with the
// real name is either whole or damaged, and never merely unfinished.
func createSQLite(ctx context.Context, path string) error {
	if err := atomicfile.MakeDir(filepath.Dir(path)); err != nil {
		return err
	}
	return atomicfile.Create(path, func(draft string) error {
		s, err := connectSQLite(draft)
		if err != nil {
			return err
		}
		if _, err = s.db.ExecContext(ctx, "PRAGMA page_size=8192; PRAGMA journal_mode=WAL"); err == nil {
			err = s.migrate(ctx, migrations, true)
		}
		return errors.Join(s.engine.explain(err), s.Close())
	})
}

func connectSQLite(path string) (*Store, error) {
	settings := url.Values{"mode": {"rw"}, "_pragma": {
		"busy_timeout(10000)",
		"synchronous(FULL)",   // a commit that has returned survives a power cut
		"secure_delete(FAST)", // an erased key is overwritten
		"journal_size_limit(67108864)",
	}}
	address := url.URL{Scheme: "file", Path: "/" + strings.TrimPrefix(filepath.ToSlash(path), "/"), RawQuery: settings.Encode()}
	connector, err := driver.NewConnector(address.String())
	if err != nil {
		return nil, err
	}
	return newStore(sql.OpenDB(prepared.Keep(connector)), &sqlite{filepath.Dir(path)}), nil
}

// OpenEmpty gives a store with nothing in it, in memory, for reading only.
func OpenEmpty(ctx context.Context) (*Store, error) {
	db, err := sql.Open("sqlite", ":memory:")
	if err != nil {
		return nil, err
	}
	db.SetMaxOpenConns(1)
	s := newStore(db, &sqlite{})
	return s, s.Read(ctx, func(tx *Tx) error { return tx.takeSteps(migrations) })
}

func (*sqlite) dialect(statement string) string  { return statement }
func (*sqlite) searchArguments(args []any) []any { return args }
func (*sqlite) beginRead() string                { return "BEGIN" }
func (*sqlite) announce(*Tx) error               { return nil }

func (*sqlite) listen(ctx context.Context, _ func()) error {
	<-ctx.Done()
	return nil
}

// statementContext cannot be cancelled, which spares the driver a goroutine for
// each statement. Tx watches the real context between statements and rows.
func (*sqlite) statementContext(ctx context.Context) context.Context {
	return context.WithoutCancel(ctx)
}

// beginWrite waits in a turnstile. SQLite has no queue, so without one a process
// that commits batch after batch would always be first to write again.
func (e *sqlite) beginWrite(ctx context.Context, conn *sql.Conn) (err error) {
	exec := func(statement string) error {
		_, err := conn.ExecContext(context.WithoutCancel(ctx), statement)
		return err
	}
	if err := exec("PRAGMA busy_timeout=0"); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, exec("PRAGMA busy_timeout=10000")) }()
	var turnstile *Lock
	for start := time.Now(); time.Since(start) < turnLimit; {
		if turnstile == nil {
			if turnstile, err = e.tryLock(ctx, "turnstile", false); err != nil {
				return err
			}
			if turnstile != nil {
				defer turnstile.Release()
			}
		}
		// After a while try anyway: whoever stands in the turnstile may have been stopped.
		if turnstile != nil || time.Since(start) > patience/2 {
			if err := exec("BEGIN IMMEDIATE"); code(err) != codes.SQLITE_BUSY {
				return err
			}
		}
		if err := sleep(ctx, time.Millisecond); err != nil {
			return err
		}
	}
	return errLocked
}

func (*sqlite) sizeCache(conn *sql.Conn, kilobytes int, forBatches bool) error {
	const usual, most = 2 << 10, 256 << 10
	// A statement that writes many rows keeps the old pages in a temporary file, to undo itself. No recovery reads that.
	temporary := "DEFAULT"
	if forBatches {
		temporary = "MEMORY"
	}
	_, err := conn.ExecContext(context.Background(), fmt.Sprintf("PRAGMA cache_size=-%d; PRAGMA temp_store=%s", min(max(kilobytes, usual), most), temporary))
	return err
}

func (*sqlite) schemaVersion(tx *Tx) (int, error) {
	return first(tx, "PRAGMA user_version", scanValue[int])
}

func (*sqlite) setSchemaVersion(tx *Tx, version int) error {
	return tx.exec(fmt.Sprintf("PRAGMA user_version = %d", version))
}

func (*sqlite) appendOnly(table string) []string {
	var statements []string
	for _, action := range []string{"UPDATE", "DELETE"} {
		statements = append(statements, fmt.Sprintf(
			"CREATE TRIGGER %[1]s_no_%[2]s BEFORE %[2]s ON %[1]s BEGIN SELECT RAISE(ABORT, '%[1]s is append-only'); END", table, action))
	}
	return statements
}

func (e *sqlite) lockPath(name string) string {
	return filepath.Join(e.folder, "locks", fmt.Sprintf("%.12x", sha256.Sum256([]byte(name))))
}

func (e *sqlite) tryLock(_ context.Context, name string, shared bool) (*Lock, error) {
	file := flock.New(e.lockPath(name))
	try := file.TryLock
	if shared {
		try = file.TryRLock
	}
	var locked bool
	_, err := os.Lstat(file.Path())
	if errors.Is(err, fs.ErrNotExist) {
		if err = atomicfile.MakeDir(filepath.Dir(file.Path())); err == nil {
			err = errors.Join(os.WriteFile(file.Path(), nil, 0o600), atomicfile.Inherit(file.Path()))
		}
	}
	if err == nil {
		locked, err = try()
	}
	if err != nil {
		return nil, fault.WithHint(fmt.Errorf("the state cannot be written: %w", err), "check the folder's owner, mode and free space")
	}
	if !locked {
		return nil, nil
	}
	return &Lock{release: func() { _ = file.Close() }, check: func(context.Context) error {
		held, heldErr := file.Stat()
		if named, err := os.Stat(file.Path()); err != nil || heldErr != nil || !os.SameFile(held, named) {
			return errors.New("the lock's file has been removed")
		}
		return nil
	}}, nil
}

// code gives SQLite's primary result code, or 0 for any other error.
func code(err error) int {
	if failure, ok := errors.AsType[*driver.Error](err); ok {
		return failure.Code() & 0xff
	}
	return 0
}

func (e *sqlite) explain(err error) error {
	switch code(err) {
	case 0:
		return err
	case codes.SQLITE_CORRUPT, codes.SQLITE_NOTADB:
		return damaged(err)
	case codes.SQLITE_FULL:
		return fault.WithHint(fmt.Errorf("the disk that holds %s is full: %w", e.folder, err), "free some space, and run the command again")
	case codes.SQLITE_READONLY, codes.SQLITE_CANTOPEN, codes.SQLITE_PERM:
		return fault.WithHint(fmt.Errorf("the state in %s is read-only, or cannot be opened: %w", e.folder, err), "check the folder's owner and mode")
	case codes.SQLITE_IOERR:
		return fault.WithHint(fmt.Errorf("the state in %s cannot be read or written: %w", e.folder, err), "check that the disk is sound, and not full")
	}
	return fmt.Errorf("the state in %s: %w", e.folder, err)
}

// DropOldPages empties SQLite's log, in which overwritten secrets would linger.
// It gives up soon if a reader is in the way, since writers wait for it.
func (s *Store) DropOldPages(ctx context.Context) {
	if !s.Shared() {
		_, _ = s.db.ExecContext(context.WithoutCancel(ctx), "PRAGMA busy_timeout=300; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout=10000")
	}
}
