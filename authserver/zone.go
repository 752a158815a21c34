package authserver

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// The denial chains have trees of their own. That makes a name's predecessor one
// lookup, and keeps NSEC3 owners from existing as names (RFC 5155 §7.2.8).
const (
	dataTree = iota
	nsecTree
	nsec3Tree
	treeCount
)

// Zone is one immutable version of a zone's data. A Builder makes it.
type Zone struct {
	origin []byte
	trees  [treeCount]*page

	soa         rrset
	serial      uint32
	negativeTTL uint32
	apexDNAME   rrset
	nsec3Params []byte // NSEC3PARAM RDATA; nil where denial is by NSEC
}

// place checks a packed RRset, and gives its tree and its entry there. The key is appended to key.
func place(origin, packed, key []byte) (tree int, e entry, err error) {
	name := packed[:nameSize(packed)]
	if len(name) == 0 {
		return 0, e, errors.New("an RRset has a malformed name")
	}
	set := rrset(packed[len(name):])
	if err := set.check(); err != nil {
		return 0, e, fmt.Errorf("an RRset at %s is unusable: %w", zone.Name(name), err)
	}
	var lower [maxName]byte
	if !bytes.Equal(name, appendLower(lower[:0], name)) {
		return 0, e, fmt.Errorf("the name %s is not in lower case", zone.Name(name))
	}
	if !within(name, origin) {
		return 0, e, fmt.Errorf("%s is outside the zone", zone.Name(name))
	}
	switch set.rrtype() {
	case dns.TypeSOA:
		if len(name) != len(origin) || set.records() != 1 {
			return 0, e, fmt.Errorf("extra SOA record at %s", zone.Name(name))
		}
	case dns.TypeNSEC:
		tree = nsecTree
	case dns.TypeNSEC3:
		if len(parent(name)) == len(origin) {
			tree = nsec3Tree
		}
	}
	return tree, entry{key: appendTypeKey(appendNameKey(key, name, origin), set.rrtype()), value: set}, nil
}

// readApex notes what every query needs from the apex.
func (z *Zone) readApex() error {
	if z.soa = z.find(dataTree, z.origin, dns.TypeSOA); z.soa == nil {
		return errors.New("there is no SOA record")
	}
	soa := z.soa.first()
	z.serial = be.Uint32(soa[len(soa)-soaNumbers:])
	z.negativeTTL = min(z.soa.ttl(), be.Uint32(soa[len(soa)-4:]))
	z.apexDNAME = z.find(dataTree, z.origin, dns.TypeDNAME)
	if set := z.find(dataTree, z.origin, dns.TypeNSEC3PARAM); set != nil {
		rest := set.list()
		for range set.records() {
			var params []byte
			// One with flags is to be ignored (RFC 5155 §4.1.2).
			if params, rest = nextRdata(rest); params[0] == dns.SHA1 && params[1] == 0 {
				z.nsec3Params = params[:saltStart+int(params[saltStart-1])]
				break
			}
		}
	}
	return nil
}

// changed gives the version after change, and leaves z as it is.
func (z *Zone) changed(change zone.Changeset) (*Zone, error) {
	if change.From != z.serial {
		return nil, fmt.Errorf("the change starts at serial %d, but the zone is at %d", change.From, z.serial)
	}
	var edits [treeCount][]entry
	var packed, key []byte
	for i, sets := range [][]zone.RRset{change.Added, change.Removed} {
		for _, set := range sets {
			packed = set.AppendPacked(packed[:0])
			tree, e, err := place(z.origin, packed, key[:0])
			if err != nil {
				return nil, err
			}
			key = e.key
			edit := entry{key: bytes.Clone(key)}
			if i == 0 {
				edit.value = bytes.Clone(e.value)
			}
			edits[tree] = append(edits[tree], edit)
		}
	}
	next := &Zone{origin: z.origin}
	for tree, list := range edits {
		list, err := z.sortEdits(list)
		if err != nil {
			return nil, err
		}
		next.trees[tree] = z.trees[tree].edited(list)
	}
	if err := next.readApex(); err != nil {
		return nil, err
	}
	if next.serial != change.To {
		return nil, fmt.Errorf("the change leads to serial %d, but its SOA says %d", change.To, next.serial)
	}
	return next, nil
}

// sortEdits leaves one edit per key: the addition, where a set is also removed.
func (z *Zone) sortEdits(list []entry) ([]entry, error) {
	sortEntries(list)
	for i := 1; i < len(list); i++ {
		if list[i].value != nil && bytes.Equal(list[i-1].key, list[i].key) {
			return nil, z.repeated(list[i])
		}
	}
	return slices.CompactFunc(list, func(a, b entry) bool { return bytes.Equal(a.key, b.key) }), nil
}

func (z *Zone) repeated(e entry) error {
	return fmt.Errorf("the RRset %s %s is given twice", zone.Name(appendOwner(nil, e.key, z.origin)), dns.Type(rrset(e.value).rrtype()))
}
