package store

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"
	"hash/fnv"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/keyzone/keyzone/internal/fault"
)

const changeChannel = "keyzone_changed"

type postgres struct {
	db     *sql.DB
	config *pgx.ConnConfig
}

func openPostgres(_ context.Context, place Place, _ bool) (*Store, error) {
	config, err := pgx.ParseConfig(place.URL)
	if err != nil {
		// The library's own text can repeat the password.
		return nil, fault.Input(errors.New("the state's PostgreSQL URL does not parse"), "write postgres://user:password@host:5432/database")
	}
	if config.ConnectTimeout == 0 {
		config.ConnectTimeout = 5 * time.Second
	}
	// The server must notice a machine that has died, to free its locks.
	for name, value := range map[string]string{
		"tcp_keepalives_idle": "5", "tcp_keepalives_interval": "2", "tcp_keepalives_count": "3", "application_name": "keyzone",
	} {
		if config.RuntimeParams[name] == "" {
			config.RuntimeParams[name] = value
		}
	}
	db := stdlib.OpenDB(*config)
	db.SetMaxIdleConns(4)
	return &Store{db: db, engine: &postgres{db, config}}, nil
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

func (*postgres) beginRead() string { return "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY" }

func (*postgres) statementContext(ctx context.Context) context.Context { return ctx }

func (*postgres) sizeCache(*sql.Conn, bool) error { return nil }

// beginWrite queues on an advisory lock. Each later statement then sees all that was committed before.
func (*postgres) beginWrite(ctx context.Context, conn *sql.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, turnLimit)
	defer cancel()
	if _, err := conn.ExecContext(ctx, "BEGIN ISOLATION LEVEL READ COMMITTED"); err != nil {
		return err
	}
	_, err := conn.ExecContext(ctx, "SELECT pg_advisory_xact_lock($1)", lockNumber("write"))
	return err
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

func lockNumber(name string) int64 {
	hash := fnv.New64a()
	hash.Write([]byte("keyzone/" + name))
	return int64(hash.Sum64())
}

func (e *postgres) tryLock(ctx context.Context, name string, shared bool) (*Lock, error) {
	conn, err := e.db.Conn(ctx)
	if err != nil {
		return nil, err
	}
	release := func() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
		defer cancel()
		if _, err := conn.ExecContext(ctx, "SELECT pg_advisory_unlock_all()"); err != nil {
			_ = conn.Raw(func(any) error { return driver.ErrBadConn }) // ending the session unlocks too
		}
		_ = conn.Close()
	}
	query, locked := "SELECT pg_try_advisory_lock($1)", false
	if shared {
		query = "SELECT pg_try_advisory_lock_shared($1)"
	}
	if err := conn.QueryRowContext(ctx, query, lockNumber(name)).Scan(&locked); err != nil || !locked {
		release()
		return nil, err
	}
	return &Lock{release: release, check: conn.PingContext}, nil
}

func (*postgres) announce(tx *Tx) error { return tx.exec("NOTIFY " + changeChannel) }

func (e *postgres) listen(ctx context.Context, changed func()) error {
	conn, err := pgx.ConnectConfig(ctx, e.config.Copy())
	if err != nil {
		return e.explain(err)
	}
	defer conn.Close(context.WithoutCancel(ctx))
	for _, err = conn.Exec(ctx, "LISTEN "+changeChannel); err == nil; _, err = conn.WaitForNotification(ctx) {
		changed() // the first call covers what was missed before listening
	}
	return e.explain(err)
}

func (*postgres) explain(err error) error {
	if _, ok := errors.AsType[*pgconn.ConnectError](err); ok {
		return fault.WithHint(fmt.Errorf("the state's database cannot be reached: %w", err), "check `state`, and that PostgreSQL runs")
	}
	return err
}
