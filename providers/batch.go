package providers

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// unit is one name's change, with the outcomes that it decides.
type unit struct {
	Change
	outcomes []*Outcome
}

// rank puts a new delegation first, since it takes over from the records below it,
// and then removals, which make room under a quota.
func (u *unit) rank() int {
	switch {
	case slices.ContainsFunc(u.Edits, func(edit Edit) bool { return edit.Type == dns.TypeNS && len(edit.Add) > 0 }):
		return 0
	case !slices.ContainsFunc(u.Edits, func(edit Edit) bool { return len(edit.Add) > len(edit.Remove) }):
		return 1
	}
	return 2
}

// unitsOf groups the edits by name. A name with an RRset that cannot converge is left whole.
func unitsOf(open []*Outcome) []*unit {
	var units []*unit
	byName, blocked := map[zone.Name]*unit{}, map[zone.Name]error{}
	for _, outcome := range open {
		if outcome.Err != nil && outcome.Want.Type == dns.TypeNS {
			holdBack(open, outcome.Want.Name, outcome.Err)
		}
	}
	for _, outcome := range open {
		blocked[outcome.Want.Name] = cmp.Or(blocked[outcome.Want.Name], outcome.Err)
	}
	for _, outcome := range open {
		name := outcome.Want.Name
		if outcome.Err = blocked[name]; outcome.Err == nil && outcome.Differs() && !outcome.landed {
			if byName[name] == nil {
				byName[name] = &unit{Change: Change{Name: name}}
				units = append(units, byName[name])
			}
			u := byName[name]
			u.Edits, u.outcomes = append(u.Edits, outcome.Edit), append(u.outcomes, outcome)
			slices.SortFunc(u.Edits, func(a, b Edit) int { return cmp.Compare(a.Type, b.Type) })
		}
	}
	slices.SortStableFunc(units, func(a, b *unit) int { return cmp.Compare(a.rank(), b.rank()) })
	return units
}

// holdBack fails the changes below a delegation that could not be made: records leave a parent only once it refers to the child.
func holdBack(outcomes []*Outcome, cut zone.Name, err error) {
	for _, outcome := range outcomes {
		if outcome.Want.Name.Within(cut) {
			outcome.Err = cmp.Or(outcome.Err, err)
		}
	}
}

// write sends the edits in batches, and gives the outcomes that an error left open.
func (e *Engine) write(ctx context.Context, open []*Outcome, urgent bool) ([]*Outcome, error) {
	// Enough to single out one bad change in the largest batch. Each write that passes earns as many again.
	const patience = 12
	for queue, splits := e.batches(unitsOf(open)), patience; len(queue) > 0; {
		batch := slices.DeleteFunc(queue[0], func(u *unit) bool { return u.outcomes[0].Err != nil })
		if queue[0] = batch; len(batch) == 0 {
			queue = queue[1:]
			continue
		}
		switch err := e.writeBatch(ctx, batch); {
		case err == nil:
			queue, splits = queue[1:], patience
		case !errors.Is(err, ErrRejected):
			return slices.DeleteFunc(outcomesOf(slices.Concat(queue...)), func(o *Outcome) bool { return o.Err != nil }), err
		case len(batch) > 1 && (splits > 0 || urgent):
			queue, splits = slices.Replace(queue, 0, 1, batch[:len(batch)/2], batch[len(batch)/2:]), splits-1
		default:
			queue = queue[1:]
			for _, u := range batch {
				for _, outcome := range u.outcomes {
					outcome.Err = err
				}
				if u.rank() == 0 {
					holdBack(outcomesOf(slices.Concat(queue...)), u.Name, err)
				}
			}
		}
	}
	return nil, nil
}

func outcomesOf(units []*unit) (outcomes []*Outcome) {
	for _, u := range units {
		outcomes = append(outcomes, u.outcomes...)
	}
	return outcomes
}

func (e *Engine) batches(units []*unit) (batches [][]*unit) {
	const full = 1 + 1e-9 // so that rounding does not keep the last change out
	load := 0.0
	for _, u := range units {
		share := e.backend.Load(u.Change)
		if load += share; len(batches) == 0 || load > full {
			batches, load = append(batches, nil), share
		}
		batches[len(batches)-1] = append(batches[len(batches)-1], u)
	}
	return batches
}

func (e *Engine) writeBatch(ctx context.Context, batch []*unit) error {
	changes := make([]Change, len(batch))
	for i, u := range batch {
		changes[i] = u.Change
	}
	receipt, err := e.backend.Write(ctx, e.origin, changes)
	for _, outcome := range outcomesOf(batch) {
		outcome.Written, outcome.Receipt = true, receipt
	}
	return err
}
