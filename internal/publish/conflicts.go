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

func (l *listing) warn(format string, args ...any) {
	if len(l.hosting.Warnings) < keptRemarks {
		l.hosting.Warnings = append(l.hosting.Warnings, fmt.Sprintf(format, args...))
	}
}

func (l *listing) conflict(text string) {
	if len(l.hosting.Conflicts) < keptRemarks {
		l.hosting.Conflicts = append(l.hosting.Conflicts, text)
	}
}

// judgeStrangers notes what other people's values mean for one of keyzone's RRsets.
func (l *listing) judgeStrangers(outcome providers.Outcome, pending bool) {
	want, foreign := outcome.Want, plainRecords(outcome.Foreign)
	switch {
	case !isLive(want) || !slices.ContainsFunc(foreign, keyrecord.IsIdentity):
	case outcome.Missing && !pending && slices.ContainsFunc(foreign, keyrecord.IsMarker):
		l.marked = append(l.marked, want.Name)
	case len(outcome.Edit.Old) > len(outcome.Foreign):
		l.conflict(keyrecord.Doubled(want.Name))
	}
}

func isLive(want providers.Want) bool {
	return len(want.Data) > 0 && keyrecord.IsLive(zone.Record{Name: want.Name, Type: want.Type, Data: want.Data[0]})
}

// findCuts notes other people's delegations and DNAMEs above keyzone's records.
func (l *listing) findCuts(origin zone.Name, wants []providers.Want) {
	cuts := map[zone.Name]uint16{}
	for _, record := range l.listed {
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
		if hidden && isLive(wants[i]) {
			l.conflict(fmt.Sprintf("someone else's %s record at %s hides %s, so verifiers do not find it; remove that record at the provider", dns.Type(cuts[cut]), cut.Bare(), name.Bare()))
			delete(cuts, cut)
		}
	}
}
