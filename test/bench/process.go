//go:build linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sys/unix"

	"github.com/keyzone/keyzone/internal/testenv"
)

// finished is a command that has run to its end.
type finished struct {
	seconds float64
	output  string
}

func (b *bench) command(args ...string) *exec.Cmd {
	cmd := exec.CommandContext(b.ctx, locate(args[0]), args[1:]...)
	cmd.Dir = b.dir
	return cmd
}

func (b *bench) exec(stdin string, args ...string) finished {
	if b.err != nil {
		return finished{}
	}
	var output bytes.Buffer
	cmd := b.command(args...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = strings.NewReader(stdin), &output, &output
	start := time.Now()
	if err := cmd.Run(); err != nil {
		b.check(fmt.Errorf("%s: %w\n%.2000s", strings.Join(args, " "), err, &output))
	}
	return finished{time.Since(start).Seconds(), output.String()}
}

// timed gives a measurement of a command's wall time, in seconds.
func (b *bench) timed(args ...string) func(int) float64 {
	return func(int) float64 { return b.exec("", args...).seconds }
}

// daemon is a process that runs beside the measurements.
type daemon struct {
	*exec.Cmd
	address string
	log     bytes.Buffer
	ended   chan struct{}
}

func (b *bench) start(address string, args ...string) *daemon {
	d := &daemon{Cmd: b.command(args...), address: address, ended: make(chan struct{})}
	d.Stdout, d.Stderr, d.WaitDelay = &d.log, &d.log, time.Second
	d.Cancel = func() error { return d.Process.Signal(syscall.SIGTERM) }
	if b.err == nil {
		b.check(d.Start())
	}
	go func() {
		_ = d.Wait()
		close(d.ended)
	}()
	b.daemons = append(b.daemons, d)
	return d
}

func (d *daemon) running() bool {
	select {
	case <-d.ended:
		return false
	default:
		return true
	}
}

func (d *daemon) stop() {
	if d.running() && d.Process != nil {
		_ = d.Process.Signal(syscall.SIGTERM)
	}
	<-d.ended
}

// ask gives a server's reply for a TXT record, or nil.
func (d *daemon) ask(timeout time.Duration, name string) *dns.Msg {
	query := new(dns.Msg).SetQuestion(name+".", dns.TypeTXT).SetEdns0(1232, true)
	reply, _, err := (&dns.Client{Timeout: timeout}).Exchange(query, d.address)
	if err != nil {
		return nil
	}
	return reply
}

// await asks until the server gives a signed answer with an rcode.
func (b *bench) await(d *daemon, name string, rcode int) {
	for deadline := time.Now().Add(10 * time.Minute); b.err == nil; time.Sleep(time.Millisecond) {
		if reply := d.ask(10*time.Millisecond, name); reply != nil && reply.Rcode == rcode && (len(reply.Answer) == 2 || rcode == dns.RcodeNameError && len(reply.Ns) > 2) {
			return
		}
		if !d.running() || time.Now().After(deadline) {
			d.stop()
			b.check(fmt.Errorf("%s gave no signed %s for %s:\n%s", d.Args, dns.RcodeToString[rcode], name, &d.log))
		}
	}
}

// cpuSeconds gives the processor time that the daemon has used, in the kernel too.
func (b *bench) cpuSeconds(d *daemon) float64 {
	if b.err != nil {
		return 0
	}
	var used unix.Timespec
	b.check(unix.ClockGettime(int32(^d.Process.Pid<<3|2), &used)) // the clock that clock_getcpuclockid gives
	return time.Duration(used.Nano()).Seconds()
}

// megabytes reads VmRSS or VmHWM of a running daemon; 0 once it has ended.
func (d *daemon) megabytes(field string) float64 {
	if d.Process == nil {
		return 0
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Process.Pid))
	kilobytes, _ := testenv.NumberAfter(string(status), field+":")
	return kilobytes * 1024 / 1e6
}

// locate also finds a daemon when /usr/sbin is not on the path.
func locate(program string) string {
	if _, err := os.Stat("/usr/sbin/" + program); err == nil {
		return "/usr/sbin/" + program
	}
	return program
}
