package pgconnect

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"
)

// ErrTransactionPooling is the refusal of a pooler that gives a connection no session of its own.
var ErrTransactionPooling = errors.New("the state's database is behind a pooler in transaction or statement mode, where keyzone's locks would not hold")

// preparer readies each new connection.
type preparer struct {
	// plain connects without it.
	plain    *pgconn.Config
	settings parameters
	checked  atomic.Bool
}

func (p *preparer) prepare(ctx context.Context, conn *pgconn.PgConn) error {
	// First, since a setting would stay in a session that other clients get.
	if !p.checked.Load() {
		if err := p.checkSession(ctx, conn); err != nil {
			return err
		}
		p.checked.Store(true)
	}
	var calls []string
	var values [][]byte
	for name, value := range p.settings {
		values = append(values, []byte(name), []byte(value))
		calls = append(calls, fmt.Sprintf("set_config($%d, $%d, false)", len(values)-1, len(values)))
	}
	return conn.ExecParams(ctx, "SELECT "+strings.Join(calls, ", "), values, nil, nil, nil).Read().Err
}

// checkSession tells a pooler by the process ID that it makes up. No pooler says what its mode is, so a second
// connection then takes turns with the first: sessions of their own never change, and are never the same.
func (p *preparer) checkSession(ctx context.Context, conn *pgconn.PgConn) error {
	const turns = 3
	own, err := backendOf(ctx, conn)
	if err != nil || own == strconv.FormatUint(uint64(conn.PID()), 10) {
		return err
	}
	second, err := pgconn.ConnectConfig(ctx, p.plain.Copy())
	if err != nil {
		return err
	}
	defer second.Close(context.WithoutCancel(ctx))
	var other string
	for range turns {
		theirs, err := backendOf(ctx, second)
		if err != nil {
			return err
		}
		mine, err := backendOf(ctx, conn)
		if err != nil {
			return err
		}
		if mine != own || theirs == own || other != "" && theirs != other {
			return ErrTransactionPooling
		}
		other = theirs
	}
	return nil
}

func backendOf(ctx context.Context, conn *pgconn.PgConn) (string, error) {
	results, err := conn.Exec(ctx, "SELECT pg_backend_pid()").ReadAll()
	if err != nil || len(results) != 1 || len(results[0].Rows) != 1 {
		return "", errors.Join(errors.New("asking the database for its session"), err)
	}
	return string(results[0].Rows[0][0]), nil
}
