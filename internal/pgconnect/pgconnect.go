// Package pgconnect turns a PostgreSQL URL, as psql takes it, into connections that
// are fit to hold a state: to the primary, with a session of their own, and with timeouts.
package pgconnect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/keyzone/keyzone/internal/fault"
)

// timeoutParameter, in the URL, is how many seconds the database may leave a statement unanswered.
const timeoutParameter = "keyzone_timeout"

// Config reads a URL. silence is how long the database may leave a statement unanswered.
// No error repeats any value of the URL, since it may hold a password.
func Config(address string) (config *pgx.ConnConfig, silence time.Duration, err error) {
	config, err = pgx.ParseConfig(address)
	// A password with a bare / or # in it can parse, as other parts that errors do show.
	if err != nil || hasStrayAt(address) {
		return nil, 0, fault.Input(errors.New("the state's PostgreSQL URL does not parse, or names a file that cannot be read"),
			"write postgres://user:password@host:5432/database, with any / ? # or % in the password percent-encoded")
	}
	rest := parameters(config.RuntimeParams)
	seconds, err := strconv.ParseUint(cmp.Or(rest.take(timeoutParameter), "30"), 10, 16)
	if err != nil || seconds == 0 {
		return nil, 0, fault.Inputf("%s in the state's URL takes a number of seconds from 1 to 65535", timeoutParameter)
	}
	silence = time.Duration(seconds) * time.Second
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, min(silence, 5*time.Second))
	dialer := &net.Dialer{Timeout: config.ConnectTimeout}
	if err := rest.applyToClient(&config.Config, dialer, address); err != nil {
		return nil, 0, fault.Input(fmt.Errorf("the state's PostgreSQL URL: %w", err), "")
	}
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dialer.DialContext(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return impatientConn{conn, silence}, nil
	}
	if config.ValidateConnect == nil && len(hostsOf(&config.Config)) > 1 {
		config.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	// A pooler refuses all but a few parameters at the start, so the others are set once the session is there.
	name, fallback := rest.take("application_name"), rest.take("fallback_application_name")
	config.RuntimeParams = map[string]string{"application_name": cmp.Or(name, fallback, "keyzone")}
	for name, value := range map[string]string{
		// The server must notice a machine that has died, to free its locks.
		"tcp_keepalives_idle": "5", "tcp_keepalives_interval": "2", "tcp_keepalives_count": "3", "tcp_user_timeout": "11000",
		// A blocked statement ends on the server too, so that they do not pile up there.
		"lock_timeout": fmt.Sprint(silence.Milliseconds() / 2),
	} {
		rest[name] = cmp.Or(rest[name], value)
	}
	config.AfterConnect = (&preparer{plain: config.Config.Copy(), settings: rest}).prepare
	return config, silence, nil
}

func hasStrayAt(address string) bool {
	_, rest, _ := strings.Cut(address, "://")
	end := strings.IndexAny(rest, "/?#")
	if end < 0 {
		return false
	}
	path, query, _ := strings.Cut(rest[end:], "?")
	_, fragment, _ := strings.Cut(query, "#")
	firstName, _, _ := strings.Cut(query, "=")
	return strings.Contains(path+firstName+fragment, "@")
}

// impatientConn ends a connection to a database that hangs. A deadline on whole
// transactions would also end the long ones that are getting somewhere.
type impatientConn struct {
	net.Conn
	limit time.Duration
}

func (c impatientConn) Read(b []byte) (int, error)  { return c.watch(c.Conn.Read, b) }
func (c impatientConn) Write(b []byte) (int, error) { return c.watch(c.Conn.Write, b) }

func (c impatientConn) watch(transfer func([]byte) (int, error), b []byte) (int, error) {
	timer := time.AfterFunc(c.limit, func() { _ = c.Close() })
	n, err := transfer(b)
	if !timer.Stop() && err != nil {
		err = fmt.Errorf("the state's database has not answered for %v", c.limit)
	}
	return n, err
}
