//go:build unix

package atomicfile

import (
	"os"
	"path/filepath"
	"syscall"
)

// Inherit gives what root has just made the owner of its folder. Otherwise one
// command under sudo would lock a service out of its own state.
func Inherit(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	folder, err := os.Stat(filepath.Dir(path))
	if err != nil {
		return err
	}
	owner, ok := folder.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 {
		return nil
	}
	return os.Lchown(path, int(owner.Uid), int(owner.Gid))
}
