package rawconn

import (
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"syscall"
	"unsafe"
)

// largest bounds one call, during which the runtime cannot stop the goroutine.
const largest = 64 << 10

type conn struct {
	*net.TCPConn
	raw              syscall.RawConn
	reading, writing transfer
}

// transfer is the call under way in one direction. It is kept in the connection, so that a call allocates nothing.
type transfer struct {
	mu    sync.Mutex
	rest  []byte
	errno syscall.Errno
	step  func(fd uintptr) (done bool)
}

func wrap(plain net.Conn) net.Conn {
	tcp, ok := plain.(*net.TCPConn)
	if !ok {
		return plain
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return plain
	}
	c := &conn{TCPConn: tcp, raw: raw}
	c.reading.step, c.writing.step = c.reading.read, c.writing.write
	return c
}

func (c *conn) Read(buffer []byte) (int, error) {
	if len(buffer) == 0 {
		return c.TCPConn.Read(buffer)
	}
	count, err := c.run("read", &c.reading, c.raw.Read, buffer)
	if count == 0 && err == nil {
		return 0, io.EOF
	}
	return count, err
}

func (c *conn) Write(buffer []byte) (int, error) {
	return c.run("write", &c.writing, c.raw.Write, buffer)
}

// run gives the errors that package net would, since net/http tells a peer's leaving from a fault by their form.
func (c *conn) run(op string, t *transfer, whenReady func(func(uintptr) bool) error, buffer []byte) (int, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.rest, t.errno = buffer, 0
	err := whenReady(t.step)
	count := len(buffer) - len(t.rest)
	switch t.rest = nil; {
	case err != nil:
		err = errors.Unwrap(err) // a deadline, or Close
	case t.errno != 0:
		err = os.NewSyscallError(op, t.errno)
	default:
		return count, nil
	}
	return count, &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: err}
}

func (t *transfer) read(fd uintptr) (done bool) {
	t.call(syscall.SYS_READ, fd)
	return t.errno != syscall.EAGAIN
}

func (t *transfer) write(fd uintptr) (done bool) {
	for t.errno = 0; len(t.rest) > 0 && t.errno == 0; {
		t.call(syscall.SYS_WRITE, fd)
	}
	return t.errno != syscall.EAGAIN
}

func (t *transfer) call(trap, fd uintptr) {
	var count uintptr
	for t.errno = syscall.EINTR; t.errno == syscall.EINTR; {
		count, _, t.errno = syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(&t.rest[0])), uintptr(min(len(t.rest), largest)))
	}
	if t.errno == 0 {
		t.rest = t.rest[count:]
	}
}
