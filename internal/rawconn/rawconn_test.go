package rawconn

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/nettest"
)

// pair connects two ends over loopback, which are net's own if plain is true.
func pair(t *testing.T, plain bool) (client, server net.Conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	dial := new(net.Dialer).DialContext
	if !plain {
		l, dial = Listener(l), new(Dialer).DialContext
	}
	if client, err = dial(t.Context(), "tcp", l.Addr().String()); err == nil {
		server, err = l.Accept()
	}
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _, _ = client.Close(), server.Close() })
	return client, server
}

func TestItKeepsTheContractOfAConnection(t *testing.T) {
	nettest.TestConn(t, func() (net.Conn, net.Conn, func(), error) {
		client, server := pair(t, false)
		return client, server, func() { _, _ = client.Close(), server.Close() }, nil
	})
}

func TestOneWriteOutlastsAFullSocket(t *testing.T) {
	client, server := pair(t, false)
	sent := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(sent)
	written := make(chan error)
	go func() {
		_, err := client.Write(sent)
		written <- errors.Join(err, client.(interface{ CloseWrite() error }).CloseWrite())
	}()
	got, err := io.ReadAll(server)
	if err := errors.Join(err, <-written); err != nil || !bytes.Equal(got, sent) {
		t.Errorf("got %d of %d bytes, %v", len(got), len(sent), err)
	}
}

func TestItFailsAsAPlainConnectionDoes(t *testing.T) {
	for name, spoil := range map[string]func(client, server net.Conn){
		"closed":   func(client, _ net.Conn) { _ = client.Close() },
		"too late": func(client, _ net.Conn) { _ = client.SetDeadline(time.Unix(1, 0)) },
		"ended":    func(_, server net.Conn) { _ = server.(interface{ CloseWrite() error }).CloseWrite() },
		"reset": func(_, server net.Conn) {
			_ = server.(interface{ SetLinger(int) error }).SetLinger(0)
			_ = server.Close()
		},
	} {
		outcome := func(plain bool) string {
			client, server := pair(t, plain)
			spoil(client, server)
			read, readErr := client.Read(make([]byte, 1))
			written, writeErr := client.Write([]byte{0})
			text := fmt.Sprintf("%d %T %[2]v; %d %T %[4]v", read, readErr, written, writeErr)
			return strings.NewReplacer(client.LocalAddr().String(), "here", client.RemoteAddr().String(), "there").Replace(text)
		}
		if got, want := outcome(false), outcome(true); got != want {
			t.Errorf("%s:\n got %s\nwant %s", name, got, want)
		}
	}
}
