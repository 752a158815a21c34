package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"encoding/json"
	"fmt"
	"strings"
	"time"
)

// Tx is a transaction. It is used by one goroutine, and only inside the function that got it.
type Tx struct {
	ctx, statementCtx context.Context
	conn              *sql.Conn
	engine            engine
	statements        map[string]*sql.Stmt
	head              *Head
	wrote             bool
	bulk, moreBulk    bool
}

// Context ends when the transaction is to stop. Long work inside it must watch this.
func (tx *Tx) Context() context.Context { return tx.ctx }

// Interrupted gives the reason, once the transaction is to stop.
func (tx *Tx) Interrupted() error {
	if tx.ctx.Err() != nil {
		return context.Cause(tx.ctx)
	}
	return nil
}

// WholeState, as the size of bulk work, asks for the largest cache.
const WholeState = 1 << 20

// ExpectBulk lets the transaction keep the pages of so many identities in memory.
// If more such transactions follow, the memory stays for them.
func (tx *Tx) ExpectBulk(identities int, more bool) error {
	const kilobytesEach = 1
	tx.bulk, tx.moreBulk = true, more
	return tx.engine.sizeCache(tx.conn, kilobytesEach*identities, more)
}

func (tx *Tx) end(committed bool) {
	if tx.bulk && (!committed || !tx.moreBulk) {
		defer func() { _ = tx.engine.sizeCache(tx.conn, 0, false) }() // it fails only on a connection that is thrown away
	}
	for _, statement := range tx.statements {
		_ = statement.Close()
	}
	if committed {
		return
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(tx.ctx), 5*time.Second)
	defer cancel()
	if _, err := tx.conn.ExecContext(tx.engine.statementContext(ctx), "ROLLBACK"); err != nil {
		// A connection in an unknown state must not go back to the pool.
		_ = tx.conn.Raw(func(any) error { return driver.ErrBadConn })
	}
}

func (tx *Tx) prepare(query string) (*sql.Stmt, error) {
	if err := tx.Interrupted(); err != nil {
		return nil, err
	}
	statement := tx.statements[query]
	if statement == nil {
		var err error
		if statement, err = tx.conn.PrepareContext(tx.statementCtx, tx.engine.dialect(query)); err != nil {
			return nil, tx.engine.explain(err)
		}
		tx.statements[query] = statement
	}
	return statement, nil
}

func (tx *Tx) exec(query string, args ...any) error {
	statement, err := tx.prepare(query)
	if err != nil {
		return err
	}
	tx.wrote = true
	_, err = statement.ExecContext(tx.statementCtx, args...)
	return tx.engine.explain(err)
}

// each calls scan for every row. scan must not use the transaction.
func (tx *Tx) each(query string, scan func(*sql.Rows) error, args ...any) error {
	statement, err := tx.prepare(query)
	if err != nil {
		return err
	}
	rows, err := statement.QueryContext(tx.statementCtx, tx.engine.searchArguments(args)...)
	if err != nil {
		return tx.engine.explain(err)
	}
	defer rows.Close()
	for rows.Next() {
		if err := tx.Interrupted(); err != nil {
			return err
		}
		if err := scan(rows); err != nil {
			return err
		}
	}
	return tx.engine.explain(rows.Err())
}

func collect[T any](tx *Tx, query string, scan func(*sql.Rows) (T, error), args ...any) ([]T, error) {
	var all []T
	err := tx.each(query, func(rows *sql.Rows) error {
		one, err := scan(rows)
		all = append(all, one)
		return err
	}, args...)
	return all, err
}

// first gives the first row's value, or the zero value if there is no row.
func first[T any](tx *Tx, query string, scan func(*sql.Rows) (T, error), args ...any) (one T, err error) {
	all, err := collect(tx, query, scan, args...)
	if len(all) > 0 {
		one = all[0]
	}
	return one, err
}

func scanValue[T any](rows *sql.Rows) (value T, err error) {
	err = rows.Scan(&value)
	return value, err
}

func scanJSON[T any](rows *sql.Rows) (value T, err error) {
	var data sql.RawBytes
	if err := rows.Scan(&data); err != nil {
		return value, err
	}
	err = decodeJSON(data, &value)
	return value, err
}

func decodeJSON[T any](data []byte, into *T) error {
	if err := json.Unmarshal(data, into); err != nil {
		return damaged(err)
	}
	return nil
}

// chunk is how many rows one statement takes. A statement has this many or just
// one, so that two prepared forms serve every batch.
const chunk = 64

// collectIn is collect for a query that ends in IN, over any number of keys.
func collectIn[T, K any](tx *Tx, query string, scan func(*sql.Rows) (T, error), keys []K, args ...any) ([]T, error) {
	size := chunk
	if len(keys) == 1 {
		size = 1
	}
	query += " (?" + strings.Repeat(",?", size-1) + ")"
	var all []T
	for fixed := len(args); len(keys) > 0; keys = keys[min(size, len(keys)):] {
		args = args[:fixed]
		for i := range size {
			args = append(args, keys[min(i, len(keys)-1)])
		}
		some, err := collect(tx, query, scan, args...)
		if err != nil {
			return nil, err
		}
		all = append(all, some...)
	}
	return all, nil
}

// insertAll runs "insert VALUES (...), (...) conflict" over items. No two may share a key.
func insertAll[T any](tx *Tx, insert, conflict string, items []T, values func([]any, T) ([]any, error)) error {
	var args []any
	queries := map[int]string{}
	for len(items) > 0 {
		size := chunk
		if len(items) < chunk {
			size = 1
		}
		args = args[:0]
		for _, item := range items[:size] {
			var err error
			if args, err = values(args, item); err != nil {
				return err
			}
		}
		if queries[size] == "" {
			row := "(?" + strings.Repeat(",?", len(args)/size-1) + ")"
			queries[size] = fmt.Sprintf("%s VALUES %s%s %s", insert, row, strings.Repeat(","+row, size-1), conflict)
		}
		if err := tx.exec(queries[size], args...); err != nil {
			return err
		}
		items = items[size:]
	}
	return nil
}

// Moment is a time at which something is due, or none.
type Moment struct {
	At  time.Time `json:"at,omitzero"`
	Set bool      `json:"set"`
}

// At gives the moment t. The zero time means at once.
func At(t time.Time) Moment { return Moment{t, true} }

// Earlier gives the earlier of two moments.
func (m Moment) Earlier(other Moment) Moment {
	if !m.Set || other.Set && other.At.Before(m.At) {
		return other
	}
	return m
}

// Value stores milliseconds, rounded up so that a row is never found before its time.
func (m Moment) Value() (driver.Value, error) {
	if !m.Set {
		return nil, nil
	}
	return max(0, m.At.Add(time.Millisecond-1).UnixMilli()), nil
}

// Scan implements sql.Scanner.
func (m *Moment) Scan(value any) error {
	millis, set := value.(int64)
	*m = Moment{time.UnixMilli(millis).UTC(), set}
	return nil
}

func bit(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
