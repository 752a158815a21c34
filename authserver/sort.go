package authserver

import (
	"cmp"
	"slices"
)

// sortEntries sorts by key, and among equal keys puts the longer value first.
// It sorts the keys' first bytes, held side by side: following each key's
// pointer would miss the processor's cache on nearly every comparison.
func sortEntries(list []entry) {
	type sortKey struct {
		heads [4]uint64
		index int
	}
	keys := make([]sortKey, len(list))
	for i, e := range list {
		var padded [32]byte
		copy(padded[:], e.key)
		keys[i].index = i
		for word := range keys[i].heads {
			keys[i].heads[word] = be.Uint64(padded[8*word:])
		}
	}
	slices.SortFunc(keys, func(a, b sortKey) int {
		if order := slices.Compare(a.heads[:], b.heads[:]); order != 0 {
			return order
		}
		x, y := list[a.index], list[b.index]
		return cmp.Or(compareEntries(x, y), len(y.value)-len(x.value))
	})
	unsorted := slices.Clone(list)
	for i, key := range keys {
		list[i] = unsorted[key.index]
	}
}
