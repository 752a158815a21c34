package registry

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/revlog"
)

// saved is the first line of a follower's file. The fingerprints follow it.
type saved struct {
	Checkpoint string               `json:"checkpoint"`
	Edge       map[int][]byte       `json:"edge"`
	Keyless    map[string]time.Time `json:"keyless"`
	Keys       int                  `json:"keys"`
	Sum        uint32               `json:"sum"`
}

// startSum begins the checksum with what the first line says. The fingerprints are added to it.
func (head saved) startSum() hash.Hash32 {
	sum := crc32.NewIEEE()
	_, _ = io.WriteString(sum, head.Checkpoint) // a hash takes all
	for _, name := range slices.Sorted(maps.Keys(head.Keyless)) {
		_, _ = fmt.Fprintln(sum, name, head.Keyless[name].UnixNano())
	}
	return sum
}

func (f *Follower) path() string {
	return filepath.Join(f.config.Dir, fmt.Sprintf("revocations-%08x", f.key.KeyHash()))
}

func (f *Follower) save(known *knowledge) error {
	if f.config.Dir == "" {
		return nil
	}
	writeKeys := func(w io.Writer) error {
		out := bufio.NewWriterSize(w, 1<<16) // it keeps its first error for Flush
		for _, part := range []sortedKeys{known.revoked.settled, known.revoked.latest} {
			for i := range part {
				_, _ = out.Write(part[i][:])
			}
		}
		return out.Flush()
	}
	head := saved{Checkpoint: string(known.signed), Edge: map[int][]byte{}, Keyless: known.keyless, Keys: len(known.revoked.settled) + len(known.revoked.latest)}
	sum := head.startSum()
	if err := errors.Join(writeKeys(sum), known.edge.Unfinished(func(level int, _ int64, data []byte) error {
		head.Edge[level] = data
		return nil
	})); err != nil {
		return err
	}
	head.Sum = sum.Sum32()
	return atomicfile.Replace(f.path(), 0o600, func(w io.Writer) error { return errors.Join(json.NewEncoder(w).Encode(head), writeKeys(w)) })
}

func (f *Follower) load() (*knowledge, error) {
	known := &knowledge{edge: &revlog.Edge{}, keyless: map[string]time.Time{}}
	if f.config.Dir == "" {
		return known, nil
	}
	if err := atomicfile.MakeDir(f.config.Dir); err != nil {
		return nil, err
	}
	file, err := os.Open(f.path())
	if errors.Is(err, fs.ErrNotExist) {
		return known, nil
	} else if err != nil {
		return nil, err
	}
	defer file.Close()
	if err := f.decode(bufio.NewReaderSize(file, 1<<16), known); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w; remove it to read the log of %s anew", f.path(), err, f.key.Name())
	}
	return known, nil
}

func (f *Follower) decode(in *bufio.Reader, known *knowledge) error {
	var head saved
	line, err := in.ReadBytes('\n')
	if err != nil || json.Unmarshal(line, &head) != nil || head.Keys < 0 || head.Keys > 2*maxEntries {
		return errors.New("its first line does not parse")
	}
	known.signed = []byte(head.Checkpoint)
	if known.Checkpoint, err = revlog.OpenCheckpoint(known.signed, f.key); err != nil {
		return err
	}
	if known.edge, err = revlog.ReadEdge(known.N, func(level int, _ int64) ([]byte, error) { return head.Edge[level], nil }); err != nil {
		return err
	}
	// The count is not checked yet, so the signed size bounds the memory that is set aside.
	keys, sum := make([]revlog.Fingerprint, 0, min(int64(head.Keys), 2*known.N)), head.startSum()
	summed := io.TeeReader(in, sum)
	for i := range head.Keys {
		keys = append(keys, revlog.Fingerprint{})
		if _, err := io.ReadFull(summed, keys[i][:]); err != nil {
			return errors.New("it is cut short")
		}
	}
	if tree, err := known.edge.Tree(); err != nil || tree != known.Tree || sum.Sum32() != head.Sum {
		return errors.New("its hashes do not match")
	}
	known.revoked.settled = sortKeys(keys)
	maps.Copy(known.keyless, head.Keyless)
	return nil
}
