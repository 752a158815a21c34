package authserver

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"runtime"
	"strconv"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	batchSize = 64
	// Once busyBatch requests queue up, a short pause lets the next batch fill, as a network
	// card delays its interrupts. That costs less than waking for every few packets.
	// A quiet socket and a saturated one never pause.
	gatherNanoseconds = 50_000
	busyBatch         = 4
)

// bindUDP opens a socket per core. The first binds without SO_REUSEPORT, and so
// fails if anything has the address; only then is it opened to the others.
func (l *listener) bindUDP(network string) error {
	var config net.ListenConfig
	for range runtime.GOMAXPROCS(0) {
		conn, err := config.ListenPacket(context.Background(), network, l.addr.String())
		if err != nil {
			return err
		}
		socket := l.addUDP(conn.(*net.UDPConn))
		raw, err := socket.SyscallConn()
		if err == nil {
			err = socket.configure(raw)
		}
		if err != nil {
			return err
		}
		config.Control = func(_, _ string, raw syscall.RawConn) error { return socket.configure(raw) }
	}
	return nil
}

func (u *udpSocket) configure(raw syscall.RawConn) (err error) {
	level, packetInfo, discovery := unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, unix.IPV6_MTU_DISCOVER
	if u.ipv4 {
		level, packetInfo, discovery = unix.IPPROTO_IP, unix.IP_PKTINFO, unix.IP_MTU_DISCOVER
	}
	controlErr := raw.Control(func(fd uintptr) {
		// Forged ICMP must not make replies fragment (RFC 9715). Not every kernel has the option.
		_ = unix.SetsockoptInt(int(fd), level, discovery, unix.IP_PMTUDISC_OMIT)
		err = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_REUSEPORT, 1)
		if err == nil && u.wildcard {
			err = unix.SetsockoptInt(int(fd), level, packetInfo, 1)
		}
	})
	return errors.Join(controlErr, err)
}

// mmsghdr is the kernel's struct of that name. The batch calls of x/net are not
// used, because they allocate an address for every packet.
type mmsghdr struct {
	unix.Msghdr
	size uint32
}

// exchange is the memory of one request and its reply.
type exchange struct {
	peer    unix.RawSockaddrInet6 // large enough for either family
	control struct {
		unix.Cmsghdr
		info [24]byte // in_pktinfo or in6_pktinfo, padded
	}
	in, out unix.Iovec
	reply   [replyBuffer]byte
	request [maxUDPRequest]byte
}

// batch moves many packets in each system call.
type batch struct {
	socket    *udpSocket
	exchanges [batchSize]exchange
	requests  [batchSize]mmsghdr
	replies   [batchSize]mmsghdr
	received  int
	unsent    []mmsghdr
}

func (s *Server) serveUDP(socket *udpSocket) {
	raw, err := socket.SyscallConn()
	if err != nil {
		s.log.Error("cannot use a UDP socket", "error", err)
		return
	}
	b, r := &batch{socket: socket}, &responder{server: s}
	for i := range b.requests {
		b.prepare(i)
	}
	receive, transmit := b.receive, b.transmit
	for {
		if err := raw.Read(receive); err != nil {
			if s.carryOn(err) {
				continue
			}
			return
		}
		b.answer(r)
		_ = raw.Write(transmit) // it fails only once the socket is closed
		for i := range b.received {
			b.prepare(i)
		}
		if busyBatch <= b.received && b.received < batchSize/2 {
			// Raw, since handing the thread's work to another would cost more than the pause saves.
			pause := unix.Timespec{Nsec: gatherNanoseconds}
			_, _, _ = unix.RawSyscall(unix.SYS_NANOSLEEP, uintptr(unsafe.Pointer(&pause)), 0, 0)
		}
	}
}

func (b *batch) prepare(i int) {
	e, header := &b.exchanges[i], &b.requests[i].Msghdr
	e.in.Base = &e.request[0]
	e.in.SetLen(len(e.request))
	*header = unix.Msghdr{Name: (*byte)(unsafe.Pointer(&e.peer)), Namelen: unix.SizeofSockaddrInet6, Iov: &e.in, Iovlen: 1}
	if b.socket.wildcard {
		header.Control = (*byte)(unsafe.Pointer(&e.control))
		header.SetControllen(int(unsafe.Sizeof(e.control)))
	}
}

// The socket never blocks, so the calls are raw: the scheduler need not hear of them.
func (b *batch) receive(fd uintptr) (done bool) {
	count, _, errno := unix.RawSyscall6(unix.SYS_RECVMMSG, fd, uintptr(unsafe.Pointer(&b.requests[0])), batchSize, 0, 0, 0)
	if b.received = int(count); errno != 0 {
		b.received = 0
	}
	return errno != unix.EAGAIN
}

func (b *batch) transmit(fd uintptr) (done bool) {
	for len(b.unsent) > 0 {
		count, _, errno := unix.RawSyscall6(unix.SYS_SENDMMSG, fd, uintptr(unsafe.Pointer(&b.unsent[0])), uintptr(len(b.unsent)), 0, 0, 0)
		switch errno {
		case 0:
			b.unsent = b.unsent[count:]
		case unix.EINTR:
		case unix.EAGAIN:
			return false
		default:
			b.unsent = b.unsent[1:] // one unreachable client must not cost the others their replies
		}
	}
	return true
}

func (b *batch) answer(r *responder) {
	now := time.Now().Unix()
	b.unsent = b.replies[:0]
	for i := range b.received {
		e, header := &b.exchanges[i], b.requests[i]
		packet, client := e.request[:header.size], e.client()
		// Sent back, the packet's destination becomes the reply's source. Routing picks the interface.
		if b.socket.ipv4 {
			clear(e.control.info[:4])
		} else {
			clear(e.control.info[16:])
		}
		if reply := r.respond(packet, e.reply[:0], client.Addr(), now); reply != nil {
			e.out.Base = &reply[0]
			e.out.SetLen(len(reply))
			header.Iov, header.Flags = &e.out, 0
			b.unsent = append(b.unsent, header)
		} else if r.deferred {
			if scope := e.peer.Scope_id; !b.socket.ipv4 && scope != 0 {
				client = netip.AddrPortFrom(client.Addr().WithZone(strconv.Itoa(int(scope))), client.Port())
			}
			r.server.finishDeferred(b.socket, packet, unsafe.Slice(header.Control, header.Controllen), client)
		}
	}
}

func (e *exchange) client() netip.AddrPort {
	port := be.Uint16((*[2]byte)(unsafe.Pointer(&e.peer.Port))[:])
	if e.peer.Family == unix.AF_INET {
		return netip.AddrPortFrom(netip.AddrFrom4((*unix.RawSockaddrInet4)(unsafe.Pointer(&e.peer)).Addr), port)
	}
	return netip.AddrPortFrom(netip.AddrFrom16(e.peer.Addr), port)
}
