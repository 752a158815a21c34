package revlog

import (
	"fmt"
	"slices"

	"golang.org/x/mod/sumdb/tlog"
)

// A tile has Height levels of the tree, and so holds Width hashes, or as many entries.
const (
	Height = 8
	Width  = 1 << Height
)

// DataLevel is the level of the tiles that hold the entries themselves.
const DataLevel = -1

// TileReader gives a tile of a log with all that it holds now, or nil if there is none.
type TileReader func(level int, n int64) ([]byte, error)

// Hashes reads a tree's hashes from its tiles.
func (read TileReader) Hashes() tlog.HashReader {
	return tlog.HashReaderFunc(func(indexes []int64) ([]tlog.Hash, error) {
		hashes := make([]tlog.Hash, len(indexes))
		for i, index := range indexes {
			tile := tlog.TileForIndex(Height, index)
			data, err := read(tile.L, tile.N)
			if err != nil {
				return nil, err
			}
			if hashes[i], err = tlog.HashFromTile(tile, data, index); err != nil {
				return nil, fmt.Errorf("the log's %s: %w", tile.Path(), err)
			}
		}
		return hashes, nil
	})
}

// Edge is the unfinished tile of each level of a tree. That is enough to append to the tree and
// to give its root, so whoever holds it can check that a larger tree begins with this one.
// The zero value is the empty tree.
type Edge struct {
	size   int64
	levels [][]byte
}

// ReadEdge gives the edge of a log's first size entries.
func ReadEdge(size int64, read TileReader) (*Edge, error) {
	e := &Edge{size: size}
	for level := 0; size > 0; level, size = level+1, size/Width {
		data, err := read(level, size/Width)
		if err != nil {
			return nil, err
		}
		length := int(size%Width) * tlog.HashSize
		if len(data) < length {
			return nil, fmt.Errorf("the log's tile %d of level %d is cut short", size/Width, level)
		}
		e.levels = append(e.levels, slices.Clone(data[:length]))
	}
	return e, nil
}

// Size is the number of entries.
func (e *Edge) Size() int64 { return e.size }

// Clone gives an edge that grows on its own.
func (e *Edge) Clone() *Edge {
	clone := &Edge{size: e.size}
	for _, data := range e.levels {
		clone.levels = append(clone.levels, slices.Clone(data))
	}
	return clone
}

// Append adds an entry's line. It calls full, unless that is nil, with each tile of hashes that is now complete.
func (e *Edge) Append(line []byte, full func(level int, n int64, data []byte) error) error {
	hash, n := tlog.RecordHash(line), e.size/Width
	e.size++
	for level := 0; ; level, n = level+1, n/Width {
		if level == len(e.levels) {
			e.levels = append(e.levels, nil)
		}
		data := append(e.levels[level], hash[:]...)
		if e.levels[level] = data; len(data) < Width*tlog.HashSize {
			return nil
		}
		if full != nil {
			if err := full(level, n, data); err != nil {
				return err
			}
		}
		var err error
		if hash, err = rootOfTile(data); err != nil {
			return err
		}
		e.levels[level] = data[:0]
	}
}

// rootOfTile joins a full tile's halves, since its own root belongs to the tile above.
func rootOfTile(data []byte) (tlog.Hash, error) {
	tile := tlog.Tile{H: Height, W: Width}
	left, err := tlog.HashFromTile(tile, data, tlog.StoredHashIndex(Height-1, 0))
	if err != nil {
		return left, err
	}
	right, err := tlog.HashFromTile(tile, data, tlog.StoredHashIndex(Height-1, 1))
	return tlog.NodeHash(left, right), err
}

// Unfinished calls visit with each tile of the edge that holds a hash.
func (e *Edge) Unfinished(visit func(level int, n int64, data []byte) error) error {
	for level, data := range e.levels {
		if len(data) > 0 {
			if err := visit(level, e.size>>(Height*(level+1)), data); err != nil {
				return err
			}
		}
	}
	return nil
}

// Tree gives the size and the root.
func (e *Edge) Tree() (tlog.Tree, error) {
	root, err := tlog.TreeHash(e.size, TileReader(func(level int, _ int64) ([]byte, error) { return e.levels[level], nil }).Hashes())
	return tlog.Tree{N: e.size, Hash: root}, err
}
