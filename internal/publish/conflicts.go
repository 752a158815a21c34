package publish

import (
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// keptRemarks bounds the warnings, and the conflicts, that a zone's row holds.
const keptRemarks = 20

func (c *comparison) warn(format string, args ...any) {
	if len(c.hosting.Warnings) < keptRemarks {
		c.hosting.Warnings = append(c.hosting.Warnings, fmt.Sprintf(format, args...))
	}
}

func (c *comparison) conflict(text string) {
	if len(c.hosting.Conflicts) < keptRemarks {
		c.hosting.Conflicts = append(c.hosting.Conflicts, text)
	}
}

// judgeStrangers notes what other people's values mean for one of keyzone's RRsets.
func (c *comparison) judgeStrangers(outcome providers.Outcome, pending bool) {
	want, foreign := outcome.Want, plainRecords(outcome.Foreign)
	switch {
	case !isLive(want) || !slices.ContainsFunc(foreign, keyrecord.IsIdentity):
	case outcome.Missing && !pending && slices.ContainsFunc(foreign, keyrecord.IsMarker):
		c.marked = append(c.marked, want.Name)
	case len(outcome.Edit.Old) > len(outcome.Foreign):
		c.conflict(keyrecord.Doubled(want.Name))
	}
}

func isLive(want providers.Want) bool {
	return len(want.Data) > 0 && keyrecord.IsLive(zone.Record{Name: want.Name, Type: want.Type, Data: want.Data[0]})
}

// findCuts notes other people's delegations and DNAMEs above keyzone's records, and gives the names that they hide.
func (c *comparison) findCuts(origin zone.Name, wants []providers.Want) map[zone.Name]bool {
	cuts, named, below := map[zone.Name]uint16{}, map[zone.Name]bool{}, map[zone.Name]bool{}
	for _, record := range c.listed {
		if record.Type == dns.TypeDNAME || record.Type == dns.TypeNS && record.Name != origin {
			cuts[record.Name] = record.Type
		}
	}
	for _, want := range wants {
		if want.Type == dns.TypeNS {
			delete(cuts, want.Name)
		}
	}
	for i := 0; len(cuts) > 0 && i < len(wants); i++ {
		name := wants[i].Name
		cut, hidden := config.Home(name, func(above zone.Name) bool {
			return cuts[above] == dns.TypeNS || cuts[above] == dns.TypeDNAME && above != name
		})
		if below[name] = hidden; hidden && !named[cut] && isLive(wants[i]) {
			c.conflict(fmt.Sprintf("someone else's %s record at %s hides %s, so verifiers do not find it; remove that record at the provider", dns.Type(cuts[cut]), cut.Bare(), name.Bare()))
			named[cut] = true
		}
	}
	return below
}
