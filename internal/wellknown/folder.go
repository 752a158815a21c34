package wellknown

import (
	"bytes"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/atomicfile"
)

// listFile names the files that keyzone wrote. It lies beside them, so that it is right after a restore too.
const listFile = ".keyzone"

// folder is the place of one domain's files.
type folder string

func (f folder) path(name string) string { return filepath.Join(string(f), name) }

func (f folder) listed() ([]string, error) {
	text, err := os.ReadFile(f.path(listFile))
	if errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return slices.DeleteFunc(strings.Fields(string(text)), func(name string) bool { return name[0] == '.' || name != filepath.Base(name) }), err
}

// prune removes the files of keyzone's that are not wanted as they are. ended names selectors that go even if they are not listed.
func (f folder) prune(wanted map[string][]byte, ended []string) error {
	listed, err := f.listed()
	removed := false
	for _, name := range slices.Concat(listed, ended) {
		held, readErr := os.ReadFile(f.path(name))
		if body, ok := wanted[name]; ok && bytes.Equal(held, body) || errors.Is(readErr, fs.ErrNotExist) {
			continue
		}
		err, removed = errors.Join(err, os.Remove(f.path(name))), true
	}
	if removed {
		err = errors.Join(err, atomicfile.SyncDir(string(f)))
	}
	return err
}

// fill writes the wanted files. It lists them first, so that no crash leaves one that would never be removed.
func (f folder) fill(wanted map[string][]byte) error {
	if len(wanted) == 0 {
		if err := os.Remove(f.path(listFile)); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
	names := slices.Sorted(maps.Keys(wanted))
	err := makeReadableDir(string(f))
	if err == nil {
		err = f.put(listFile, []byte(strings.Join(names, "\n")+"\n"))
	}
	for i := 0; err == nil && i < len(names); i++ {
		err = f.put(names[i], wanted[names[i]])
	}
	return err
}

func (f folder) put(name string, body []byte) error {
	if held, err := os.ReadFile(f.path(name)); err == nil && bytes.Equal(held, body) {
		return nil
	}
	return atomicfile.Write(f.path(name), 0o644, body)
}

// makeReadableDir lets a web server into the folders that it makes, whatever the umask.
func makeReadableDir(path string) error {
	if _, err := os.Stat(path); !errors.Is(err, fs.ErrNotExist) || path == filepath.Dir(path) {
		return err
	}
	if err := makeReadableDir(filepath.Dir(path)); err != nil {
		return err
	}
	if err := atomicfile.MakeDir(path); err != nil {
		return err
	}
	return os.Chmod(path, 0o755)
}
