package authserver

import (
	"bufio"
	"bytes"
	"crypto/tls"
	"io"
	"net"
	"net/netip"
	"sync/atomic"
	"time"
)

// flushSize is how many bytes of pipelined replies wait for one write.
const flushSize = 16 << 10

// tcpConn is a client's connection. Its own Close and deadlines never block, as those of TLS can.
type tcpConn struct {
	*net.TCPConn
	tls     *tls.Conn // nil in plain TCP
	client  netip.Addr
	timeout time.Duration
	unsent  []byte

	lastRequest atomic.Int64
	protected   atomic.Bool
}

func (c *tcpConn) stream() io.ReadWriter {
	if c.tls != nil {
		return c.tls
	}
	return c.TCPConn
}

// protect keeps an authorised transfer or update from being evicted, until release is called.
func (c *tcpConn) protect() (release func()) {
	_ = c.flush() // earlier replies need not wait; a failure shows at the next write
	c.protected.Store(true)
	return func() { c.protected.Store(false) }
}

func (c *tcpConn) queue(reply []byte) {
	c.unsent = append(be.AppendUint16(c.unsent, uint16(len(reply))), reply...)
}

func (c *tcpConn) flush() error {
	if len(c.unsent) == 0 {
		return nil
	}
	_ = c.SetWriteDeadline(time.Now().Add(c.timeout))
	_, err := c.stream().Write(c.unsent)
	if c.unsent = c.unsent[:0]; err != nil {
		_ = c.Close() // part of a message may have gone out
	}
	return err
}

func (s *Server) acceptTCP(l *listener) {
	for {
		accepted, err := l.tcp.AcceptTCP()
		if err != nil {
			if s.carryOn(err) {
				continue
			}
			return
		}
		remote, _ := accepted.RemoteAddr().(*net.TCPAddr)
		conn := &tcpConn{TCPConn: accepted, client: remote.AddrPort().Addr().Unmap(), timeout: s.config.TCPIdleTimeout}
		conn.lastRequest.Store(time.Now().UnixNano())
		if l.tls != nil {
			conn.tls = tls.Server(accepted, l.tls)
			_ = conn.SetWriteDeadline(time.Now().Add(conn.timeout)) // for the handshake, which the first read makes
		}
		if !s.track(conn) {
			_ = conn.Close()
			continue
		}
		s.running.Go(func() {
			if s.serveTCP(conn); conn.tls != nil {
				_ = conn.tls.CloseWrite()
			}
			_ = conn.Close()
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.conns, conn)
		})
	}
}

// track admits a connection. At the limit another makes way, so that whoever
// holds connections open cannot lock others out.
func (s *Server) track(conn *tcpConn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.conns) >= s.config.MaxTCPConnections {
		evicted := s.leastDeserving()
		if evicted == nil {
			return false
		}
		_ = evicted.Close()
		delete(s.conns, evicted)
	}
	s.conns[conn] = struct{}{}
	return true
}

// leastDeserving picks the longest idle connection of the client that has the most.
func (s *Server) leastDeserving() (worst *tcpConn) {
	held := map[netip.Addr]int{}
	for conn := range s.conns {
		held[conn.client]++
	}
	for conn := range s.conns {
		switch {
		case conn.protected.Load():
		case worst == nil, held[conn.client] > held[worst.client],
			held[conn.client] == held[worst.client] && conn.lastRequest.Load() < worst.lastRequest.Load():
			worst = conn
		}
	}
	return worst
}

// serveTCP answers a connection's requests in order (RFC 7766).
func (s *Server) serveTCP(conn *tcpConn) {
	r := &responder{server: s, stream: conn}
	input := bufio.NewReader(conn.stream())
	var size [2]byte
	var packet bytes.Buffer // it grows with the bytes that arrive, not with the size that is claimed
	body := &io.LimitedReader{R: input}
	for {
		waiting := holdsRequest(input)
		if (!waiting || len(conn.unsent) >= flushSize) && conn.flush() != nil {
			return
		}
		if !waiting {
			// One deadline covers the whole request, so a trickle gains nothing.
			// It is set before the check, so that it cannot undo Shutdown's.
			_ = conn.SetReadDeadline(time.Now().Add(conn.timeout))
			if s.stopping.Err() != nil {
				return
			}
		}
		if _, err := io.ReadFull(input, size[:]); err != nil {
			return
		}
		packet.Reset()
		body.N = int64(be.Uint16(size[:]))
		if _, err := packet.ReadFrom(body); err != nil || body.N > 0 {
			return
		}
		now := time.Now()
		conn.lastRequest.Store(now.UnixNano())
		if reply := r.respond(packet.Bytes(), r.msg.wire, conn.client, now.Unix()); reply != nil {
			conn.queue(reply)
		}
	}
}

// holdsRequest reports whether a whole request can be read without waiting.
func holdsRequest(input *bufio.Reader) bool {
	buffered, _ := input.Peek(input.Buffered())
	return len(buffered) >= 2 && len(buffered) >= 2+int(be.Uint16(buffered))
}
