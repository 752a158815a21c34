package authserver

import (
	"bytes"

	"github.com/miekg/dns"
)

// find gives the RRset of a name within the zone, whatever lies above that name.
func (z *Zone) find(tree int, name []byte, rrtype uint16) rrset {
	var buffer [maxKey]byte
	key := appendTypeKey(appendNameKey(buffer[:0], name, z.origin), rrtype)
	if e := z.trees[tree].floor(key); bytes.Equal(e.key, key) {
		return e.value
	}
	return nil
}

// node is what one name holds that bears on a query.
type node struct {
	exists                   bool // true for an empty non-terminal too
	wanted, ns, cname, dname rrset
}

func (z *Zone) node(nameKey []byte, qtype uint16) (n node) {
	root := z.trees[dataTree]
	for leaf, i := root.after(nameKey); leaf != nil; {
		e := leaf.entry(i)
		if !bytes.HasPrefix(e.key, nameKey) {
			break
		}
		n.exists = true
		if e.key[len(nameKey)] != 0 {
			break
		}
		n.note(e.value, qtype)
		if i++; i == leaf.len() {
			leaf, i = root.after(e.key)
		}
	}
	return n
}

func (n *node) note(set rrset, qtype uint16) {
	switch set.rrtype() {
	case dns.TypeNS:
		n.ns = set
	case dns.TypeCNAME:
		n.cname = set
	case dns.TypeDNAME:
		n.dname = set
	}
	// One RRset answers ANY (RFC 8482 §4.1), and the signatures of one answer RRSIG.
	if n.wanted == nil && (set.rrtype() == qtype || qtype == dns.TypeANY || qtype == dns.TypeRRSIG && set.signatures() > 0) {
		n.wanted = set
	}
}

type outcome int

const (
	found      outcome = iota // the name exists
	wildcard                  // a wildcard below owner stands for it
	missing                   // nothing does; owner is the closest encloser
	delegated                 // owner is a zone cut at or above it
	redirected                // owner is above it and has a DNAME
)

// match is where the search for a name ends.
type match struct {
	node
	outcome outcome
	owner   []byte // a suffix of the name
}

// search walks down from the apex (RFC 1034 §4.3.2, RFC 4592, RFC 6672).
func (z *Zone) search(name []byte, qtype uint16) match {
	var starts [maxLabels]uint8
	depth := 0
	for rest := name; len(rest) > len(z.origin); rest = parent(rest) {
		starts[depth] = uint8(len(name) - len(rest))
		depth++
	}
	if depth == 0 {
		return match{z.node(nil, qtype), found, name}
	}
	var buffer [maxKey]byte
	key := buffer[:0]
	n, owner := node{dname: z.apexDNAME}, name[len(name)-len(z.origin):]
	for depth > 0 {
		if n.dname != nil {
			return match{n, redirected, owner}
		}
		depth--
		child := name[starts[depth]:]
		childKey := appendLabelKey(key, child)
		if n = z.node(childKey, qtype); !n.exists {
			if n = z.node(append(key, '*', 0), qtype); n.exists {
				return match{n, wildcard, owner}
			}
			return match{n, missing, owner}
		}
		key, owner = childKey, child
		// The DS at a cut is the parent's own data.
		if n.ns != nil && (depth > 0 || qtype != dns.TypeDS) {
			return match{n, delegated, owner}
		}
	}
	return match{n, found, owner}
}
