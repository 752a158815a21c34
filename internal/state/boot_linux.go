package state

import (
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

// sinceBoot reads a clock that cannot be set, and that every process of one boot shares.
func sinceBoot() (boot string, uptime time.Duration, ok bool) {
	var now unix.Timespec
	err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now)
	return bootID(), time.Duration(now.Nano()), err == nil && bootID() != ""
}
