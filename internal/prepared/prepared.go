// Package prepared keeps a database connection's statements from one transaction
// to the next. database/sql cannot do that for a transaction that is begun by
// hand, and SQLite takes longer to prepare most statements than to run them.
package prepared

import (
	"context"
	"database/sql/driver"
	"errors"
	"strings"
)

// A connection keeps its first small statements. Those for bulk work are large, and are used many times within one transaction anyway.
const mostKept, longestKept = 128, 1024

// Keep gives a connector whose connections hand out a statement again once it has been closed.
func Keep(c driver.Connector) driver.Connector { return connector{c} }

type connector struct{ driver.Connector }

// fullConn and fullStmt are what database/sql would otherwise find out about by itself.
type fullConn interface {
	driver.Conn
	driver.ConnPrepareContext
	driver.ExecerContext
	driver.SessionResetter
	driver.Validator
}

type fullStmt interface {
	driver.Stmt
	driver.StmtExecContext
	driver.StmtQueryContext
}

var errOldDriver = errors.New("the database's driver takes no contexts")

func (c connector) Connect(ctx context.Context) (driver.Conn, error) {
	plain, err := c.Connector.Connect(ctx)
	if err != nil {
		return nil, err
	}
	full, ok := plain.(fullConn)
	if !ok {
		return nil, errors.Join(errOldDriver, plain.Close())
	}
	return &conn{full, map[string]fullStmt{}}, nil
}

// conn needs no lock, as database/sql uses a connection and its statements from one goroutine at a time.
type conn struct {
	fullConn
	idle map[string]fullStmt // nil once the connection is closed
}

func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	if kept, ok := c.idle[query]; ok {
		delete(c.idle, query)
		return stmt{kept, c, query}, nil
	}
	plain, err := c.fullConn.PrepareContext(ctx, query)
	// A PRAGMA may take effect as it is prepared, and not as it runs.
	if full, ok := plain.(fullStmt); ok && err == nil && len(query) <= longestKept && !strings.HasPrefix(query, "PRAGMA") {
		return stmt{full, c, query}, nil
	}
	return plain, err
}

func (c *conn) Close() (err error) {
	for _, kept := range c.idle {
		err = errors.Join(err, kept.Close())
	}
	c.idle = nil
	return errors.Join(err, c.fullConn.Close())
}

type stmt struct {
	fullStmt
	conn  *conn
	query string
}

func (s stmt) Close() error {
	if idle := s.conn.idle; idle != nil && idle[s.query] == nil && len(idle) < mostKept {
		idle[s.query] = s.fullStmt
		return nil
	}
	return s.fullStmt.Close()
}
