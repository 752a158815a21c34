package httpproof

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/records"
)

// KeySource gives the key to sign with now. It is asked for every request, concurrently.
type KeySource interface {
	Current() (Key, error)
}

// Folder follows the key that keyzone delivers to dir, in a file or in a PKCS#11
// token. It looks for a new one before every request. If the folder is emptied
// or cannot be read, it logs a warning and goes on with the last key: whether
// that still counts is for DNS to say. A folder that `keyzone renew` has emptied is
// the exception: that signer has learnt that its key has ended, and stops.
func Folder(dir string) KeySource { return &folder{dir: dir} }

type folder struct {
	dir string

	mu     sync.Mutex
	info   []byte // key.json, as it was just before key was read
	key    Key
	warned bool
}

func (f *folder) Current() (Key, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := f.refresh()
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Join(f.dir, keyfolder.SignerFolder)); err == nil {
			f.info, f.key = nil, Key{}
		}
	}
	if err != nil && f.info == nil {
		return Key{}, fmt.Errorf("no key has been delivered to %s: %w", f.dir, err)
	}
	if err != nil && !f.warned {
		slog.Warn("the delivered key cannot be read; signing with the last one", "record", f.key.Record, "error", err)
	}
	f.warned = err != nil
	return f.key, nil
}

// refresh compares content, since two deliveries can share a size and a time.
func (f *folder) refresh() error {
	info, err := os.ReadFile(filepath.Join(f.dir, keyfolder.InfoFile))
	if err != nil || f.info != nil && bytes.Equal(info, f.info) {
		return err
	}
	delivered, err := keyfolder.Read(f.dir)
	if err != nil {
		return err
	}
	key := Key{Record: delivered.SignsAs(), Value: delivered.Value, Agent: delivered.Agent, Secret: delivered.RKDF.Master}
	if delivered.Algorithm == records.KDFHMACSHA256 {
		key.Secret = delivered.Private
	} else if key.Signer, err = delivered.Signer(); err != nil {
		return err
	}
	f.info, f.key = info, key
	return nil
}
