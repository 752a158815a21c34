//go:build !linux

package rawconn

import "net"

func wrap(conn net.Conn) net.Conn { return conn }
