// Package atomicfile writes files so that a reader, or a crash, finds either the
// old content or the whole of the new.
package atomicfile

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// Replace gives path the content that write makes, with the given mode.
func Replace(path string, mode fs.FileMode, write func(io.Writer) error) error {
	return replace(path, func(draft *os.File) error { return errors.Join(write(draft), draft.Chmod(mode)) })
}

// WriteWith is Write for a file whose owner and mode prepare sets, before a reader can find it.
func WriteWith(path string, content []byte, prepare func(draft string) error) error {
	return replace(path, func(draft *os.File) error {
		_, err := draft.Write(content)
		return errors.Join(err, prepare(draft.Name()))
	})
}

func replace(path string, fill func(*os.File) error) error {
	draft, err := newDraft(path)
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := errors.Join(fill(draft), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

// Write is Replace for content that is at hand.
func Write(path string, mode fs.FileMode, content []byte) error {
	return Replace(path, mode, func(w io.Writer) error {
		_, err := w.Write(content)
		return err
	})
}

// Create has build fill an empty file of mode 0600, and then gives it the name
// path. If path exists by then, that file stays, and there is no error.
func Create(path string, build func(draft string) error) error {
	draft, err := newDraft(path)
	if err != nil {
		return err
	}
	defer os.Remove(draft.Name())
	if err := errors.Join(Inherit(draft.Name()), build(draft.Name()), draft.Sync(), draft.Close()); err != nil {
		return err
	}
	if err := os.Link(draft.Name(), path); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return SyncDir(filepath.Dir(path))
}

func newDraft(path string) (*os.File, error) {
	return os.CreateTemp(filepath.Dir(path), ".draft-*")
}

// SyncDir makes the names in a folder durable.
func SyncDir(path string) error {
	if runtime.GOOS == "windows" {
		return nil // it cannot sync a folder, and journals its names
	}
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

// MakeDir makes a private folder and those above it, each as Inherit says.
func MakeDir(path string) error {
	if info, err := os.Stat(path); err == nil && info.IsDir() || path == filepath.Dir(path) {
		return nil
	}
	if err := MakeDir(filepath.Dir(path)); err != nil {
		return err
	}
	if err := os.MkdirAll(path, 0o700); err != nil { // another process may be making it too
		return err
	}
	return Inherit(path)
}
