package registry

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"golang.org/x/mod/sumdb/tlog"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof/internal/check"
)

const (
	tilesAtOnce = 8
	// maxEntries keeps a registry from taking all of a follower's memory. Each costs 16 bytes.
	maxEntries = 16 << 20
)

var errMismatch = errors.New("the entries that were served do not give the checkpoint's root")

// advance takes in a checkpoint. After a fork it goes on with the later branch, since that may hold the next revocation.
func (f *Follower) advance(ctx context.Context, signed []byte) error {
	checkpoint, err := revlog.OpenCheckpoint(signed, f.key)
	if err != nil {
		return err
	}
	known := f.known.Load()
	next := &knowledge{checkpoint, signed, known.edge, known.revoked, known.keyless}
	later := !checkpoint.Time.Before(known.Time) || checkpoint.Restarted.After(known.Restarted)
	var alarm error
	switch {
	case checkpoint.Tree == known.Tree:
		f.known.Store(next)
		return nil
	case checkpoint.N > known.N || known.signed == nil:
		if _, err = f.extend(ctx, next); !errors.Is(err, errMismatch) || known.N == 0 {
			return err
		}
		if !f.provesFork(ctx, known.Tree, checkpoint) {
			f.noteConflict(known) // a web cache may hold the tiles of a lost branch
			return err
		}
		fallthrough
	case checkpoint.N == known.N:
		alarm = fmt.Errorf("it has forked: its first %d entries are not the ones that it had", known.N)
	case later:
		alarm = fmt.Errorf("it has shrunk from %d entries to %d", known.N, checkpoint.N)
	default:
		return fmt.Errorf("it has shrunk from %d entries to %d in an older checkpoint, which a cache may have kept or someone replays", known.N, checkpoint.N)
	}
	f.raise(alarm, known, next)
	if f.noteConflict(known); !later {
		return alarm
	}
	next.edge = &revlog.Edge{}
	added, err := f.extend(ctx, next)
	if err == nil {
		f.tellLost(known.revoked.without(added))
	}
	return err
}

// extend reads the entries that next lacks, and shares it if they lead from its edge to its root. That is
// the consistency proof: the known tree is a prefix of the new one. It gives the keys that it read.
func (f *Follower) extend(ctx context.Context, next *knowledge) (added sortedKeys, _ error) {
	if next.N > maxEntries {
		return nil, fmt.Errorf("it has %d entries, and a follower takes %d", next.N, maxEntries)
	}
	edge, keyless := next.edge.Clone(), maps.Clone(next.keyless)
	keys := make([]revlog.Fingerprint, 0, next.N-edge.Size())
	if err := f.eachLine(ctx, next.Checkpoint, edge.Size(), func(line []byte) error {
		if key, ok := revlog.KeyIn(line); ok {
			keys = append(keys, key)
		} else if entry, err := revlog.ParseEntry(line); err == nil { // a later registry may write other kinds
			f.noteKeyless(keyless, entry)
		}
		return edge.Append(line, nil)
	}); err != nil {
		return nil, err
	}
	if tree, err := edge.Tree(); err != nil || tree != next.Tree {
		return nil, errMismatch
	}
	added = sortKeys(keys)
	next.edge, next.revoked, next.keyless = edge, next.revoked.with(added), keyless
	f.known.Store(next)
	if err := f.save(next); err != nil {
		f.config.Logger.Warn("the revocations cannot be kept for the next start", "registry", f.key.Name(), "error", err)
	}
	return added, nil
}

func (f *Follower) noteKeyless(keyless map[string]time.Time, entry revlog.Entry) {
	switch {
	case entry.Kind == revlog.Reinstated:
		delete(keyless, entry.Record)
	case entry.Kind == revlog.Keyless && f.config.Now().Sub(entry.At) < revlog.KeylessFor && f.covers(entry.Record):
		keyless[entry.Record] = entry.At
	}
}

// eachLine visits the entries from one position to the checkpoint's end. They are not verified yet.
func (f *Follower) eachLine(ctx context.Context, of revlog.Checkpoint, from int64, visit func(line []byte) error) error {
	var buffers [tilesAtOnce]bytes.Buffer
	for from < of.N {
		var tiles []tlog.Tile
		for n := from / revlog.Width; n*revlog.Width < of.N && len(tiles) < tilesAtOnce; n++ {
			tiles = append(tiles, tlog.Tile{H: revlog.Height, L: revlog.DataLevel, N: n, W: int(min(of.N-n*revlog.Width, revlog.Width))})
		}
		var group errgroup.Group
		for i, tile := range tiles {
			group.Go(func() error {
				_, err := f.tile(ctx, of, tile, &buffers[i])
				return err
			})
		}
		if err := group.Wait(); err != nil {
			return err
		}
		for i, tile := range tiles {
			data, position := buffers[i].Bytes(), tile.N*revlog.Width
			if bytes.Count(data, []byte("\n")) != tile.W || data[len(data)-1] != '\n' {
				return fmt.Errorf("%s does not hold %d lines", tile.Path(), tile.W)
			}
			for line := range bytes.Lines(data) {
				if position++; position <= from {
					continue
				}
				if err := visit(line); err != nil {
					return err
				}
			}
			from = position
		}
	}
	return nil
}

// provesFork tells a fork, which the registry has signed, from a tile that was damaged on the way.
func (f *Follower) provesFork(ctx context.Context, known tlog.Tree, checkpoint revlog.Checkpoint) bool {
	hashes := tlog.TileHashReader(checkpoint.Tree, hashTiles{ctx, f, checkpoint})
	consistency, err := tlog.ProveTree(checkpoint.N, known.N, hashes)
	return err == nil && tlog.CheckTree(consistency, checkpoint.N, checkpoint.Hash, known.N, known.Hash) != nil
}

// hashTiles is a tlog.TileReader.
type hashTiles struct {
	ctx      context.Context
	follower *Follower
	of       revlog.Checkpoint
}

func (hashTiles) Height() int                     { return revlog.Height }
func (hashTiles) SaveTiles([]tlog.Tile, [][]byte) {}

func (h hashTiles) ReadTiles(tiles []tlog.Tile) (data [][]byte, err error) {
	data = make([][]byte, len(tiles))
	for i := 0; err == nil && i < len(tiles); i++ {
		data[i], err = h.follower.tile(h.ctx, h.of, tiles[i], nil)
	}
	return data, err
}

// raise logs both signed checkpoints, which are the evidence.
func (f *Follower) raise(alarm error, known, next *knowledge) {
	if next.Restarted.After(known.Restarted) {
		alarm = fmt.Errorf("%w; the registry says that it was restored or went back in time at %s", alarm, check.Moment(next.Restarted))
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.alarm == nil || f.alarm.Error() != alarm.Error() {
		f.config.Logger.Error("alarm: the revocation log contradicts itself; the keys that it has revoked stay so", "registry", f.key.Name(), "error", alarm,
			"before", string(known.signed), "after", string(next.signed))
	}
	f.alarm = alarm
}

// noteConflict has the registry shown its own earlier checkpoint, since it may not know that it has lost entries.
func (f *Follower) noteConflict(known *knowledge) {
	if f.untold == nil && f.told != known.Tree {
		f.told, f.untold = known.Tree, known.signed
	}
}

// tellConflict waits only a moment, so that it holds up no revocation. The next reading tries again.
func (f *Follower) tellConflict(ctx context.Context) {
	if f.untold == nil {
		return
	}
	_, err := f.send(ctx, call{path: revlog.ConflictPath, body: f.untold, mediaType: "text/plain", limit: revlog.MaxNote, timeout: time.Second / 2})
	if refusal, refused := errors.AsType[*Refusal](err); err == nil || refused && !refusal.Temporary() {
		f.untold = nil
	}
}

// tellLost names the keys that the registry's operator has to revoke again.
func (f *Follower) tellLost(lost []revlog.Fingerprint) {
	const listed = 100
	if len(lost) > 0 {
		f.config.Logger.Error("the revocation log has lost these keys; its operator should run `keyzone revoke --key` with each", "registry", f.key.Name(),
			"count", len(lost), "fingerprints", fmt.Sprintf("%x", lost[:min(len(lost), listed)]))
	}
}
