package lint

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"math/bits"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// keyUse is one record that publishes a key.
type keyUse struct {
	hash   uint64
	record *zone.Record
}

// keyUses is what one checker found in the zone of one file.
type keyUses struct {
	file string
	list []keyUse
}

func (c *identityChecker) noteKey(key records.PublicKey, record *zone.Record) {
	c.uses = append(c.uses, keyUse{maphash.Bytes(c.world.seed, key.Bytes), record})
}

func (r *report) checkKeyReuse(all []keyUses) {
	mayRepeat, first := repeatedHashes(all), map[uint64]*zone.Record{}
	for _, uses := range all {
		for _, use := range uses.list {
			if !mayRepeat.has(use.hash) {
				continue
			}
			if other := first[use.hash]; other == nil {
				first[use.hash] = use.record
			} else if other.Name != use.record.Name {
				r.findings = append(r.findings, ruleKeyReuse.finding(cmp.Or(use.record.File, uses.file), use.record.Line, use.record.Name,
					fmt.Sprintf("%s has the same key%s, so revoking one leaves it alive; give each identity its own", other.Name.Bare(), where(other, use.record))))
			}
		}
	}
}

// repeatedHashes gives every hash that is used twice, and a few others. It spares a large zone a map of all its keys.
func repeatedHashes(all []keyUses) hashSet {
	count := 0
	for _, uses := range all {
		count += len(uses.list)
	}
	words := 1 << bits.Len(uint(count/4))
	once, twice := make(hashSet, words), make(hashSet, words)
	for _, uses := range all {
		for _, use := range uses.list {
			if once.has(use.hash) {
				twice.add(use.hash)
			}
			once.add(use.hash)
		}
	}
	return twice
}

// hashSet keeps one bit for all the hashes that end alike. Its length is a power of two.
type hashSet []uint64

func (s hashSet) word(hash uint64) *uint64 { return &s[hash/64&uint64(len(s)-1)] }
func (s hashSet) add(hash uint64)          { *s.word(hash) |= 1 << (hash % 64) }
func (s hashSet) has(hash uint64) bool     { return *s.word(hash)&(1<<(hash%64)) != 0 }
