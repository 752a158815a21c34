package dnssec

import (
	"encoding/base32"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// nsec3Parameters is the RDATA of NSEC3PARAM, and the start of each NSEC3's:
// SHA-1, no flags, no extra iterations, no salt.
const nsec3Parameters = "\x01\x00\x00\x00\x00"

const hashSize = 20

var base32Hex = base32.NewEncoding("0123456789abcdefghijklmnopqrstuv").WithPadding(base32.NoPadding)

// FitsNSEC3 reports whether a hashed label can stand in front of origin.
func FitsNSEC3(origin zone.Name) bool {
	_, err := origin.Child(base32Hex.EncodeToString(make([]byte, hashSize)))
	return err == nil
}

// place is a position in a chain: the key that orders it, and how the link
// before it spells it.
type place struct{ key, spelling string }

func placeOf(chain Denial, name zone.Name) place {
	if chain == NSEC {
		return place{name.SortKey(), string(name)}
	}
	hash := Hash(name)
	return place{hash, hash}
}

// successor is the place that a link points at.
func successor(chain Denial, link zone.RRset) place {
	if chain == NSEC {
		next, _ := zone.ReadName(link.Data[0])
		return placeOf(NSEC, next)
	}
	hash := string(link.Data[0][len(nsec3Parameters)+1:][:hashSize])
	return place{hash, hash}
}

// member is a node that is a link of the chain, was one, or both.
type member struct {
	*entry
	place   place
	was, is bool
	next    place // as stored
}

func (e *Editor) member(chain Denial, open *entry) member {
	m := member{entry: open, place: placeOf(chain, open.Name), was: len(open.stored.link(chain).Data) > 0}
	// An empty non-terminal has an NSEC3 (RFC 5155 §7.1) and no NSEC (RFC 4035 §2.3).
	m.is = !open.hidden && (len(open.Sets) > 0 || chain == NSEC3 && open.Children > 0)
	if m.was {
		m.next = successor(chain, *open.stored.link(chain))
	}
	return m
}

// precedes reports whether the stored link comes straight before key.
func (m member) precedes(key string) bool {
	if m.next.key <= m.place.key { // the last link, which points at the first
		return key > m.place.key || key <= m.next.key
	}
	return m.place.key < key && key <= m.next.key
}

// relink mends one chain around the touched nodes. A chain that is not kept
// just loses their links, as it is no longer served.
func (e *Editor) relink(chain Denial, keep bool, ttl uint32) error {
	if !keep {
		for _, open := range e.touched {
			*open.link(chain) = zone.RRset{}
		}
		return nil
	}
	members := make([]member, 0, len(e.touched))
	for _, open := range e.touched {
		if m := e.member(chain, open); m.was || m.is {
			members = append(members, m)
		}
	}
	slices.SortFunc(members, func(a, b member) int { return strings.Compare(a.place.key, b.place.key) })
	neighbours, err := e.neighbours(chain, members)
	if err != nil {
		return err
	}
	members = append(members, neighbours...)
	places := survivingPlaces(members)
	for _, m := range members {
		if !m.is {
			*m.link(chain) = zone.RRset{}
			continue
		}
		at, _ := slices.BinarySearchFunc(places, m.place, comparePlaces)
		link, err := e.newLink(chain, m, places[(at+1)%len(places)], ttl)
		if err != nil {
			return err
		}
		if !link.SameData(*m.link(chain)) {
			*m.link(chain) = link
		}
	}
	return nil
}

// neighbours finds the stored links that point at a member that leaves, or past
// one that joins. Members are in order, so those in one gap share a look-up.
func (e *Editor) neighbours(chain Denial, members []member) ([]member, error) {
	var found []member
	var last member
	for _, m := range members {
		if e.storage != nil && m.was != m.is && (last.entry == nil || !last.precedes(m.place.key)) {
			node, err := e.storage.Before(chain, m.place.key)
			if err != nil || node == nil {
				return nil, err
			}
			open := e.adopt(node)
			last = e.member(chain, open)
			if !open.touched {
				e.touch(open)
				found = append(found, last)
			}
		}
		if m.was {
			last = m
		}
	}
	return found, nil
}

// survivingPlaces gives, in order, the members that stay or join and the stored
// links that members point at. The new successor of every member is among them.
func survivingPlaces(members []member) []place {
	leaving := map[string]bool{}
	for _, m := range members {
		if !m.is {
			leaving[m.place.key] = true
		}
	}
	places := make([]place, 0, len(members))
	for _, m := range members {
		if m.is {
			places = append(places, m.place)
		}
		if m.was && !leaving[m.next.key] {
			places = append(places, m.next)
		}
	}
	slices.SortFunc(places, comparePlaces)
	return slices.Compact(places)
}

func comparePlaces(a, b place) int { return strings.Compare(a.key, b.key) }

func (e *Editor) newLink(chain Denial, m member, next place, ttl uint32) (zone.RRset, error) {
	types := make([]uint16, 0, 8)
	signed := false
	for _, set := range m.Sets {
		authoritative := m.authoritativeFor(e.origin, set.Type)
		signed = signed || authoritative
		if authoritative || set.Type == dns.TypeNS {
			types = append(types, set.Type)
		}
	}
	if chain == NSEC {
		rdata := append([]byte(next.spelling), zone.PackTypes(append(types, dns.TypeRRSIG, dns.TypeNSEC))...)
		return zone.RRset{Name: m.Name, Type: dns.TypeNSEC, TTL: ttl, Data: [][]byte{rdata}}, nil
	}
	if signed {
		types = append(types, dns.TypeRRSIG)
	}
	owner, err := e.origin.Child(base32Hex.EncodeToString([]byte(m.place.key)))
	if err != nil {
		return zone.RRset{}, fmt.Errorf("the zone's name is too long for NSEC3: %w", err)
	}
	rdata := append(append(append(make([]byte, 0, 40), nsec3Parameters...), hashSize), next.spelling...)
	return zone.RRset{Name: owner, Type: dns.TypeNSEC3, TTL: ttl, Data: [][]byte{append(rdata, zone.PackTypes(types)...)}}, nil
}

// authoritativeFor is false for glue and for all of a delegation but its DS (RFC 4035 §2.2).
func (open *entry) authoritativeFor(origin zone.Name, rrtype uint16) bool {
	return !open.hidden && (rrtype == dns.TypeDS || !open.delegates(origin))
}
