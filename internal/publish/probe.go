package publish

import (
	"context"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// ProbePrefix starts the value of every probe record. Such a value at a probe's name is keyzone's, whichever run left it.
const ProbePrefix = "keyzone-check="

// Probed is what came of writing one probe record.
type Probed struct {
	// Receipt is for InSync. Written is true if the record may have changed, even despite Err.
	Receipt string
	Written bool
	Err     error
}

// Probe makes set the only probe record at each of the names. With no data in it, it leaves none.
func (s *Session) Probe(ctx context.Context, z *store.Zone, names []zone.Name, set zone.RRset) ([]Probed, error) {
	h, err := s.host(ctx, z)
	if err != nil {
		return nil, err
	}
	wants := make([]providers.Want, len(names))
	for i, name := range names {
		wants[i] = providers.Want{Key: providers.Key{Name: name, Type: dns.TypeTXT}, TTL: set.TTL, Data: set.Data}
	}
	outcomes, err := h.Converge(s.spending(ctx, false), wants, providers.Options{Urgent: true, Claim: func(_ providers.Want, record providers.Record) bool {
		return strings.HasPrefix(zone.JoinTXT(record.Data), ProbePrefix)
	}})
	if len(outcomes) == 0 {
		return nil, err
	}
	all := make([]Probed, len(outcomes))
	for i, outcome := range outcomes {
		all[i] = Probed{outcome.Receipt, outcome.Written && !isRefusal(outcome.Err), outcome.Err}
	}
	return all, nil
}
