package authserver

import (
	"bytes"
	"fmt"

	"github.com/keyzone/keyzone/zone"
)

// Builder collects the RRsets of a zone. Any order works. It is fastest when the
// ordinary, the NSEC and the NSEC3 RRsets each come in canonical order.
// It copies what it is given, and is not safe for concurrent use.
type Builder struct {
	origin      []byte
	trees       [treeCount]treeBuilder
	packed, key []byte
}

// NewBuilder starts an empty zone.
func NewBuilder(origin zone.Name) *Builder {
	return &Builder{origin: []byte(origin)}
}

// Add adds one whole RRset, with its signatures.
func (b *Builder) Add(set zone.RRset) error {
	b.packed = set.AppendPacked(b.packed[:0])
	return b.AddPacked(b.packed)
}

// AddPacked adds one RRset in the form of [zone.RRset.AppendPacked].
func (b *Builder) AddPacked(packed []byte) error {
	tree, e, err := place(b.origin, packed, b.key[:0])
	if err != nil {
		return zoneError(zone.Name(b.origin), err)
	}
	b.key = e.key
	b.trees[tree].add(e)
	return nil
}

// Zone gives the finished zone and empties the builder. It fails if there is no
// SOA, or if an RRset was added twice.
func (b *Builder) Zone() (*Zone, error) {
	z, trees := &Zone{origin: b.origin}, b.trees
	b.trees = [treeCount]treeBuilder{}
	for i := range trees {
		var err error
		if z.trees[i], err = trees[i].finish(z); err != nil {
			return nil, zoneError(zone.Name(b.origin), err)
		}
	}
	if err := z.readApex(); err != nil {
		return nil, zoneError(zone.Name(b.origin), err)
	}
	return z, nil
}

func zoneError(origin zone.Name, err error) error {
	return fmt.Errorf("zone %s: %w", origin, err)
}

// treeBuilder fills leaves with entries that come in order, and sets the others aside.
type treeBuilder struct {
	leaves []*page
	open   []entry // the next leaf
	weight int
	memory []byte // holds the bytes of open
	late   []entry
	spare  []byte // the unused end of the block that holds the newest of late
}

func (t *treeBuilder) add(e entry) {
	if len(t.open) > 0 {
		if compareEntries(e, t.open[len(t.open)-1]) <= 0 {
			t.setAside(e)
			return
		}
		if t.weight+e.weight() > pageSize {
			t.closeLeaf()
		}
	}
	start := len(t.memory)
	t.memory = append(append(t.memory, e.key...), e.value...)
	t.open = append(t.open, entry{key: t.memory[start : start+len(e.key)], value: t.memory[start+len(e.key):]})
	t.weight += e.weight()
}

// setAside copies into blocks that grow with the zone, since a store that is
// ordered by NSEC3 hash gives nearly every ordinary RRset out of order.
func (t *treeBuilder) setAside(e entry) {
	const perEntry, largest = 64, 1 << 20
	size := len(e.key) + len(e.value)
	if len(t.spare) < size {
		t.spare = make([]byte, size+min(perEntry*len(t.late), largest))
	}
	key, value := t.spare[:len(e.key):len(e.key)], t.spare[len(e.key):size:size]
	copy(key, e.key)
	copy(value, e.value)
	t.late, t.spare = append(t.late, entry{key: key, value: value}), t.spare[size:]
}

func (t *treeBuilder) closeLeaf() {
	t.leaves = append(t.leaves, newPage(t.open))
	t.open, t.weight, t.memory = t.open[:0], 0, t.memory[:0]
}

func (t *treeBuilder) finish(z *Zone) (*page, error) {
	if len(t.open) > 0 {
		t.closeLeaf()
	}
	root := rootOf(t.leaves)
	late, err := z.sortEdits(t.late)
	if err != nil {
		return nil, err
	}
	for _, e := range late {
		if bytes.Equal(root.floor(e.key).key, e.key) {
			return nil, z.repeated(e)
		}
	}
	return root.edited(late), nil
}
