package lint

import (
	"hash/maphash"
	"iter"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

const none = -1

// holds says which of the types that shape a zone a name has.
type holds uint16

const (
	holdsNS holds = 1 << iota
	holdsCNAME
	holdsDNAME
	holdsAddress
	holdsTXT
	holdsDNSSEC // the types that may stand beside a CNAME (RFC 4035 §2.5)
	holdsOther
)

func holdsFor(rrtype uint16) holds {
	switch rrtype {
	case dns.TypeNS:
		return holdsNS
	case dns.TypeCNAME:
		return holdsCNAME
	case dns.TypeDNAME:
		return holdsDNAME
	case dns.TypeA, dns.TypeAAAA:
		return holdsAddress
	case dns.TypeTXT:
		return holdsTXT
	case dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3, dns.TypeKEY:
		return holdsDNSSEC
	}
	return holdsOther
}

// node is a name in the zone. An empty non-terminal has no records.
type node struct {
	name        zone.Name
	parent      int32
	first, last int32 // its records, linked through tree.next in the order written
	cut         int32 // the highest delegation or DNAME above it
	holds       holds
}

// tree indexes a zone's records by name, without sorting or copying them.
type tree struct {
	*Zone
	nodes     []node // the apex is first, and a parent comes before its children
	index     nameIndex
	next      []int32
	outside   []*zone.Record
	malformed []*zone.Record
	doubled   zone.Name // the origin twice, or empty
	signed    bool
	early     []*reading // from a readAhead

	nameservers map[zone.Name]bool // filled when first needed
}

func newTree(z *Zone) *tree {
	t := &tree{Zone: z, next: make([]int32, len(z.Records))}
	names := 1
	for i := range z.Records {
		if i == 0 || z.Records[i].Name != z.Records[i-1].Name {
			names++
		}
	}
	t.nodes = append(make([]node, 0, names+names/64+8), node{name: z.Origin, parent: none, first: none, cut: none})
	t.index = newNameIndex(t.nodes)
	if z.Origin == "" {
		return t
	}
	// Under a top-level name, a repeated label is no sign of a forgotten dot.
	if z.Origin.Labels() > 1 {
		t.doubled = z.Origin[:len(z.Origin)-1] + z.Origin
	}
	at := int32(0)
	var hashes [fetchStep]uint64
	for i := range z.Records {
		if i%fetchStep == 0 {
			hashes = t.index.fetch(z.Records[i:min(i+fetchStep, len(z.Records))])
		}
		record := &z.Records[i]
		switch {
		case !record.Name.Within(z.Origin):
			t.outside = append(t.outside, record)
		case !zone.WellFormed(record.Type, record.Data):
			t.malformed = append(t.malformed, record)
		default:
			if record.Name != t.nodes[at].name {
				at = t.ensure(record.Name, hashes[i%fetchStep])
			}
			t.link(&t.nodes[at], int32(i))
		}
	}
	for i := 1; i < len(t.nodes); i++ {
		n := &t.nodes[i]
		parent := &t.nodes[n.parent]
		if n.cut = parent.cut; n.cut == none && (t.delegates(parent) || parent.holds&holdsDNAME != 0) {
			n.cut = n.parent
		}
	}
	return t
}

func (t *tree) ensure(name zone.Name, hash uint64) int32 {
	at, free := t.index.find(t.nodes, name, hash)
	if at != none {
		return at
	}
	// Names mostly follow their siblings, which spares a look-up.
	parent := t.nodes[len(t.nodes)-1].parent
	if parent == none || t.nodes[parent].name != name.Parent() {
		parent = t.ensure(name.Parent(), hashName(name.Parent()))
		_, free = t.index.find(t.nodes, name, hash)
	}
	at, full := int32(len(t.nodes)), len(t.nodes) == cap(t.nodes)
	free.fill(at)
	if t.nodes = append(t.nodes, node{name: name, parent: parent, first: none}); full {
		t.index = newNameIndex(t.nodes)
	}
	return at
}

func (t *tree) link(n *node, record int32) {
	if n.first == none {
		n.first = record
	} else {
		t.next[n.last] = record
	}
	rrtype := t.Records[record].Type
	n.last, t.next[record] = record, none
	n.holds |= holdsFor(rrtype)
	t.signed = t.signed || rrtype == dns.TypeRRSIG || rrtype == dns.TypeNSEC || rrtype == dns.TypeNSEC3
}

// readable is false where every finding would only repeat a syntax error.
func (t *tree) readable() bool {
	return t.Origin != "" && (len(t.Records) > 0 || len(t.Problems) == 0)
}

func (t *tree) apex() *node { return &t.nodes[0] }

func (t *tree) find(name zone.Name) *node {
	if at, _ := t.index.find(t.nodes, name, hashName(name)); at != none {
		return &t.nodes[at]
	}
	return nil
}

func (t *tree) delegates(n *node) bool { return n.holds&holdsNS != 0 && n.parent != none }

// delegationOver gives the delegation at or above n that takes it out of the zone, if any.
func (t *tree) delegationOver(n *node) *node {
	if n.cut != none {
		n = &t.nodes[n.cut]
	}
	if t.delegates(n) {
		return n
	}
	return nil
}

func (t *tree) all(n *node) iter.Seq[*zone.Record] {
	return func(yield func(*zone.Record) bool) {
		for at := n.first; at != none && yield(&t.Records[at]); {
			at = t.next[at]
		}
	}
}

// rrset gives a name's distinct records of one type, in the order written.
func (t *tree) rrset(n *node, rrtype uint16) []*zone.Record {
	return t.appendRRset(nil, n, rrtype)
}

func (t *tree) appendRRset(set []*zone.Record, n *node, rrtype uint16) []*zone.Record {
	const searched = 64 // the limit keeps a huge set from taking quadratic time
	for record := range t.all(n) {
		same := func(other *zone.Record) bool { return sameData(other, record) }
		if record.Type == rrtype && !slices.ContainsFunc(set[:min(len(set), searched)], same) {
			set = append(set, record)
		}
	}
	return set
}

// first gives a name's first record of a type, or nil.
func (t *tree) first(n *node, rrtype uint16) *zone.Record {
	for record := range t.all(n) {
		if record.Type == rrtype {
			return record
		}
	}
	return nil
}

// top is the place for findings about the whole zone.
func (t *tree) top() *zone.Record {
	if soa := t.first(t.apex(), dns.TypeSOA); soa != nil {
		return soa
	}
	top := &zone.Record{Name: t.Origin}
	if !t.Partial {
		top.Line = 1
	}
	return top
}

// world is all the zones that are checked together.
type world struct {
	now       time.Time
	noticeEnd time.Time // what expires by then is reported
	trees     []*tree
	byOrigin  map[zone.Name]*tree
	aliased   map[zone.Name]bool // the targets of all CNAMEs
	seed      maphash.Seed       // for comparing keys
}

func newWorld(now time.Time, zones []Zone) *world {
	w := &world{now: now, noticeEnd: now.Add(expiryNotice), seed: maphash.MakeSeed(), byOrigin: map[zone.Name]*tree{}, aliased: map[zone.Name]bool{}}
	for i := range zones {
		t := newTree(&zones[i])
		w.trees, w.byOrigin[t.Origin] = append(w.trees, t), t
		for j := range t.Records {
			if record := &t.Records[j]; record.Type == dns.TypeCNAME {
				w.aliased[targetOf(record)] = true
			}
		}
	}
	return w
}

// answer is what the zones say about a name.
type answer struct {
	tree  *tree
	node  *node // nil when the name does not exist, or is not known
	known bool  // there is no more at the name than node shows
}

func (a answer) holds(what holds) bool { return a.node != nil && a.node.holds&what != 0 }

// lookup answers as a nameserver would, wildcards included. Of several versions
// of one zone, it asks the one that the question comes from.
func (w *world) lookup(from *tree, name zone.Name) answer {
	t := from
	for origin := name; origin != from.Origin; origin = origin.Parent() {
		if t = w.byOrigin[origin]; t != nil {
			break
		} else if t = from; len(origin) <= 1 {
			return answer{}
		}
	}
	encloser, n := name, t.find(name)
	for ; n == nil; n = t.find(encloser) {
		encloser = encloser.Parent()
	}
	known := !t.Partial || t.asked[name]
	switch {
	case n.cut != none || t.delegates(n) || encloser != name && n.holds&holdsDNAME != 0:
		return answer{}
	case encloser == name:
		return answer{t, n, known}
	}
	return answer{t, t.find("\x01*" + encloser), known}
}

// maxAliases is longer than any chain that resolvers follow.
const maxAliases = 20

// resolve follows CNAMEs from name, and gives the last name and its answer.
func (w *world) resolve(from *tree, name zone.Name) (last zone.Name, end answer, loops bool) {
	for range maxAliases {
		if end = w.lookup(from, name); !end.holds(holdsCNAME) {
			return name, end, false
		}
		name = targetOf(end.tree.first(end.node, dns.TypeCNAME))
	}
	return name, answer{}, true
}

// targetOf gives the name that an NS, CNAME, DNAME, MX or SRV record points at.
func targetOf(record *zone.Record) zone.Name {
	skip := 0
	switch record.Type {
	case dns.TypeMX:
		skip = 2
	case dns.TypeSRV:
		skip = 6
	}
	name, _ := zone.ReadName(record.Data[min(skip, len(record.Data)):])
	return name
}
