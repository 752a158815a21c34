package store

import (
	"math/bits"
	"slices"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Source is where some of a node's records come from. Each source changes only
// its own share, also inside an RRset that it has in common with another.
type Source uint8

// The sources. Their values are stored.
const (
	FromIdentity   Source = 1 << iota
	FromBase              // the zone's file or nameservers, and policies
	FromDelegation        // a configured child zone
	FromKeyring
	FromUpdate // TXT records that came by dynamic update
)

// A node's note is one byte with a bit for each of its sources. If there are
// several, each one's packed RRsets follow as a field, lowest bit first.

func sourcesOf(node *dnssec.Node) Source {
	if len(node.Note) == 0 {
		return 0
	}
	return Source(node.Note[0])
}

// Share gives the RRsets that one source has put at a node.
func Share(node *dnssec.Node, source Source) ([]zone.RRset, error) {
	sources := sourcesOf(node)
	if sources&source == 0 {
		return nil, nil
	}
	if sources == source {
		return node.Sets, nil
	}
	var field []byte
	rest := node.Note[1:]
	for range bits.OnesCount8(uint8(sources&(source-1))) + 1 {
		var err error
		if field, rest, err = cutField(rest); err != nil {
			return nil, err
		}
	}
	return unpackAll(field)
}

// HasShare reports whether a source has put anything at a node.
func HasShare(node *dnssec.Node, source Source) bool { return sourcesOf(node)&source != 0 }

// WithShare gives a node's RRsets and note once one source's share is replaced.
// An RRset of several sources has the lowest of their TTLs, but keys at a domain itself leave its TTL as the others have it.
func WithShare(node *dnssec.Node, source Source, share []zone.RRset) (merged []zone.RRset, note []byte, err error) {
	if others := sourcesOf(node) &^ source; others == 0 && len(share) > 0 {
		return share, []byte{byte(source)}, nil
	}
	var guests []zone.RRset
	note = []byte{0}
	for each := FromIdentity; each <= FromUpdate; each <<= 1 {
		sets := share
		if each != source {
			if sets, err = Share(node, each); err != nil {
				return nil, nil, err
			}
		}
		var packed []byte
		for _, set := range sets {
			set.Sigs = nil
			packed, merged = set.AppendPacked(packed), merge(merged, set)
		}
		if _, own := records.Classify(node.Name); each == FromIdentity && !own {
			merged, guests = nil, merged
		}
		if len(sets) > 0 {
			note[0] |= byte(each)
			note = appendField(note, packed)
		}
	}
	for _, set := range guests {
		if at := slices.IndexFunc(merged, func(other zone.RRset) bool { return other.Type == set.Type }); at >= 0 {
			set.TTL = merged[at].TTL
		}
		merged = merge(merged, set)
	}
	if count := bits.OnesCount8(note[0]); count < 2 {
		note = note[:count]
	}
	return merged, note, nil
}

func merge(sets []zone.RRset, set zone.RRset) []zone.RRset {
	at := slices.IndexFunc(sets, func(other zone.RRset) bool { return other.Type == set.Type })
	if at < 0 {
		return append(sets, set)
	}
	sets[at].TTL, sets[at].Data = min(sets[at].TTL, set.TTL), slices.Concat(sets[at].Data, set.Data)
	sets[at].Sort()
	return sets
}
