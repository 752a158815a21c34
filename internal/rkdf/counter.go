package rkdf

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/gofrs/flock"

	"github.com/keyzone/keyzone/internal/atomicfile"
)

// Counters keeps sequences in a folder, one file for each. Processes may share it. It is safe for concurrent use.
type Counters struct {
	dir string

	mu    sync.Mutex
	turns map[string]chan struct{}
}

// OpenCounters makes the folder, and checks that it can be written.
func OpenCounters(dir string) (*Counters, error) {
	if err := atomicfile.MakeDir(dir); err != nil {
		return nil, err
	}
	probe, err := os.CreateTemp(dir, ".probe-")
	if err != nil {
		return nil, fmt.Errorf("the sequences cannot be kept in %s: %w", dir, err)
	}
	return &Counters{dir: dir, turns: map[string]chan struct{}{}}, errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// Advance calls use with a secret's next sequence at one peer, and stores what it returns if that is higher.
// Nobody else has that sequence meanwhile. The new one is on the disk before Advance returns, since neither end can recover a lost one.
func (c *Counters) Advance(ctx context.Context, master []byte, peer string, use func(next uint64) uint64) error {
	path := filepath.Join(c.dir, "sequence-"+SequenceName(master, peer))
	turn := c.turnAt(path)
	select {
	case turn <- struct{}{}:
		defer func() { <-turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	lock := flock.New(path + ".lock")
	defer lock.Close()
	if _, err := lock.TryLockContext(ctx, 2*time.Millisecond); err != nil {
		return err
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, 64))
	var next uint64
	if err == nil && len(text) > 0 {
		next, err = strconv.ParseUint(string(bytes.TrimSpace(text)), 10, 64)
	}
	if err != nil {
		return fmt.Errorf("%s holds no sequence: %w", path, err)
	}
	after := use(next)
	if after <= next {
		return nil
	}
	// It has one width and lies in one sector, so a crash leaves the old number or the new.
	_, err = file.WriteAt(fmt.Appendf(nil, "%020d\n", after), 0)
	if err = errors.Join(err, file.Sync()); err == nil && len(text) == 0 {
		err = atomicfile.SyncDir(c.dir)
	}
	return err
}

// SequenceName tells one secret's sequence at one peer from all others, also from that of a secret which copies its tag.
func SequenceName(master []byte, peer string) string {
	return fmt.Sprintf("%s-%.8x", TagOf(master), sha256.Sum256(slices.Concat(master, []byte(peer))))
}

func (c *Counters) turnAt(path string) chan struct{} {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.turns[path] == nil {
		c.turns[path] = make(chan struct{}, 1)
	}
	return c.turns[path]
}
