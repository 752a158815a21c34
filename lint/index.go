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
	seed maphash.Seed
	// A slot is 0, or has its node's place plus one in the low bits, and more of the name's hash in the rest.
	slots []uint32
}

// newNameIndex indexes the nodes, and has room for as many as their slice has.
func newNameIndex(nodes []node) nameIndex {
	index := nameIndex{maphash.MakeSeed(), make([]uint32, 1<<bits.Len(uint(cap(nodes)+cap(nodes)/2)))}
	for i := range nodes {
		_, free := index.find(nodes, nodes[i].name)
		free.fill(int32(i))
	}
	return index
}

// fetchStep is how many names fetch is given at a time.
const fetchStep = 32

// fetch brings the slots of some records' names into the processor's cache. A large index is far
// bigger than that, and the waits for memory overlap here, where find would sit out each in turn.
func (x nameIndex) fetch(records []zone.Record) {
	var places [fetchStep]uint32
	for i := range records {
		places[i] = uint32(maphash.String(x.seed, string(records[i].Name))) & uint32(len(x.slots)-1)
	}
	for _, place := range places {
		atomic.LoadUint32(&x.slots[place]) // the compiler would drop a plain read
	}
}

// freeSlot is where a name that was not found belongs, until the index next changes.
type freeSlot struct {
	slot *uint32
	mark uint32
}

func (f freeSlot) fill(at int32) { *f.slot = f.mark | uint32(at+1) }

// find gives the place of a name's node, or none.
func (x nameIndex) find(nodes []node, name zone.Name) (int32, freeSlot) {
	hash, low := maphash.String(x.seed, string(name)), uint32(len(x.slots)-1)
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
