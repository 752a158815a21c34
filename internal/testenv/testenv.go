// Package testenv finds what tests need from outside the repository: programs,
// test data and free loopback ports. A test skips when something is missing,
// and fails instead when KEYZONE_NO_SKIP is set, as it is in CI.
package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// Missing skips the test, or fails it where skips are not allowed.
func Missing(t testing.TB, reason string) {
	t.Helper()
	if os.Getenv("KEYZONE_NO_SKIP") != "" {
		t.Fatal(reason)
	}
	t.Skip(reason)
}

// Long reports whether the slow tests are asked for, and the seeded ones at their full size.
func Long() bool { return os.Getenv("KEYZONE_LONG") != "" }

// OnlyLong skips a slow test unless those are asked for.
func OnlyLong(t testing.TB) {
	t.Helper()
	if !Long() {
		t.Skip("is slow; .ci/run sets KEYZONE_LONG to run it")
	}
}

// Program gives the path of an outside program.
func Program(t testing.TB, name string) string {
	t.Helper()
	for _, candidate := range []string{name, "/usr/sbin/" + name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	Missing(t, fmt.Sprintf("needs the program %s; .ci/run installs it", name))
	return ""
}

// Data gives the path of a file in the outside test data.
func Data(t testing.TB, name string) string {
	t.Helper()
	dir := os.Getenv("KEYZONE_TESTDATA")
	if dir == "" {
		Missing(t, fmt.Sprintf("needs %s; set KEYZONE_TESTDATA to its folder", name))
	}
	return filepath.Join(dir, name)
}

const firstPort, portCount = 10_000, 22_000

// nextPort starts at random, which keeps test processes apart.
var nextPort = func() *atomic.Uint32 {
	var next atomic.Uint32
	next.Store(rand.Uint32N(portCount))
	return &next
}()

// FreeAddr gives a loopback address whose port is free for both UDP and TCP. The port lies
// below those that the system hands out, so no client socket takes it before the server does.
func FreeAddr(t testing.TB) string {
	t.Helper()
	if runtime.GOOS == "linux" { // a child that is being started would keep the probe's port for a moment
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
	}
	for range 100 {
		addr := fmt.Sprint("127.0.0.1:", firstPort+nextPort.Add(1)%portCount)
		tcp, err := net.Listen("tcp", addr)
		if err != nil {
			continue
		}
		udp, err := net.ListenPacket("udp", addr)
		_ = tcp.Close()
		if err == nil {
			_ = udp.Close()
			return addr
		}
	}
	t.Fatal("no loopback port is free for both UDP and TCP")
	return ""
}

// NameserverAddr gives port 53 of a loopback address of its own, for a server that NS records
// lead to. That needs Linux, and the right to bind a low port.
func NameserverAddr(t testing.TB) string {
	t.Helper()
	n := nextHost.Add(1)
	addr := fmt.Sprintf("127.%d.%d.%d:53", 100+os.Getpid()%100, n/250, 1+n%250)
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	probe, err := net.ListenPacket("udp", addr)
	if err != nil {
		Missing(t, "needs port 53 on loopback: "+err.Error())
	}
	_ = probe.Close()
	return addr
}

var nextHost atomic.Int64

// Eventually waits until check returns nil. The limit only ends a hung test; it measures nothing.
func Eventually(t testing.TB, what string, check func() error) {
	t.Helper()
	deadline := time.Now().Add(90 * time.Second)
	for {
		err := check()
		if err == nil {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting for %s: %v", what, err)
		}
		time.Sleep(25 * time.Millisecond)
	}
}

// NumberAfter reads the figure that follows a label in what a program, or the system, has printed.
func NumberAfter(text, label string) (float64, error) {
	_, rest, _ := strings.Cut(text, label)
	if fields := strings.Fields(rest); len(fields) > 0 {
		return strconv.ParseFloat(fields[0], 64)
	}
	return 0, fmt.Errorf("the output has no %s", strings.TrimSpace(label))
}
