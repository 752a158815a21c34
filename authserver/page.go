package authserver

import (
	"bytes"
	"encoding/binary"
)

const (
	// pageSize trades the bytes that a change copies against the overhead of a page.
	pageSize = 4096
	// childWeight keeps inner pages narrow, since each change rewrites one per level.
	childWeight = 32

	slotSize  = 8
	startBits = 16
)

// page is a node of an immutable B+ tree. A change copies the pages on its path
// and shares the rest, so readers need no lock and a version is one pointer.
// No page is empty; nil is the empty tree.
//
// A search in a large zone is bound by cache misses, so it reads the slots and
// rarely an entry. A slot holds the six bytes of a key that follow the prefix
// which all the page's keys share, and then where its entry starts.
type page struct {
	slots    []byte
	entries  []byte  // each: key length, key, value; in one allocation with slots
	children []*page // nil in a leaf; key i is the first key below child i
	shared   int     // the size of the common prefix
}

// entry is one item of a page. As an edit, an entry with no value deletes its key.
type entry struct {
	key, value []byte
	child      *page
}

func compareEntries(a, b entry) int { return bytes.Compare(a.key, b.key) }

func (e entry) weight() int {
	if e.child != nil {
		return slotSize + 2 + len(e.key) + childWeight
	}
	return slotSize + 2 + len(e.key) + len(e.value)
}

// newPage copies a sorted list, in which all but a lone entry weigh at most pageSize together.
func newPage(list []entry) *page {
	size := 0
	for _, e := range list {
		size += slotSize + 2 + len(e.key) + len(e.value)
	}
	memory, slots := make([]byte, size), slotSize*len(list)
	p := &page{slots: memory[:0:slots], entries: memory[slots:slots]}
	first, last := list[0].key, list[len(list)-1].key
	for p.shared < min(len(first), len(last)) && first[p.shared] == last[p.shared] {
		p.shared++
	}
	if list[0].child != nil {
		p.children = make([]*page, 0, len(list))
	}
	for _, e := range list {
		p.slots = binary.LittleEndian.AppendUint64(p.slots, head(e.key[p.shared:])<<startBits|uint64(len(p.entries)))
		p.entries = append(append(be.AppendUint16(p.entries, uint16(len(e.key))), e.key...), e.value...)
		if e.child != nil {
			p.children = append(p.children, e.child)
		}
	}
	return p
}

// head gives the first six bytes of b as a number that sorts as they do.
func head(b []byte) uint64 {
	var padded [8]byte
	copy(padded[:], b)
	return be.Uint64(padded[:]) >> startBits
}

func (p *page) len() int  { return len(p.slots) / slotSize }
func (p *page) size() int { return len(p.slots) + len(p.entries) + len(p.children)*childWeight }

func (p *page) slot(i int) uint64 { return binary.LittleEndian.Uint64(p.slots[slotSize*i:]) }
func (p *page) start(i int) int   { return int(uint16(p.slot(i))) }

func (p *page) key(i int) []byte {
	rest := p.entries[p.start(i):]
	return rest[2 : 2+be.Uint16(rest)]
}

func (p *page) entry(i int) entry {
	key := p.key(i)
	if p.children != nil {
		return entry{key: key, child: p.children[i]}
	}
	end := len(p.entries)
	if i+1 < p.len() {
		end = p.start(i + 1)
	}
	return entry{key: key, value: p.entries[p.start(i)+2+len(key) : end]}
}

func (p *page) appendEntries(list []entry) []entry {
	for i := range p.len() {
		list = append(list, p.entry(i))
	}
	return list
}

// rank counts the page's keys that are at most key.
func (p *page) rank(key []byte) int {
	switch bytes.Compare(key[:min(len(key), p.shared)], p.entries[2:2+p.shared]) {
	case -1:
		return 0
	case 1:
		return p.len()
	}
	wanted := head(key[p.shared:])
	low, high := 0, p.len()
	for low < high {
		middle := (low + high) / 2
		if h := p.slot(middle) >> startBits; h < wanted || h == wanted && bytes.Compare(p.key(middle), key) <= 0 {
			low = middle + 1
		} else {
			high = middle
		}
	}
	return low
}
