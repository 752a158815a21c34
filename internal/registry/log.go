// Package registry is the state's side of a SAIP Registration Entity, and of what receivers report.
// It signs and hands out the revocation log that each change writes, answers look-ups of keys,
// and checks, stores and sums up reports. No report changes a key.
package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

// ErrOff is the error of asking a state that is no registry.
var ErrOff = errors.New("this state is no registry")

// hotTiles is how many of the last tiles of entries stay in memory. They hold all that a follower which keeps up asks for.
const hotTiles = 32

// Log hands out the state's revocation log. What followers wait for comes from memory, so no flood of reads delays it.
type Log struct {
	state   *state.State
	logger  *slog.Logger
	current atomic.Pointer[Edition]
	wake    chan struct{}
	// nextReading is closed at the end of a reading that has not begun yet.
	nextReading atomic.Pointer[chan struct{}]
}

// Edition is the log as it was last read.
type Edition struct {
	revlog.Checkpoint
	Signed []byte
	// Err says why there is no checkpoint.
	Err error

	key            revlog.Key
	hot            map[int64][]byte
	commit, layout int64
	// changed is closed once a later reading has found the log different.
	changed chan struct{}
}

// OpenLog reads the log for the first time.
func OpenLog(ctx context.Context, s *state.State, logger *slog.Logger) *Log {
	l := &Log{state: s, logger: logger, wake: make(chan struct{}, 1)}
	l.current.Store(&Edition{Err: ErrOff, layout: -1, changed: make(chan struct{})})
	l.nextReading.Store(new(make(chan struct{})))
	l.refresh(ctx)
	return l
}

// Wake has Run read the state again. Each reading gives a checkpoint with a new time.
func (l *Log) Wake() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// Run answers each Wake until ctx ends.
func (l *Log) Run(ctx context.Context) {
	const pause = 10 * time.Millisecond // strangers can cause a wake
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.wake:
			l.refresh(ctx)
			_ = l.state.Clock.Sleep(ctx, pause)
		}
	}
}

// refresh signs only what it has just read, so a server that is cut off from its state gives no fresh checkpoint.
func (l *Log) refresh(ctx context.Context) {
	defer close(*l.nextReading.Swap(new(make(chan struct{}))))
	last := l.current.Load()
	next := *last
	next.Time = l.state.Now()
	err := l.state.Read(ctx, next.read)
	if err == nil {
		next.Signed, err = next.Sign(next.key)
	}
	if next.Err = err; err != nil && !errors.Is(err, ErrOff) && ctx.Err() == nil && (last.Err == nil || errors.Is(last.Err, ErrOff)) {
		l.logger.Error("the revocation log cannot be served", "error", err)
	} else if err == nil && (last.Err != nil || last.key.Public != next.key.Public) {
		l.logger.Info("serving the revocation log", "key", next.key.Public, "entries", next.N)
	}
	differs := next.Tree != last.Tree || !next.Restarted.Equal(last.Restarted) || (err == nil) != (last.Err == nil)
	if differs {
		next.changed = make(chan struct{})
	}
	l.current.Store(&next)
	if differs {
		close(last.changed)
	}
}

func (e *Edition) read(ch *change.Change) (err error) {
	if ch.Head.Layout == e.layout && (errors.Is(e.Err, ErrOff) || e.Err == nil && ch.Head.Commit == e.commit) {
		return e.Err
	}
	if ch.Head.Layout != e.layout || e.Err != nil {
		e.layout = -1
		if e.key, err = logKey(ch); err == nil || errors.Is(err, ErrOff) {
			e.layout = ch.Head.Layout
		}
		if err != nil {
			return err
		}
	}
	latest, err := readCheckpoint(ch.Tx)
	if err != nil {
		return err
	}
	if latest.Tree != e.Tree {
		hot := map[int64][]byte{}
		for n := max(latest.N/revlog.Width-hotTiles, 0); n*revlog.Width < latest.N; n++ {
			if hot[n], err = ch.Tx.LogTile(revlog.DataLevel, n); err != nil {
				return err
			}
		}
		e.hot = hot
	}
	e.Tree, e.Restarted, e.commit = latest.Tree, latest.Restarted, ch.Head.Commit
	return nil
}

func logKey(ch *change.Change) (revlog.Key, error) {
	settings, err := ch.Tx.Settings()
	if err != nil {
		return revlog.Key{}, err
	} else if settings.Registry.Name == "" {
		return revlog.Key{}, ErrOff
	}
	seed, err := ch.Unseal(change.LogSecret)
	if err != nil {
		return revlog.Key{}, fmt.Errorf("opening the log's key: %w", err)
	}
	return revlog.NewKey(settings.Registry.Name, seed)
}

// readCheckpoint leaves the time out.
func readCheckpoint(tx *store.Tx) (c revlog.Checkpoint, err error) {
	log, err := tx.Log()
	if c.Restarted = log.Restarted; err == nil {
		c.N, err = tx.LogSize()
	}
	if err == nil {
		c.Hash, err = tlog.TreeHash(c.N, revlog.TileReader(tx.LogTile).Hashes())
	}
	return c, err
}

// Current gives the latest edition.
func (l *Log) Current() *Edition { return l.current.Load() }

// Await gives the first edition whose tree is not the known one, or the latest once ctx ends.
func (l *Log) Await(ctx context.Context, known tlog.Tree) *Edition {
	for {
		e := l.Current()
		if e.Err != nil || e.Tree != known {
			return e
		}
		select {
		case <-e.changed:
		case <-ctx.Done():
			return l.Current()
		}
	}
}

// Reread returns once Current holds all that was committed before the call. Calls at the same time share one reading.
func (l *Log) Reread(ctx context.Context) error {
	// A server that has never been able to sign gains nothing by trying for each stranger.
	if e := l.Current(); e.Signed == nil && !errors.Is(e.Err, ErrOff) {
		return nil
	}
	read := *l.nextReading.Load()
	l.Wake()
	select {
	case <-read:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Name is the registry's, or empty if there is no checkpoint.
func (e *Edition) Name() string {
	if e.Err != nil {
		return ""
	}
	return e.key.Name()
}

// HotTile gives a tile if it is in memory.
func (e *Edition) HotTile(tile tlog.Tile) []byte {
	if tile.L != revlog.DataLevel || e.Err != nil {
		return nil
	}
	return cutTile(tile, e.hot[tile.N])
}

// Tile gives nil if the log does not reach that far.
func Tile(tx *store.Tx, tile tlog.Tile) ([]byte, error) {
	data, err := tx.LogTile(tile.L, tile.N)
	return cutTile(tile, data), err
}

// cutTile gives the tile as it was at the width that is asked for.
func cutTile(tile tlog.Tile, data []byte) []byte {
	length := tile.W * tlog.HashSize
	if tile.L == revlog.DataLevel {
		length = 0
		for range tile.W {
			end := bytes.IndexByte(data[length:], '\n')
			if end < 0 {
				return nil
			}
			length += end + 1
		}
	}
	if length > len(data) {
		return nil
	}
	return data[:length]
}

// Status is how the log stands.
type Status struct {
	Name string `json:"name"`
	// Key is what followers are given. ReadStatus leaves it out.
	Key     string `json:"key,omitempty"`
	Entries int64  `json:"entries"`
	// Restarted is when it was last found that the log may have lost entries, and Cause how.
	Restarted time.Time `json:"restarted,omitzero"`
	Cause     string    `json:"cause,omitempty"`
}

// ReadStatus needs no master key. It gives ErrOff if the state is no registry.
func ReadStatus(ctx context.Context, s *state.State) (status Status, err error) {
	err = s.Store().Read(ctx, func(tx *store.Tx) error {
		settings, settingsErr := tx.Settings()
		log, logErr := tx.Log()
		size, err := tx.LogSize()
		status = Status{Name: settings.Registry.Name, Entries: size, Restarted: log.Restarted, Cause: log.Cause}
		if err = errors.Join(settingsErr, logErr, err); err == nil && status.Name == "" {
			return ErrOff
		}
		return err
	})
	return status, err
}

// PublicKey gives the line with which followers check the log.
func PublicKey(ctx context.Context, s *state.State) (public string, err error) {
	err = s.Read(ctx, func(ch *change.Change) error {
		key, err := logKey(ch)
		public = key.Public
		return err
	})
	return public, err
}
