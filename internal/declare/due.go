package declare

import (
	"maps"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/rotation"
)

// ListDueWork lists what a run would do even if nothing were declared anew.
func (p *Planner) ListDueWork() error {
	steps, err := p.Tx.StepsDue(p.Now)
	if err != nil {
		return err
	}
	deliveries, err := p.Tx.DeliveriesDue(p.Now)
	if err != nil {
		return err
	}
	ids, err := p.Identities(store.NamesOf(append(steps, deliveries...))...)
	for _, id := range ids {
		for _, step := range []rotation.Step{rotation.Next(&id.Identity.Identity, p.Now), rotation.NextDelivery(&id.Identity.Identity)} {
			if step.Due(p.Now) {
				p.note(Do, "identity", id.Name, string(step.Action))
			}
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(p.old)) {
		z := p.old[origin]
		if z.Due.Set && !z.Due.At.After(p.Now) && !change.WatchesParent(z.Zone) {
			p.note(Do, "zone", origin, "re-sign, or take the next DNSSEC step")
		}
		if z.Unconfirmed() {
			p.note(Do, "zone", origin, "confirm a stored change")
		}
	}
	return err
}
