package store

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/pgconnect"
)

const changeChannel = "keyzone_changed"

// lockKey is the advisory lock named $1. Those are shared by a whole database, which can hold a state in each schema.
const lockKey = "hashtextextended('keyzone/' || COALESCE(current_schema(), '') || '/' || $1, 0)"

// PostgreSQL's error codes.
const (
	lockNotAvailable = "55P03"
	noSchema         = "3F000"
	undefinedTable   = "42P01"
	duplicateTable   = "42P07"
	notPermitted     = "42501"
	readOnly         = "25006"
)

type postgres struct {
	locks  *pgconnect.Locks
	config *pgx.ConnConfig
	// silence is how long the database may leave a statement unanswered.
	silence time.Duration
}

func openPostgres(_ context.Context, place Place, _ bool) (*Store, error) {
	config, silence, err := pgconnect.Config(place.URL)
	if err != nil {
		return nil, err
	}
	db := stdlib.OpenDB(*config)
	return newStore(db, &postgres{pgconnect.NewLocks(db, lockKey), config, silence}), nil
}

// Names are compared as bytes, as SQLite does.
var postgresTypes = strings.NewReplacer(" BLOB", " BYTEA", " TEXT", ` TEXT COLLATE "C"`, " WITHOUT ROWID", "")

func (*postgres) dialect(statement string) string {
	if strings.HasPrefix(statement, "CREATE TABLE") || strings.HasPrefix(statement, "ALTER TABLE") {
		return postgresTypes.Replace(statement)
	}
	var numbered strings.Builder
	for i, part := range strings.Split(statement, "?") {
		if i > 0 {
			numbered.WriteString("$" + strconv.Itoa(i))
		}
		numbered.WriteString(part)
	}
	return numbered.String()
}

// searchArguments replaces the bytes that PostgreSQL refuses in text. Stored names are
// printable ASCII, so the stand-ins match none either, and sort as those bytes do.
func (*postgres) searchArguments(args []any) []any {
	for i, arg := range args {
		if text, ok := arg.(string); ok {
			args[i] = strings.ReplaceAll(strings.ToValidUTF8(text, "\uFFFD"), "\x00", "\x01")
		}
	}
	return args
}

func (*postgres) beginRead() string { return "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" }

func (*postgres) statementContext(ctx context.Context) context.Context { return ctx }

func (*postgres) sizeCache(*sql.Conn, int, bool) error { return nil }

// beginWrite queues on an advisory lock. Each later statement then sees all that was committed before.
func (*postgres) beginWrite(ctx context.Context, conn *sql.Conn) error {
	for start := time.Now(); time.Since(start) < turnLimit; {
		if _, err := conn.ExecContext(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED"); err != nil {
			return err
		}
		if _, err := conn.ExecContext(ctx, "SELECT pg_advisory_xact_lock("+lockKey+")", "write"); sqlState(err) != lockNotAvailable {
			return err
		}
		if _, err := conn.ExecContext(ctx, "ROLLBACK"); err != nil {
			return err
		}
	}
	return errLocked
}

func (*postgres) schemaVersion(tx *Tx) (int, error) {
	exists, err := first(tx, "SELECT EXISTS (SELECT FROM pg_tables WHERE schemaname = current_schema() AND tablename = 'schema_version')", scanValue[bool])
	if err != nil || !exists {
		return 0, err
	}
	return first(tx, "SELECT version FROM schema_version", scanValue[int])
}

func (*postgres) setSchemaVersion(tx *Tx, version int) error {
	for _, statement := range []string{"CREATE TABLE IF NOT EXISTS schema_version (version BIGINT NOT NULL)", "DELETE FROM schema_version"} {
		if err := tx.exec(statement); err != nil {
			return err
		}
	}
	return tx.exec("INSERT INTO schema_version VALUES (?)", version)
}

func (*postgres) appendOnly(table string) []string {
	return []string{
		fmt.Sprintf("CREATE FUNCTION %[1]s_refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE EXCEPTION ''%[1]s is append-only''; END'", table),
		fmt.Sprintf("CREATE TRIGGER %[1]s_append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON %[1]s EXECUTE FUNCTION %[1]s_refuse()", table),
	}
}

func (e *postgres) tryLock(ctx context.Context, name string, shared bool) (*Lock, error) {
	lock, err := e.locks.Try(ctx, name, shared)
	if lock == nil {
		return nil, err
	}
	return &Lock{release: lock.Release, check: lock.Check}, nil
}

func (*postgres) announce(tx *Tx) error {
	return tx.exec("SELECT pg_notify('" + changeChannel + "', current_schema())")
}

func (e *postgres) listen(ctx context.Context, changed func()) error {
	conn, err := pgx.ConnectConfig(ctx, e.config.Copy())
	if err != nil {
		return e.explain(err)
	}
	defer conn.Close(context.WithoutCancel(ctx))
	var schema string
	if err := conn.QueryRow(ctx, "SELECT current_schema()").Scan(&schema); err != nil {
		return e.explain(err)
	}
	if _, err = conn.Exec(ctx, "LISTEN "+changeChannel); err == nil {
		changed() // for what was missed before listening
	}
	for err == nil {
		quiet, cancel := context.WithTimeout(ctx, e.silence/2)
		var notice *pgconn.Notification
		if notice, err = conn.WaitForNotification(quiet); err != nil && quiet.Err() != nil {
			err = conn.Ping(ctx) // nothing has changed, or the database is gone
		} else if err == nil && notice.Payload == schema {
			changed()
		}
		cancel()
	}
	return e.explain(err)
}

func sqlState(err error) string {
	if failure, ok := errors.AsType[*pgconn.PgError](err); ok {
		return failure.Code
	}
	return ""
}

func (*postgres) explain(err error) error {
	if errors.Is(err, pgconnect.ErrTransactionPooling) {
		return fault.Input(pgconnect.ErrTransactionPooling, "give keyzone's database `pool_mode=session` in the pooler, or connect to PostgreSQL directly")
	}
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return fault.WithHint(fmt.Errorf("the state's database cannot be reached: %w", err), "check `state`, and that PostgreSQL runs")
	}
	switch sqlState(err) {
	case undefinedTable:
		return damaged(err)
	case noSchema, duplicateTable:
		return fault.WithHint(err, "give keyzone a schema of its own: CREATE SCHEMA, and name it with ?search_path= in the URL")
	case notPermitted, readOnly:
		return fault.WithHint(err, "keyzone needs the primary server, and a role that owns the schema")
	case lockNotAvailable:
		return fault.WithHint(err, "another session has locked keyzone's tables; pg_stat_activity shows which")
	}
	return err
}
