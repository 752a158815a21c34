// Package rawconn makes TCP connections cheaper to read and write on Linux.
//
// Go's sockets never block, yet each call on one tells the scheduler that it
// might. Under load that keeps the runtime's monitor thread awake, which costs
// a busy proxy a twentieth of its time. These connections tell it nothing.
package rawconn

import (
	"context"
	"net"
)

// Listener gives a listener whose connections are the cheaper ones.
func Listener(l net.Listener) net.Listener { return listener{l} }

type listener struct{ net.Listener }

func (l listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return wrap(conn), err
}

// Dialer is a net.Dialer whose connections are the cheaper ones.
type Dialer struct{ net.Dialer }

// DialContext connects as net.Dialer's does.
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := d.Dialer.DialContext(ctx, network, address)
	return wrap(conn), err
}
