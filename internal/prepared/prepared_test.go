package prepared

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"fmt"
	"strings"
	"testing"

	"modernc.org/sqlite"
)

// counter stands between Keep and SQLite.
type counter struct {
	driver.Connector
	prepared, closed int
}

type countedConn struct {
	fullConn
	counter *counter
}

type countedStmt struct {
	fullStmt
	counter *counter
}

func (c *counter) Connect(ctx context.Context) (driver.Conn, error) {
	plain, err := c.Connector.Connect(ctx)
	return countedConn{plain.(fullConn), c}, err
}

func (c countedConn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	plain, err := c.fullConn.PrepareContext(ctx, query)
	if err != nil {
		return nil, err
	}
	c.counter.prepared++
	return countedStmt{plain.(fullStmt), c.counter}, nil
}

func (s countedStmt) Close() error {
	s.counter.closed++
	return s.fullStmt.Close()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// open gives one connection. In the end, every statement must have been closed once.
func open(t *testing.T) (*sql.Conn, *counter) {
	counts := &counter{Connector: must(sqlite.NewConnector(":memory:"))}
	db := sql.OpenDB(Keep(counts))
	conn := must(db.Conn(t.Context()))
	t.Cleanup(func() {
		if _, err := conn.Close(), db.Close(); err != nil || counts.closed != counts.prepared {
			t.Errorf("%d of %d statements were closed: %v", counts.closed, counts.prepared, err)
		}
	})
	return conn, counts
}

func ask(t *testing.T, conn *sql.Conn, query string) (answer string) {
	t.Helper()
	if err := conn.QueryRowContext(t.Context(), query).Scan(&answer); err != nil {
		t.Fatal(err)
	}
	return answer
}

func TestAKeptStatementFollowsTheDataAndTheSchema(t *testing.T) {
	conn, counts := open(t)
	for _, step := range []struct{ change, want string }{
		{"CREATE TABLE t (a TEXT); INSERT INTO t VALUES ('first')", "first"},
		{"UPDATE t SET a = 'second'", "second"},
		{"DROP TABLE t; CREATE TABLE t (b TEXT, a TEXT); INSERT INTO t VALUES ('other', 'third')", "third"},
	} {
		must(conn.ExecContext(t.Context(), step.change))
		if got := ask(t, conn, "SELECT a FROM t"); got != step.want || counts.prepared != 1 {
			t.Errorf("got %q from %d statements, want %q from one", got, counts.prepared, step.want)
		}
	}
}

func TestAStatementInUseIsNotHandedOut(t *testing.T) {
	const query = "VALUES ('a'), ('b')"
	conn, _ := open(t)
	ask(t, conn, query)
	rows := must(conn.QueryContext(t.Context(), query))
	defer rows.Close()
	got := ""
	for value := ""; rows.Next() && rows.Scan(&value) == nil && len(got) < 10; {
		got += value + ask(t, conn, query)
	}
	if got != "aaba" || rows.Err() != nil {
		t.Errorf("got %q, %v", got, rows.Err())
	}
}

func TestWhatIsKeptIsBounded(t *testing.T) {
	conn, counts := open(t)
	ask(t, conn, "PRAGMA user_version")
	ask(t, conn, "SELECT '"+strings.Repeat("x", longestKept)+"'")
	if counts.closed != 2 {
		t.Error("a PRAGMA or a long statement is kept")
	}
	for i := range 2 * mostKept {
		ask(t, conn, fmt.Sprint("SELECT ", i))
	}
	if kept := counts.prepared - counts.closed; kept != mostKept {
		t.Errorf("%d are kept", kept)
	}
}
