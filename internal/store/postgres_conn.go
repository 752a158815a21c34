package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/keyzone/keyzone/internal/fault"
)

// timeoutParameter, in the URL, is how many seconds the database may leave a statement unanswered.
const timeoutParameter = "keyzone_timeout"

// postgresConfig reads a URL. No error repeats any of it, since it may hold a password.
func postgresConfig(address string) (config *pgx.ConnConfig, silence time.Duration, err error) {
	parsed, err := url.Parse(address)
	if err == nil {
		config, err = pgx.ParseConfig(address)
	}
	// A password with a bare / or # in it can parse, as other parts that errors do show.
	if err != nil || strings.Contains(parsed.Path+parsed.Fragment, "@") {
		return nil, 0, fault.Input(errors.New("the state's PostgreSQL URL does not parse, or names a file that cannot be read"),
			"write postgres://user:password@host:5432/database, with any / ? # or % in the password percent-encoded")
	}
	seconds, err := strconv.ParseUint(cmp.Or(config.RuntimeParams[timeoutParameter], "30"), 10, 16)
	if err != nil || seconds == 0 {
		return nil, 0, fault.Inputf("%s in the state's URL takes a number of seconds from 1 to 65535", timeoutParameter)
	}
	delete(config.RuntimeParams, timeoutParameter)
	silence = time.Duration(seconds) * time.Second
	config.ConnectTimeout = cmp.Or(config.ConnectTimeout, min(silence, 5*time.Second))
	for name, value := range map[string]string{
		"application_name": "keyzone",
		// The server must notice a machine that has died, to free its locks.
		"tcp_keepalives_idle": "5", "tcp_keepalives_interval": "2", "tcp_keepalives_count": "3", "tcp_user_timeout": "11000",
		// A blocked statement ends on the server too, so that they do not pile up there.
		"lock_timeout": fmt.Sprint(silence.Milliseconds() / 2),
	} {
		config.RuntimeParams[name] = cmp.Or(config.RuntimeParams[name], value)
	}
	dial := config.DialFunc
	config.DialFunc = func(ctx context.Context, network, address string) (net.Conn, error) {
		conn, err := dial(ctx, network, address)
		if err != nil {
			return nil, err
		}
		return impatientConn{conn, silence}, nil
	}
	return config, silence, nil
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
