package dnssec

import (
	"crypto/sha1"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Denial is a way to prove that a name or a type does not exist.
type Denial string

// NSEC3 is used with no salt, no extra iterations and no opt-out (RFC 9276).
const (
	NSEC  Denial = "nsec"
	NSEC3 Denial = "nsec3"
)

// Node is everything that a zone holds for one name. An empty non-terminal is
// a node with children and no sets.
type Node struct {
	Name zone.Name
	// Sets holds the name's RRsets in order of type, without its denial records.
	Sets []zone.RRset
	// NSEC and NSEC3 have no data unless the name is a link of that chain.
	NSEC, NSEC3 zone.RRset
	Children    int
	// Refresh is when the first of its signatures should be replaced, and
	// Expires when the first runs out. Both are Unix times, and 0 if it is unsigned.
	Refresh, Expires int64
	// SignedUntil is the latest expiry that any signature over Sets has ever had.
	SignedUntil int64
	// Note belongs to the caller, and is kept with the node.
	Note []byte
}

// Storage is the last committed version of a zone.
type Storage interface {
	// Nodes gives those of the named nodes that exist.
	Nodes(names []zone.Name) ([]*Node, error)
	// Before gives the link of a chain that comes before key: the last link if
	// none does, and nil if the chain is empty. NSEC links are ordered by
	// Name.SortKey, and NSEC3 links by Hash.
	Before(chain Denial, key string) (*Node, error)
	// Below gives every node under any of the names.
	Below(names []zone.Name) ([]*Node, error)
}

// Hash is a name's place in the NSEC3 chain (RFC 5155 §5).
func Hash(name zone.Name) string {
	sum := sha1.Sum([]byte(name))
	return string(sum[:])
}

// Exists reports whether the name is part of the zone.
func (n *Node) Exists() bool { return len(n.Sets) > 0 || n.Children > 0 }

// Set gives the node's RRset of one type; it has no data if there is none.
func (n *Node) Set(rrtype uint16) zone.RRset {
	for _, set := range n.Sets {
		if set.Type == rrtype {
			return set
		}
	}
	return zone.RRset{Name: n.Name, Type: rrtype}
}

// All gives every RRset of the node, its denial records last.
func (n *Node) All() []zone.RRset { return n.appendAll(make([]zone.RRset, 0, len(n.Sets)+2)) }

func (n *Node) appendAll(all []zone.RRset) []zone.RRset {
	all = append(all, n.Sets...)
	for _, link := range [2]zone.RRset{n.NSEC, n.NSEC3} {
		if len(link.Data) > 0 {
			all = append(all, link)
		}
	}
	return all
}

func (n *Node) has(rrtype uint16) bool { return len(n.Set(rrtype).Data) > 0 }

func (n *Node) delegates(origin zone.Name) bool { return n.Name != origin && n.has(dns.TypeNS) }

// hidesChildren reports whether the zone has no authority below the node.
func (n *Node) hidesChildren(origin zone.Name) bool {
	return n.delegates(origin) || n.has(dns.TypeDNAME)
}

func (n *Node) link(chain Denial) *zone.RRset {
	if chain == NSEC {
		return &n.NSEC
	}
	return &n.NSEC3
}
