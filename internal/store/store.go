// Package store keeps the whole state in SQLite or PostgreSQL: declarations,
// sealed keys, signed zones, their journals and the audit trail.
//
// Any number of processes may share a store. Writers take turns, so a write
// transaction sees no other's work while it runs, and readers never wait.
package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"time"
)

// ErrNoState is the error of opening a store that has not been created.
var ErrNoState = errors.New("there is no state")

// Store is an open state.
type Store struct {
	db     *sql.DB
	engine engine
	// ordinary holds the one ordinary write of this process that may ask the database for its turn. The others
	// would each keep a connection, and poll.
	ordinary chan struct{}
}

// idleConnections is enough for a server's follower, its scheduler and a writer. Opening one reads the whole schema.
const idleConnections = 4

func newStore(db *sql.DB, e engine) *Store {
	db.SetMaxIdleConns(idleConnections)
	return &Store{db: db, engine: e, ordinary: make(chan struct{}, 1)}
}

// engine is what differs between SQLite and PostgreSQL.
type engine interface {
	// dialect rewrites a statement that is written for SQLite.
	dialect(statement string) string
	// searchArguments makes a query's arguments fit for the engine.
	searchArguments(args []any) []any
	// beginWrite waits for the writer's turn, and starts its transaction.
	beginWrite(ctx context.Context, conn *sql.Conn) error
	beginRead() string
	// statementContext gives the context that single statements run under.
	statementContext(ctx context.Context) context.Context
	// sizeCache gives a connection a page cache of so many kilobytes, or its usual one if that is larger.
	// forBatches also keeps the temporary files of its next transactions in memory.
	sizeCache(conn *sql.Conn, kilobytes int, forBatches bool) error
	schemaVersion(tx *Tx) (int, error)
	setSchemaVersion(tx *Tx, version int) error
	// appendOnly gives the statements that make a table refuse updates and deletions.
	appendOnly(table string) []string
	// tryLock takes a named lock that ends with the process. It gives nil if another holds it.
	tryLock(ctx context.Context, name string, shared bool) (*Lock, error)
	// announce tells listeners, when tx commits, that the state has changed.
	announce(tx *Tx) error
	// listen calls changed for each announcement, until ctx ends or the connection breaks.
	listen(ctx context.Context, changed func()) error
	// explain adds the cause to a database error, in the operator's terms.
	explain(err error) error
}

// Place says where a store is.
type Place struct {
	URL    string // of a PostgreSQL database; empty for SQLite
	Folder string
}

// Open opens the store at place, and migrates it if it is older than this
// program. If there is none, it is made when create is true.
func Open(ctx context.Context, place Place, create bool) (*Store, error) {
	open := openSQLite
	if place.URL != "" {
		open = openPostgres
	}
	s, err := open(ctx, place, create)
	if err != nil {
		return nil, err
	}
	if err := s.migrate(ctx, migrations, create && place.URL != ""); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	return s, nil
}

// Close ends the use of the store.
func (s *Store) Close() error { return s.db.Close() }

// Shared reports whether processes on other machines may use the store.
func (s *Store) Shared() bool {
	_, shared := s.engine.(*postgres)
	return shared
}

// Listen calls changed whenever another process may have written, until ctx
// ends or the connection breaks. With SQLite, writers wake servers directly.
func (s *Store) Listen(ctx context.Context, changed func()) error {
	return s.engine.listen(ctx, changed)
}

// Read runs fn on one consistent view of the state.
func (s *Store) Read(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, fn, func(ctx context.Context, conn *sql.Conn) error {
		_, err := conn.ExecContext(s.engine.statementContext(ctx), s.engine.beginRead())
		return err
	})
}

// Priority says how a write stands to the others.
type Priority bool

// An Urgent write interrupts an Ordinary one that has run long.
const (
	Ordinary Priority = false
	Urgent   Priority = true
)

const (
	urgentLock = "urgent"
	// patience is how long an ordinary write may keep an urgent one waiting.
	patience = 700 * time.Millisecond
	// turnLimit is how long any write waits for its turn.
	turnLimit = 5 * time.Minute
)

var (
	errPreempted = errors.New("gave way to a revocation")
	errLocked    = fmt.Errorf("another process has kept the state locked for %v", turnLimit)
)

// Write runs fn in a transaction, and commits it durably if fn returns nil.
// An Ordinary fn can be interrupted and run again, so it must start afresh each time.
func (s *Store) Write(ctx context.Context, priority Priority, fn func(*Tx) error) error {
	if priority == Urgent {
		lock, err := s.Hurry(ctx)
		if err != nil {
			return err
		}
		defer lock.Release()
		return s.write(ctx, fn)
	}
	select {
	case s.ordinary <- struct{}{}:
		defer func() { <-s.ordinary }()
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-time.After(turnLimit):
		return errLocked
	}
	for {
		if err := s.standBack(ctx); err != nil {
			return err
		}
		err := s.write(ctx, func(tx *Tx) error {
			defer s.yieldToUrgent(tx)()
			return fn(tx)
		})
		if !errors.Is(err, errPreempted) {
			return err
		}
	}
}

func (s *Store) write(ctx context.Context, fn func(*Tx) error) error {
	return s.transact(ctx, func(tx *Tx) error {
		if err := fn(tx); err != nil {
			return err
		}
		return tx.saveHead()
	}, s.engine.beginWrite)
}

// Hurry keeps ordinary writes from starting until the lock is released, so that
// a run of urgent ones waits for its turn only once.
func (s *Store) Hurry(ctx context.Context) (*Lock, error) { return s.lock(ctx, urgentLock, true) }

// standBack waits for urgent work to end, but not for long: it must not starve the rest.
func (s *Store) standBack(ctx context.Context) error {
	for start := time.Now(); time.Since(start) < patience; {
		if hurrying, err := s.Held(ctx, urgentLock); err != nil || !hurrying {
			return err
		}
		if err := sleep(ctx, 5*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// yieldToUrgent cancels tx's context once it has run long and an urgent write waits.
func (s *Store) yieldToUrgent(tx *Tx) (stop func()) {
	outer := tx.ctx
	ctx, cancel := context.WithCancelCause(outer)
	tx.ctx = ctx
	watcher := time.AfterFunc(patience, func() {
		for ctx.Err() == nil {
			if waiting, err := s.Held(ctx, urgentLock); err == nil && waiting {
				cancel(errPreempted)
			}
			_ = sleep(ctx, 50*time.Millisecond)
		}
	})
	return func() {
		watcher.Stop()
		cancel(nil)
		tx.ctx = outer
	}
}

func (s *Store) transact(ctx context.Context, fn func(*Tx) error, begin func(context.Context, *sql.Conn) error) error {
	conn, err := s.db.Conn(ctx)
	if err != nil {
		return s.engine.explain(err)
	}
	defer conn.Close()
	tx := &Tx{ctx: ctx, statementCtx: s.engine.statementContext(ctx), conn: conn, engine: s.engine, statements: map[string]*sql.Stmt{}}
	committed := false
	defer func() { tx.end(committed) }()
	if err := begin(ctx, conn); err != nil {
		return s.engine.explain(err)
	}
	if err := fn(tx); err != nil {
		return err
	}
	if _, err := conn.ExecContext(tx.statementCtx, "COMMIT"); err != nil {
		return fmt.Errorf("committing: %w", s.engine.explain(err))
	}
	committed = true
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-ctx.Done():
		return context.Cause(ctx)
	case <-timer.C:
		return nil
	}
}
