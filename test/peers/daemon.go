// Package peers runs other people's DNS servers for tests: Unbound as a
// validating cache, and Knot, NSD and BIND as secondaries and primaries. It
// also runs nginx, Caddy and Redis, for the gateway, and OpenDKIM and rspamd as signers.
//
// Each runs from a temporary folder on a free loopback port, is configured to
// send nothing beyond loopback, and is stopped when the test ends. A failed test
// shows the end of each one's log. A test skips if the program is not installed.
package peers

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// Daemon is one running server.
type Daemon struct {
	// Addr is where it answers, over UDP and TCP.
	Addr string
	// Dir holds its configuration, its data and its log.
	Dir string
	PID int

	t       testing.TB
	command []string
	// plainTCP is set for a server that speaks no DNS.
	plainTCP bool
	// uid and gid are set for one that refuses to run as root.
	uid, gid int
	stop     context.CancelFunc
	exited   chan struct{}
}

// newDaemon prepares a server on addr, or on a free port if that is empty.
func newDaemon(t testing.TB, program, addr string) *Daemon {
	t.Helper()
	path := testenv.Program(t, program)
	if addr == "" {
		addr = testenv.FreeAddr(t)
	}
	// The test's own folder can have too long a name to hold a control socket.
	dir, err := os.MkdirTemp("", "peer")
	if err != nil {
		t.Fatal(err)
	}
	d := &Daemon{Addr: addr, Dir: dir, t: t, command: []string{path}}
	t.Cleanup(func() {
		d.Stop()
		if t.Failed() {
			log := d.Log()
			t.Logf("end of the log of %s on %s:\n%s", program, addr, log[max(0, len(log)-4000):])
		}
		_ = os.RemoveAll(dir)
	})
	return d
}

// run writes the configuration and starts the server on it.
func (d *Daemon) run(config string, flags ...string) *Daemon {
	d.t.Helper()
	d.command = append(append(d.command, flags...), "-c", d.write("peer.conf", config))
	d.Start()
	return d
}

func (d *Daemon) write(name, content string) (path string) {
	d.t.Helper()
	path = filepath.Join(d.Dir, name)
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		d.t.Fatal(err)
	}
	return path
}

// Start starts a stopped server again, with the data that it had, and waits until
// it answers. It may still be loading its zones then.
func (d *Daemon) Start() {
	d.t.Helper()
	d.Stop()
	log, err := os.OpenFile(filepath.Join(d.Dir, "log"), os.O_CREATE|os.O_APPEND|os.O_WRONLY, 0o600)
	if err != nil {
		d.t.Fatal(err)
	}
	defer log.Close()
	ctx, stop := context.WithCancel(context.Background())
	cmd := exec.CommandContext(ctx, d.command[0], d.command[1:]...)
	cmd.Dir, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = d.Dir, log, log, 10*time.Second
	if cmd.SysProcAttr = withParent(); d.uid != 0 {
		runAs(cmd, d.uid, d.gid)
	}
	cmd.Env = append(os.Environ(), "XDG_CONFIG_HOME="+d.Dir, "XDG_DATA_HOME="+d.Dir) // where Caddy saves things
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	if err := cmd.Start(); err != nil {
		stop()
		d.t.Fatal(err)
	}
	exited := make(chan struct{})
	d.stop, d.exited, d.PID = stop, exited, cmd.Process.Pid
	go func() {
		_ = cmd.Wait()
		close(exited)
	}()
	// Every server answers this by itself, so no cache is warmed.
	probe := new(dns.Msg).SetQuestion("version.bind.", dns.TypeTXT)
	probe.Question[0].Qclass = dns.ClassCHAOS
	testenv.Eventually(d.t, d.command[0]+" to answer", func() error {
		select {
		case <-exited:
			d.t.Fatalf("%s exited: %s", d.command[0], cmd.ProcessState)
		default:
		}
		if d.plainTCP {
			conn, err := net.Dial("tcp", d.Addr)
			if err != nil {
				return err
			}
			return conn.Close()
		}
		_, _, err := (&dns.Client{Net: "tcp", Timeout: time.Second}).Exchange(probe, d.Addr)
		return err
	})
}

// Stop ends the server and waits for it.
func (d *Daemon) Stop() {
	if d.stop == nil {
		return
	}
	d.stop()
	<-d.exited
	d.stop = nil
	// NSD's children can hold the port a moment longer than their parent.
	for range 200 {
		if conn, err := net.ListenPacket("udp", d.Addr); err == nil {
			_ = conn.Close()
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

// Log gives all that the server has logged.
func (d *Daemon) Log() string {
	log, _ := os.ReadFile(filepath.Join(d.Dir, "log"))
	return string(log)
}

// Query asks the server with RD and DO set, and again over TCP if the reply is truncated.
func (d *Daemon) Query(name string, qtype uint16) (*dns.Msg, error) {
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, true)
	client := dns.Client{Timeout: 10 * time.Second}
	reply, _, err := client.Exchange(query, d.Addr)
	if err == nil && reply.Truncated {
		client.Net = "tcp"
		reply, _, err = client.Exchange(query, d.Addr)
	}
	return reply, err
}

// Serial gives the serial of a zone that the server answers for.
func (d *Daemon) Serial(origin string) (uint32, error) {
	reply, err := d.Query(origin, dns.TypeSOA)
	if err != nil {
		return 0, err
	}
	for _, rr := range reply.Answer {
		if soa, ok := rr.(*dns.SOA); ok {
			return soa.Serial, nil
		}
	}
	return 0, fmt.Errorf("no SOA for %s: %s", origin, dns.RcodeToString[reply.Rcode])
}

// WaitForSerial waits until the server has that version of a zone.
func (d *Daemon) WaitForSerial(origin string, want uint32) {
	d.t.Helper()
	testenv.Eventually(d.t, fmt.Sprintf("%s to serve %s at serial %d", d.command[0], origin, want), func() error {
		serial, err := d.Serial(origin)
		if err == nil && serial != want {
			err = fmt.Errorf("it is at %d", serial)
		}
		return err
	})
}

// split gives the parts of a loopback address, and fails the test for any other.
func (d *Daemon) split(addr string) (ip string, port uint16) {
	d.t.Helper()
	parsed, err := netip.ParseAddrPort(addr)
	if err != nil || !parsed.Addr().IsLoopback() {
		d.t.Fatalf("%q is not a loopback address and port", addr)
	}
	return parsed.Addr().String(), parsed.Port()
}

// at gives an address as Knot, NSD and Unbound write it.
func (d *Daemon) at(addr string) string {
	d.t.Helper()
	ip, port := d.split(addr)
	return fmt.Sprintf("%s@%d", ip, port)
}

// configText collects the lines of a configuration file.
type configText struct{ strings.Builder }

func (c *configText) line(text string) { c.WriteString(text + "\n") }
