package keyfolder

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/keyzone/keyzone/internal/atomicfile"
)

// unchanged, as a user or a group, leaves a file's as it is.
const unchanged = -1

// access is who may read a folder's keys. The folders stay keyzone's own, so that a signer cannot redirect a later write.
type access struct {
	uid, gid int
	mode     fs.FileMode
}

func (f Folder) access() (a access, err error) {
	a = access{unchanged, unchanged, cmp.Or(f.Mode, 0o600)}
	if f.Owner != "" {
		if a.uid, err = strconv.Atoi(f.Owner); err != nil {
			found, err := user.Lookup(f.Owner)
			if err != nil {
				return a, fmt.Errorf("the owner %q is not a user on this machine", f.Owner)
			}
			a.uid, _ = strconv.Atoi(found.Uid)
		}
	}
	if f.Group != "" {
		if a.gid, err = strconv.Atoi(f.Group); err != nil {
			found, err := user.LookupGroup(f.Group)
			if err != nil {
				return a, fmt.Errorf("there is no group %q on this machine", f.Group)
			}
			a.gid, _ = strconv.Atoi(found.Gid)
		}
		a.mode = cmp.Or(f.Mode, 0o640)
	}
	return a, nil
}

func (a access) groupReads() bool { return a.mode&0o040 != 0 }
func (a access) shared() bool     { return a.groupReads() || a.uid != unchanged }

func (a access) writeFile(path string, content []byte) error {
	return atomicfile.WriteWith(path, content, a.setFile)
}

func (a access) setFile(path string) error {
	return cmp.Or(atomicfile.Inherit(path), chown(path, a.uid, a.gid), os.Chmod(path, a.mode))
}

// setFolder gives a folder that keyzone has made the least that lets the signer reach its files.
func (a access) setFolder(path string) error {
	return cmp.Or(atomicfile.Inherit(path), a.openFolder(path, 0o700))
}

func (a access) openFolder(path string, mode fs.FileMode) error {
	if a.groupReads() {
		mode |= 0o050
	}
	if a.uid != unchanged {
		mode |= 0o011
	}
	return cmp.Or(chown(path, unchanged, a.gid), os.Chmod(path, mode))
}

func chown(path string, uid, gid int) error {
	if uid == unchanged && gid == unchanged {
		return nil
	}
	switch err := os.Lchown(path, uid, gid); {
	case errors.Is(err, fs.ErrPermission) && uid != unchanged && uid != os.Geteuid():
		return fmt.Errorf("only root can give a file to another `owner`; use `group` in its place: %w", err)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("the user that runs keyzone must be a member of the `group`, and be restarted after joining it: %w", err)
	default:
		return err
	}
}

// prepare makes the folder, and lets the signer through to it. Of the folders above, it alters only keyzone's own.
func (f Folder) prepare() (access, error) {
	a, err := f.access()
	if err != nil || !a.shared() {
		return a, cmp.Or(err, atomicfile.MakeDir(f.Dir))
	}
	var own []string
	for above := range parents(f.Dir) {
		inState := f.state != "" && strings.HasPrefix(above+string(filepath.Separator), f.state+string(filepath.Separator))
		if _, err := os.Stat(above); inState || errors.Is(err, fs.ErrNotExist) {
			own = append(own, above)
		}
	}
	if err := atomicfile.MakeDir(f.Dir); err != nil {
		return a, err
	}
	for _, path := range append(own, f.Dir) {
		info, err := os.Stat(path)
		switch {
		case err != nil || info.Mode()&0o001 != 0:
		case path == f.Dir:
			err = a.openFolder(path, info.Mode())
		default: // this lists nothing, and all else in the state's folder is for its owner alone
			err = os.Chmod(path, info.Mode()|0o011)
		}
		if err != nil {
			return a, err
		}
	}
	return a, nil
}

func parents(path string) func(func(string) bool) {
	return func(yield func(string) bool) {
		for ; path != filepath.Dir(path) && yield(filepath.Dir(path)); path = filepath.Dir(path) {
		}
	}
}

// Unreachable says which folder above keeps out the user or group that the keys are for. It gives nil if none does.
func (f Folder) Unreachable() error {
	if a, err := f.access(); err == nil && a.shared() {
		for above := range parents(f.Dir) {
			if info, err := os.Stat(above); err == nil && info.Mode()&0o011 == 0 {
				return fmt.Errorf("only its owner can enter %s, so the signer may not reach its key; run `chmod go+x` on that folder", above)
			}
		}
	}
	return nil
}
