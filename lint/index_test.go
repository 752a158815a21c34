package lint

import (
	"fmt"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Each record brings three names with none, so the index outgrows the room that the records suggest.
func TestTheIndexFindsEachNameAndNoOther(t *testing.T) {
	const origin, count = zone.Name("\x07example\x00"), 5000
	z := Zone{Origin: origin}
	for i := range 2 * count {
		name := zone.Name(fmt.Sprintf("\x01a\x01b\x01c\x04%04d", i%count)) + origin
		z.Records = append(z.Records, zone.Record{Name: name, Type: dns.TypeTXT, Data: []byte{0}})
	}
	tree := newTree(&z)
	if len(tree.nodes) != 1+4*count {
		t.Fatalf("%d names", len(tree.nodes))
	}
	for i := range tree.nodes {
		n := &tree.nodes[i]
		if tree.find(n.name) != n || tree.find("\x01z"+n.name) != nil || i > 0 && tree.nodes[n.parent].name != n.name.Parent() {
			t.Fatalf("%s is not in its place", n.name)
		}
	}
}
