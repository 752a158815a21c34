// Package zone holds DNS data in wire form: names, RRsets, and the changesets
// that lead from one version of a zone to the next. It also reads and writes
// master files, and keeps the file and line of every record that it reads.
//
// Wire form is what gets signed, stored and served, so data is converted once,
// on the way in.
package zone

import (
	"bytes"
	"encoding/binary"
	"errors"
	"slices"
)

// RRset is the records of class IN that share a name and a type, with the
// signatures that cover them.
type RRset struct {
	Name Name
	Type uint16
	TTL  uint32
	// Data holds each record's RDATA, in canonical order (RFC 4034 §6.3). It is in
	// canonical form too, unless its names kept their letter case; see Canonical.
	Data [][]byte
	// Sigs holds the RDATA of each covering RRSIG.
	Sigs [][]byte
}

// RecordOverhead is what a record takes in a message beside its RDATA: a pointer to its name, and the fixed fields.
const RecordOverhead = 12

// MaxSetSize is the most that the records of one RRset may take in a message. The rest of its 65,535
// bytes is for the question, EDNS, and two signatures by 4,096-bit RSA keys, as during a rollover.
const MaxSetSize = 64_100

// Sort puts Data in canonical order and drops repeats. Of records that differ only in letter case, the first stays.
func (s *RRset) Sort() {
	if len(s.Data) < 2 {
		return
	}
	compare := func(a, b []byte) int { return bytes.Compare(CanonicalData(s.Type, a), CanonicalData(s.Type, b)) }
	slices.SortStableFunc(s.Data, compare)
	s.Data = slices.CompactFunc(s.Data, func(a, b []byte) bool { return compare(a, b) == 0 })
}

// SameData reports whether both sets hold the same records, whatever their signatures.
func (s RRset) SameData(other RRset) bool {
	return s.Name == other.Name && s.Type == other.Type && s.TTL == other.TTL &&
		slices.EqualFunc(s.Data, other.Data, bytes.Equal)
}

// AppendPacked appends the set to b in the form that Unpack reads: the name,
// type, TTL and two counts, then each RDATA behind its length. Stored zones
// use this form, so it never changes.
func (s RRset) AppendPacked(b []byte) []byte {
	b = append(b, s.Name...)
	b = binary.BigEndian.AppendUint16(b, s.Type)
	b = binary.BigEndian.AppendUint32(b, s.TTL)
	b = binary.BigEndian.AppendUint16(b, uint16(len(s.Data)))
	b = binary.BigEndian.AppendUint16(b, uint16(len(s.Sigs)))
	for _, list := range [2][][]byte{s.Data, s.Sigs} {
		for _, rdata := range list {
			b = append(binary.BigEndian.AppendUint16(b, uint16(len(rdata))), rdata...)
		}
	}
	return b
}

var errDamaged = errors.New("a packed RRset is damaged")

// Unpack reads one packed set from the start of b, and returns what follows it.
// The set's Data and Sigs point into b.
func Unpack(b []byte) (set RRset, rest []byte, err error) {
	const fixed = 10
	end := nameEnd(b)
	if end < 0 || len(b) < end+fixed {
		return RRset{}, nil, errDamaged
	}
	set.Name, b = Name(b[:end]), b[end:]
	set.Type, set.TTL = binary.BigEndian.Uint16(b), binary.BigEndian.Uint32(b[2:])
	records, sigs := int(binary.BigEndian.Uint16(b[6:])), int(binary.BigEndian.Uint16(b[8:]))
	b = b[fixed:]
	all := make([][]byte, records+sigs)
	for i := range all {
		if len(b) < 2 {
			return RRset{}, nil, errDamaged
		}
		end := 2 + int(binary.BigEndian.Uint16(b))
		if len(b) < end {
			return RRset{}, nil, errDamaged
		}
		all[i], b = b[2:end:end], b[end:]
	}
	set.Data = all[:records:records]
	if sigs > 0 {
		set.Sigs = all[records:]
	}
	return set, b, nil
}
