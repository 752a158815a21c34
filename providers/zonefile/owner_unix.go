//go:build unix

package zonefile

import (
	"io/fs"
	"os"
	"syscall"
)

// keepOwner gives a new file the owner of the old one, and reports whether it could.
func keepOwner(file *os.File, old fs.FileInfo) bool {
	stat, ok := old.Sys().(*syscall.Stat_t)
	return ok && file.Chown(int(stat.Uid), int(stat.Gid)) == nil
}
