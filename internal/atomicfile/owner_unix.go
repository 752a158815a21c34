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

// Match gives a file the mode, the owner and the group of the one that it replaces.
func Match(path string, old os.FileInfo) error {
	if owner, ok := old.Sys().(*syscall.Stat_t); ok {
		if err := os.Lchown(path, int(owner.Uid), int(owner.Gid)); err != nil {
			return err
		}
	}
	return os.Chmod(path, old.Mode())
}
