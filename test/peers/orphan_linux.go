package peers

import "syscall"

// withParent ends a server even when the test binary dies without its cleanup, as on a timeout.
func withParent() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Pdeathsig: syscall.SIGTERM}
}
