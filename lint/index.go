package lint

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"

	"github.com/keyzone/keyzone/zone"
)

// nameIndex finds a tree's nodes by name. It is a hash table of four bytes a slot, since
// filling a map was the slowest step of a large zone, and no other core can help with it.
type nameIndex struct {
	// A slot is 0, or has its node's place plus one in the low bits, and more of the name's hash in the rest.
	slots []uint32
}

// newNameIndex indexes the nodes, and has room for as many as their slice has.
func newNameIndex(nodes []node) nameIndex {
	index := nameIndex{make([]uint32, 1<<bits.Len(uint(cap(nodes)+cap(nodes)/2)))}
	for i := range nodes {
		_, free := index.find(nodes, nodes[i].name, hashName(nodes[i].name))
		free.fill(int32(i))
	}
	return index
}

// fetchStep is how many names fetch is given at a time.
const fetchStep = 32

// fetch hashes some records' names, and brings their slots into the processor's cache. A large index is far
// bigger than that, and the waits for memory overlap here, where find would sit out each in turn.
func (x nameIndex) fetch(records []zone.Record) (hashes [fetchStep]uint64) {
	for i := range records {
		hashes[i] = hashName(records[i].Name)
	}
	for _, hash := range hashes {
		atomic.LoadUint32(&x.slots[hash&uint64(len(x.slots)-1)]) // the compiler would drop a plain read
	}
	return hashes
}

// nameSeed is the same for all indexes, so that a hash stays good when one grows.
var nameSeed = maphash.MakeSeed()

func hashName(name zone.Name) uint64 { return maphash.String(nameSeed, string(name)) }

// freeSlot is where a name that was not found belongs, until the index next changes.
type freeSlot struct {
	slot *uint32
	mark uint32
}

func (f freeSlot) fill(at int32) { *f.slot = f.mark | uint32(at+1) }

// find gives the place of a name's node, or none.
func (x nameIndex) find(nodes []node, name zone.Name, hash uint64) (int32, freeSlot) {
	low := uint32(len(x.slots) - 1)
	mark := uint32(hash>>32) &^ low
	for i := uint32(hash); ; i++ {
		slot := &x.slots[i&low]
		if *slot == 0 {
			return none, freeSlot{slot, mark}
		}
		if at := int32(*slot&low) - 1; *slot&^low == mark && nodes[at].name == name {
			return at, freeSlot{}
		}
	}
}
