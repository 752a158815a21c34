package store

import (
	"encoding/binary"
	"errors"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

// A stored node is a run of fields, each behind its 32-bit length: a header (the
// number of children, SignedUntil and the name), the note, and each packed RRset.

var errBadRow = errors.New("a row of zone data does not parse")

func appendField(b, field []byte) []byte {
	return append(binary.BigEndian.AppendUint32(b, uint32(len(field))), field...)
}

func appendSetField(b []byte, set zone.RRset) []byte {
	start := len(b)
	b = set.AppendPacked(append(b, 0, 0, 0, 0))
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-4))
	return b
}

func cutField(b []byte) (field, rest []byte, err error) {
	if len(b) < 4 || uint64(len(b)-4) < uint64(binary.BigEndian.Uint32(b)) {
		return nil, nil, damaged(errBadRow)
	}
	end := 4 + int(binary.BigEndian.Uint32(b))
	return b[4:end:end], b[end:], nil
}

func encodeNode(node *dnssec.Node) []byte {
	header := binary.BigEndian.AppendUint32(make([]byte, 0, 80), uint32(node.Children))
	header = append(binary.BigEndian.AppendUint64(header, uint64(node.SignedUntil)), node.Name...)
	data := appendField(appendField(make([]byte, 0, 512), header), node.Note)
	for _, set := range node.All() {
		data = appendSetField(data, set)
	}
	return data
}

func decodeNode(data []byte) (*dnssec.Node, error) {
	const numbers = 12
	header, rest, err := cutField(data)
	if err != nil || len(header) <= numbers {
		return nil, damaged(errBadRow)
	}
	name, ok := zone.ReadName(header[numbers:])
	node := &dnssec.Node{Name: name, Children: int(binary.BigEndian.Uint32(header)), SignedUntil: int64(binary.BigEndian.Uint64(header[4:]))}
	if node.Note, _, err = cutField(rest); err != nil || !ok {
		return nil, damaged(errBadRow)
	}
	return node, eachPackedSet(data, func(packed []byte) error {
		set, _, err := zone.Unpack(packed)
		switch {
		case err != nil:
			return damaged(err)
		case set.Type == dns.TypeNSEC:
			node.NSEC = set
		case set.Type == dns.TypeNSEC3:
			node.NSEC3 = set
		default:
			node.Sets = append(node.Sets, set)
		}
		return nil
	})
}

func eachPackedSet(data []byte, visit func([]byte) error) error {
	const firstSet = 2
	for index := 0; len(data) > 0; index++ {
		field, rest, err := cutField(data)
		if err == nil && index >= firstSet {
			err = visit(field)
		}
		if err != nil {
			return err
		}
		data = rest
	}
	return nil
}

// A stored changeset is its two serials, the number of removed RRsets, and then every packed RRset.

func encodeChangeset(change zone.Changeset) []byte {
	data := make([]byte, 0, 12+256*(len(change.Removed)+len(change.Added)))
	for _, number := range []uint32{change.From, change.To, uint32(len(change.Removed))} {
		data = binary.BigEndian.AppendUint32(data, number)
	}
	for _, sets := range [2][]zone.RRset{change.Removed, change.Added} {
		for _, set := range sets {
			data = set.AppendPacked(data)
		}
	}
	return data
}

func decodeChangeset(origin zone.Name, data []byte) (zone.Changeset, error) {
	const numbers = 12
	if len(data) < numbers {
		return zone.Changeset{}, damaged(errBadRow)
	}
	sets, err := unpackAll(data[numbers:])
	removed := int(binary.BigEndian.Uint32(data[8:]))
	if err != nil || removed > len(sets) {
		return zone.Changeset{}, damaged(errBadRow)
	}
	return zone.Changeset{
		Origin: origin, From: binary.BigEndian.Uint32(data), To: binary.BigEndian.Uint32(data[4:]),
		Removed: sets[:removed:removed], Added: sets[removed:],
	}, nil
}

func unpackAll(data []byte) ([]zone.RRset, error) {
	var sets []zone.RRset
	for len(data) > 0 {
		set, rest, err := zone.Unpack(data)
		if err != nil {
			return nil, damaged(err)
		}
		sets, data = append(sets, set), rest
	}
	return sets, nil
}
