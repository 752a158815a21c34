//go:build !linux

package authserver

import (
	"net"
	"runtime"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
)

func (l *listener) bindUDP(network string) error {
	conn, err := net.ListenUDP(network, net.UDPAddrFromAddrPort(l.addr))
	if err != nil {
		return err
	}
	switch socket := l.addUDP(conn); {
	case !socket.wildcard || runtime.GOOS == "windows": // x/net has no control messages there
		return nil
	case socket.ipv4:
		return ipv4.NewPacketConn(conn).SetControlMessage(ipv4.FlagDst, true)
	default:
		return ipv6.NewPacketConn(conn).SetControlMessage(ipv6.FlagDst, true)
	}
}

func (s *Server) serveUDP(socket *udpSocket) {
	r := &responder{server: s}
	// Windows reports a packet larger than the buffer as an error, so this one takes any.
	packet, control, buffer := make([]byte, maxMessage), make([]byte, 128), make([]byte, replyBuffer)
	for {
		size, controlSize, _, client, err := socket.ReadMsgUDPAddrPort(packet, control)
		if err != nil {
			if s.carryOn(err) {
				continue
			}
			return
		}
		request, source := packet[:min(size, maxUDPRequest)], socket.replySource(control[:controlSize])
		if reply := r.respond(request, buffer, client.Addr(), time.Now().Unix()); reply != nil {
			_, _, _ = socket.WriteMsgUDPAddrPort(reply, source, client) // the client retries
		} else if r.deferred {
			s.finishDeferred(socket, request, source, client)
		}
	}
}

// replySource gives the control message that replies from the address that was asked.
func (u *udpSocket) replySource(control []byte) []byte {
	if len(control) == 0 {
		return nil
	}
	if u.ipv4 {
		var received ipv4.ControlMessage
		if received.Parse(control) != nil {
			return nil
		}
		return (&ipv4.ControlMessage{Src: received.Dst}).Marshal()
	}
	var received ipv6.ControlMessage
	if received.Parse(control) != nil {
		return nil
	}
	return (&ipv6.ControlMessage{Src: received.Dst}).Marshal()
}
