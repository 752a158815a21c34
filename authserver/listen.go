package authserver

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"
)

// listener is the TCP socket and the UDP sockets of one address.
type listener struct {
	addr netip.AddrPort
	tcp  *net.TCPListener
	udp  []*udpSocket
	tls  *tls.Config // if it is set, there are no UDP sockets
}

type udpSocket struct {
	*net.UDPConn
	ipv4 bool
	// wildcard sockets must be told which address to reply from.
	wildcard bool
}

// Listen starts answering on an IP address and port, over UDP and TCP, and gives
// the address that it bound: port 0 picks a free one. Call it once per address.
// 0.0.0.0 stands for every IPv4 address, and [::] for every IPv6 address.
func (s *Server) Listen(address string) (netip.AddrPort, error) {
	addr, err := parseAddress(address)
	if err != nil {
		return netip.AddrPort{}, err
	}
	l, err := bind(addr)
	// A port that was free for TCP can be taken for UDP.
	for retries := 20; err != nil && addr.Port() == 0 && retries > 0; retries-- {
		l, err = bind(addr)
	}
	if err != nil {
		return netip.AddrPort{}, err
	}
	return s.start(l)
}

func parseAddress(address string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(address)
	if err != nil {
		return netip.AddrPort{}, fmt.Errorf("cannot listen on %q: give an IP address and a port, such as 127.0.0.1:53 or [::]:53", address)
	}
	return netip.AddrPortFrom(addr.Addr().Unmap(), addr.Port()), nil
}

// start serves on l, and tells the secondaries that the server is there.
func (s *Server) start(l *listener) (netip.AddrPort, error) {
	if err := s.serve(l); err != nil {
		l.close()
		return netip.AddrPort{}, err
	}
	s.zonesMu.RLock()
	origins := slices.Collect(maps.Keys(s.zones))
	s.zonesMu.RUnlock()
	for _, origin := range origins {
		s.notifier.announce(origin)
	}
	return l.addr, nil
}

func family(addr netip.AddrPort) string {
	if addr.Addr().Is4() {
		return "4"
	}
	return "6"
}

func bindTCP(addr netip.AddrPort) (*listener, error) {
	tcp, err := net.ListenTCP("tcp"+family(addr), net.TCPAddrFromAddrPort(addr))
	if err != nil {
		return nil, err
	}
	bound, _ := tcp.Addr().(*net.TCPAddr)
	return &listener{addr: netip.AddrPortFrom(addr.Addr(), bound.AddrPort().Port()), tcp: tcp}, nil
}

func bind(addr netip.AddrPort) (*listener, error) {
	l, err := bindTCP(addr)
	if err != nil {
		return nil, err
	}
	if err := l.bindUDP("udp" + family(addr)); err != nil {
		l.close()
		return nil, err
	}
	return l, nil
}

func (l *listener) addUDP(conn *net.UDPConn) *udpSocket {
	const burstBuffer = 1 << 20
	_ = conn.SetReadBuffer(burstBuffer) // the system may grant less
	socket := &udpSocket{conn, l.addr.Addr().Is4(), l.addr.Addr().IsUnspecified()}
	l.udp = append(l.udp, socket)
	return socket
}

func (l *listener) close() {
	_ = l.tcp.Close()
	for _, socket := range l.udp {
		_ = socket.Close()
	}
}

func (s *Server) serve(l *listener) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.stopping.Err() != nil {
		return errors.New("the server has been shut down")
	}
	s.listeners = append(s.listeners, l)
	s.running.Go(func() { s.acceptTCP(l) })
	for _, socket := range l.udp {
		s.running.Go(func() { s.serveUDP(socket) })
	}
	return nil
}

// carryOn reports whether a socket's loop should go on after an error, and pauses if so.
func (s *Server) carryOn(err error) bool {
	if s.stopping.Err() != nil {
		return false
	}
	s.log.Warn("a socket failed", "error", err)
	time.Sleep(50 * time.Millisecond)
	return true
}

// Shutdown stops taking requests, and waits for the replies, updates and
// transfers under way. If ctx ends first, it cuts them off and gives ctx's error.
// The server cannot be used again.
func (s *Server) Shutdown(ctx context.Context) (err error) {
	s.mu.Lock()
	s.stop()
	for _, l := range s.listeners {
		_ = l.tcp.Close()
		for _, socket := range l.udp {
			_ = socket.SetReadDeadline(time.Now()) // it stays open for pending replies
		}
	}
	for conn := range s.conns {
		_ = conn.SetReadDeadline(time.Now())
	}
	s.mu.Unlock()

	drained := make(chan struct{})
	go func() {
		s.running.Wait()
		close(drained)
	}()
	select {
	case <-drained:
	case <-ctx.Done():
		err = ctx.Err()
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.abort()
	for _, l := range s.listeners {
		l.close()
	}
	for conn := range s.conns {
		_ = conn.Close()
	}
	return err
}
