package change

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Unmatched gives a DS set, of any server that answered, with which resolvers would reject a zone that has these keys.
func (p *ParentDS) Unmatched(origin zone.Name, ring *dnssec.Keyring) [][]byte {
	for _, set := range p.Answered {
		if set.Name = origin; !ring.Validates(set) {
			return set.Data
		}
	}
	return nil
}

// CompareParent gives what is known of a zone's parent after a look. A mismatch stands until a server that answers shows otherwise.
func CompareParent(z *store.Zone, look *ParentDS, now time.Time) store.Parent {
	parent := z.Parent
	if parent.Compared, parent.Unasked = now, len(look.Answered) == 0; !parent.Unasked || z.Keyring.Validates(zone.RRset{Name: z.Name(), Data: parent.Unmatched}) {
		parent.Unmatched = look.Unmatched(z.Name(), &z.Keyring)
	}
	return parent
}

// NoteComparison stores what CompareParent gives, and tells of a mismatch that has come or gone.
func (z *Zone) NoteComparison(look *ParentDS) {
	was := len(z.Parent.Unmatched) > 0
	z.Parent, z.dirty = CompareParent(z.Zone, look, z.ch.Now), true
	switch is := len(z.Parent.Unmatched) > 0; {
	case is && !was:
		text := DescribeMismatch(z.Name(), z.Parent.Unmatched)
		z.ch.Audit("failed", z.Name(), text, "")
		z.ch.Event("failed", z.Name(), text)
	case was && !is:
		const text = "the parent's DS no longer makes the zone bogus"
		z.ch.Audit("dnssec", z.Name(), text, "")
		z.ch.Event("dnssec", z.Name(), text)
	}
}

// DescribeMismatch says that a DS set matches none of a zone's keys.
func DescribeMismatch(origin zone.Name, ds [][]byte) string {
	var tags []string
	for _, rdata := range ds {
		if len(rdata) >= 2 {
			tags = append(tags, fmt.Sprint(binary.BigEndian.Uint16(rdata)))
		}
	}
	return fmt.Sprintf("the parent's DS for %s (key %s) matches no key that keyzone signs it with, so validating resolvers reject keyzone's answers as bogus",
		origin.Bare(), strings.Join(slices.Compact(tags), " and "))
}

// PublishForeign replaces the other signers' keys.
func (z *Zone) PublishForeign(keys []dnssec.Key) {
	z.Keyring.Foreign = keys
	z.MaintainSoon()
	z.ch.Audit("dnssec", z.Name(), fmt.Sprintf("other signers' keys are now %d", len(keys)), "")
}
