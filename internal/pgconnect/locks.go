package pgconnect

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"time"
)

// Locks takes all of a process's advisory locks in one session. With a session for each,
// the work on many zones would use up a pooler's connections, and then wait for one more.
type Locks struct {
	db *sql.DB
	// key is the SQL for the lock named $1.
	key string
	// turn is full while current is in use.
	turn    chan struct{}
	current *lockSession
}

// lockSession is open for as long as it has a lock.
type lockSession struct {
	conn *sql.Conn
	// held counts the holders of each lock, since a session never conflicts with itself. An exclusive one counts as -1.
	held map[string]int
}

// NewLocks opens no session yet.
func NewLocks(db *sql.DB, key string) *Locks {
	return &Locks{db: db, key: key, turn: make(chan struct{}, 1)}
}

// Lock is one that is held.
type Lock struct {
	locks   *Locks
	session *lockSession
	name    string
	shared  bool
}

// use runs work in its turn. To cancel a statement would end the session, and
// with it others' locks, so work goes on after ctx ends, and then undo is called.
func (l *Locks) use(ctx context.Context, work func(context.Context) error, undo func(context.Context)) error {
	done := make(chan error)
	go func() {
		l.turn <- struct{}{}
		defer func() { <-l.turn }()
		select {
		case done <- work(context.WithoutCancel(ctx)):
		case <-ctx.Done():
			undo(context.WithoutCancel(ctx))
		}
	}()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// end closes the session. After a failure it does not go back to the pool, so that the server frees whatever it has.
func (l *Locks) end(failure error) {
	if failure != nil {
		_ = l.current.conn.Raw(func(any) error { return driver.ErrBadConn })
	}
	_ = l.current.conn.Close()
	l.current = nil
}

// Try gives nil if another holds the lock.
func (l *Locks) Try(ctx context.Context, name string, shared bool) (*Lock, error) {
	var lock *Lock
	err := l.use(ctx, func(lasting context.Context) (err error) {
		if err = context.Cause(ctx); err != nil {
			return err
		}
		old := l.current != nil
		if lock, err = l.try(ctx, lasting, name, shared); err != nil && old { // the server may have restarted since
			lock, err = l.try(ctx, lasting, name, shared)
		}
		return err
	}, func(lasting context.Context) {
		if lock != nil {
			lock.unlock(lasting)
		}
	})
	if err != nil {
		return nil, err
	}
	return lock, nil
}

func (l *Locks) try(ctx, lasting context.Context, name string, shared bool) (*Lock, error) {
	if l.current == nil {
		conn, err := l.db.Conn(ctx)
		if err != nil {
			return nil, err
		}
		l.current = &lockSession{conn, map[string]int{}}
	}
	s, lock := l.current, &Lock{l, l.current, name, shared}
	if s.held[name] < 0 || s.held[name] > 0 && !shared {
		return nil, nil
	}
	locked, err := lock.call(lasting, "pg_try_advisory_lock")
	switch {
	case locked && shared:
		s.held[name]++
		return lock, nil
	case locked:
		s.held[name] = -1
		return lock, nil
	case err != nil || len(s.held) == 0:
		l.end(err)
	}
	return nil, err
}

func (k *Lock) call(ctx context.Context, function string) (done bool, err error) {
	if k.shared {
		function += "_shared"
	}
	err = k.session.conn.QueryRowContext(ctx, "SELECT "+function+"("+k.locks.key+")", k.name).Scan(&done)
	return done && err == nil, err
}

func (k *Lock) unlock(ctx context.Context) {
	l, held := k.locks, k.session.held
	if l.current != k.session || k.name == "" {
		return
	}
	_, err := k.call(ctx, "pg_advisory_unlock")
	if held[k.name]--; held[k.name] <= 0 {
		delete(held, k.name)
	}
	if k.name = ""; err != nil || len(held) == 0 {
		l.end(err)
	}
}

// Release gives the lock up. It does not wait long for a database that hangs.
func (k *Lock) Release() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	_ = k.locks.use(ctx, func(ctx context.Context) error { k.unlock(ctx); return nil }, func(context.Context) {})
}

// Check fails if the lock has been lost with its session.
func (k *Lock) Check(ctx context.Context) error {
	return k.locks.use(ctx, func(ctx context.Context) error {
		if k.locks.current != k.session {
			return errors.New("the connection that held the lock has ended")
		}
		err := k.session.conn.PingContext(ctx)
		if err != nil {
			k.locks.end(err)
		}
		return err
	}, func(context.Context) {})
}
