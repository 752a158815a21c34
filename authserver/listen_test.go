package authserver

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/zone"
)

func dial(t *testing.T, network, addr string) *dns.Conn {
	t.Helper()
	conn, err := dns.Dial(network, addr)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	return conn
}

func acceptUpdates(context.Context, zone.Name, *dns.Msg) int { return dns.RcodeSuccess }

func TestWildcardListenersReplyFromTheAddressAsked(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has 127.0.0.2 by default")
	}
	for address, asked := range map[string]string{"0.0.0.0:0": "127.0.0.2", "[::]:0": "::1", "[::1]:0": "::1"} {
		t.Run(address, func(t *testing.T) {
			probe, err := net.ListenPacket("udp", net.JoinHostPort(asked, "0"))
			if err != nil {
				testenv.Missing(t, "needs the address "+asked)
			}
			must(t, probe.Close())
			s := newServer(t, Config{Update: acceptUpdates}, apex)
			must(t, s.SetAccess([]Key{testKey}, nil))
			port := netip.MustParseAddrPort(listen(t, s, address)).Port()
			addr := netip.AddrPortFrom(netip.MustParseAddr(asked), port).String()
			// The client's socket is connected, so it takes no reply from another address.
			for _, network := range []string{"udp", "tcp"} {
				for _, m := range []*dns.Msg{soaQuery(), signed(new(dns.Msg).SetUpdate("example.test."))} {
					if reply := exchangeWith(t, network, addr, m); reply.Rcode != dns.RcodeSuccess {
						t.Error(reply)
					}
				}
			}
		})
	}
}

func TestAnAddressInUseIsAnError(t *testing.T) {
	first := newServer(t, Config{}, apex)
	addr := listen(t, first, "127.0.0.1:0")
	if _, err := New(Config{}).Listen(addr); err == nil {
		t.Error("a second server started")
	}
	l := &listener{addr: netip.MustParseAddrPort(addr)}
	if err := l.bindUDP("udp4"); err == nil {
		t.Error("a second server could share the UDP port")
	}
}

func TestBurstsAndPipelinesAreAnsweredInFull(t *testing.T) {
	addr := listen(t, newServer(t, Config{}, apex), "127.0.0.1:0")
	for _, network := range []string{"udp", "tcp"} {
		conn, open := dial(t, network, addr), map[uint16]bool{}
		for id := range uint16(100) {
			q := soaQuery()
			q.Id, q.Response = id, id%10 == 0
			if must(t, conn.WriteMsg(q)); !q.Response {
				open[id] = true
			}
		}
		for len(open) > 0 {
			reply, err := conn.ReadMsg()
			if must(t, err); !open[reply.Id] || len(reply.Answer) != 1 {
				t.Fatalf("%s: %v", network, reply)
			}
			delete(open, reply.Id)
		}
	}
}

func waitForClose(t *testing.T, conn *dns.Conn) {
	t.Helper()
	if _, err := io.Copy(io.Discard, conn.Conn); errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the connection stayed open")
	}
}

func TestSlowClientsMakeWay(t *testing.T) {
	addr := listen(t, newServer(t, Config{MaxTCPConnections: 4, TCPIdleTimeout: time.Hour}, apex), "127.0.0.1:0")
	oldest := dial(t, "tcp", addr)
	for range 10 {
		_, err := dial(t, "tcp", addr).Conn.Write([]byte{0xff, 0xff, 0})
		must(t, err)
	}
	if reply := exchangeWith(t, "tcp", addr, soaQuery()); len(reply.Answer) != 1 {
		t.Error(reply)
	}
	waitForClose(t, oldest)
}

func TestAnUnfinishedRequestTimesOut(t *testing.T) {
	conn := dial(t, "tcp", listen(t, newServer(t, Config{TCPIdleTimeout: 100 * time.Millisecond}, apex), "127.0.0.1:0"))
	_, _ = conn.Conn.Write([]byte{0, 30, 1}) // the server may have closed already
	waitForClose(t, conn)
}

func TestShutdown(t *testing.T) {
	for _, network := range []string{"udp", "tcp"} {
		for _, patient := range []bool{true, false} {
			entered, release, cancelled := make(chan struct{}), make(chan struct{}), make(chan struct{})
			s := newServer(t, Config{TCPIdleTimeout: time.Hour, Update: func(ctx context.Context, _ zone.Name, _ *dns.Msg) int {
				close(entered)
				select {
				case <-release:
				case <-ctx.Done():
					close(cancelled)
				}
				return dns.RcodeSuccess
			}}, apex)
			must(t, s.SetAccess([]Key{testKey}, nil))
			addr := listen(t, s, "127.0.0.1:0")
			idle, busy := dial(t, "tcp", addr), dial(t, network, addr)
			busy.TsigSecret = newClient(network).TsigSecret
			must(t, busy.WriteMsg(signed(new(dns.Msg).SetUpdate("example.test."))))
			<-entered
			ctx, giveUp := context.WithCancel(t.Context())
			done := make(chan error)
			go func() { done <- s.Shutdown(ctx) }()
			waitForClose(t, idle)
			if patient {
				close(release)
				_, err := busy.ReadMsg()
				must(t, errors.Join(err, <-done))
			}
			if giveUp(); !patient {
				if err := <-done; !errors.Is(err, context.Canceled) {
					t.Errorf("Shutdown gave %v", err)
				}
				<-cancelled
			}
			if _, err := s.Listen("127.0.0.1:0"); err == nil {
				t.Error("a stopped server listens again")
			}
		}
	}
}
