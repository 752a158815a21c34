package publish

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// RepairDrift looks at a zone through DNS, which costs no call. It lists the zone if that shows
// something new or the zone's turn has come, and then makes pending what has drifted.
// Until a scheduler's next look, it gives the error of the last.
func (s *Session) RepairDrift(ctx context.Context, z *store.Zone, settings config.Settings, layout int64) error {
	last, every := s.listings.get(z.ID), s.options.ListEvery
	if start := s.state.Uptime(); every == 0 || start >= last.next || last.layout != layout || s.hasTurn(z) {
		last = lastListing{layout, start + every, s.lookAndRepair(s.spending(ctx, false), z, settings)}
		// A provider that is slow to fail must not take all of the scheduler's time.
		if end := s.state.Uptime(); last.err != nil {
			last.next = end + min(2*(end-start), every)
		}
		s.listings.set(z.ID, last)
	}
	return last.err
}

func (s *Session) lookAndRepair(ctx context.Context, z *store.Zone, settings config.Settings) error {
	seen, err := s.look(ctx, z, settings)
	if err != nil {
		return err
	}
	switch {
	case s.options.ListAll || z.Config.Provider.Type == config.ZoneFile || !z.Hosting.Listed && z.Failure == "" || seen.isNews() && z.Failure == "":
		return s.repairZone(ctx, seen)
	case z.Failure != "" && !s.hasTurn(z):
		return s.retry(z, func() error { return s.repairZone(ctx, seen) })
	case s.hasTurn(z):
		if err := s.repairZone(ctx, seen); z.Failure != "" || !errors.Is(err, budget.ErrSpent) {
			return err
		}
	}
	return nil
}

func (s *Session) repairZone(ctx context.Context, seen *look) error {
	stored := seen.zone
	l, err := s.list(ctx, seen)
	if err == nil {
		err = cmp.Or(l.describe(ctx, s.nameservers, stored), s.restAfter(ctx, stored, len(l.listed)))
	}
	if err != nil {
		return err
	}
	l.hosting.Seen = seen.digestAfter(len(l.drift) > 0)
	s.mu.Lock()
	s.checked[stored.ID] = true
	s.mu.Unlock()
	var suspect bool
	if err := s.state.Read(ctx, func(ch *change.Change) error {
		suspect = ch.Head.Rollback != nil || len(l.marked) > 0 || counterIsAhead(ch.Head, stored, l.listed)
		return nil
	}); err != nil {
		return err
	}
	for _, warning := range slices.Concat(l.hosting.Warnings, l.hosting.Conflicts) {
		if !slices.Contains(stored.Hosting.Warnings, warning) && !slices.Contains(stored.Hosting.Conflicts, warning) {
			s.logger.Warn(stored.Name().Bare() + ": " + warning)
		}
	}
	if l.hosting.Listed = true; !suspect && len(l.drift) == 0 && stored.Failure == "" && len(fields.Differing(stored.Hosting, l.hosting)) == 0 {
		return nil
	}
	return s.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		z, err := ch.Zone(stored.ID)
		if err != nil || z == nil || !z.Config.Provider.SamePlace(stored.Config.Provider) {
			return err
		}
		if l.hosting.Rounding, l.hosting.Compared = z.Hosting.Rounding, z.Hosting.Compared; len(fields.Differing(z.Hosting, l.hosting)) > 0 {
			z.Hosting = l.hosting
			z.MaintainSoon() // its delegation may have to follow
		}
		if z.Failure != "" && !z.Awaiting && len(l.drift) == 0 {
			z.Failure = ""
			z.Touch()
		}
		if suspect {
			err = l.withholdIfRolledBack(ch, z, stored)
		}
		for i := 0; err == nil && i < len(l.drift); i++ {
			err = repair(ch, z, l.drift[i])
		}
		return err
	})
}

// repair makes a drifted RRset pending. Its identity's waits start again, since caches may hold what was there.
func repair(ch *change.Change, z *change.Zone, d drift) error {
	name := d.Want.Name
	node, err := z.Node(name)
	if err != nil {
		return err
	}
	if now := node.Set(d.Want.Type); !d.revoked && (now.TTL != d.Want.TTL || !slices.EqualFunc(now.Data, d.Want.Data, slices.Equal)) {
		return nil // keyzone itself has changed it since
	}
	ids, err := ch.Holders(name)
	if err != nil || !d.revoked && slices.ContainsFunc(ids, func(id *change.Identity) bool { return id.Withheld != nil }) {
		return err
	}
	var holder zone.Name
	for _, id := range ids {
		if isCut(d.Want.Type) || !z.Publishes(id) {
			continue
		}
		if holder = id.Name; len(d.Edit.Add) > 0 {
			id.Republish()
			if err := ch.Publish(id); err != nil {
				return err
			}
		}
	}
	detail := d.String()
	if ch.Audit("drifted", name, detail, ""); d.revoked {
		ch.Event("failed", name, "someone put a revoked key back; it is removed again")
	}
	unwanted := zone.RRset{Name: name, Type: d.Want.Type}
	for _, record := range d.Edit.Remove {
		if !providers.Holds(record.Type, d.Want.Data, record.Data) {
			unwanted.Data = append(unwanted.Data, record.Data)
		}
	}
	return z.AwaitUrgently(d.revoked, name, unwanted, holder)
}

// Drift is an RRset that is not as keyzone published it.
type Drift struct {
	Name   zone.Name
	Detail string
}

// Preview lists a zone, and writes nothing. It gives the drift, and warnings: one if the zone,
// with so many records added, is near its quota.
func (s *Session) Preview(ctx context.Context, z store.Zone, settings config.Settings, added int) (drifted []Drift, warnings []string, err error) {
	const nearPercent, smallestQuota = 80, 200
	ctx = s.spending(ctx, false)
	seen, err := s.look(ctx, &z, settings)
	if err != nil {
		return nil, nil, err
	}
	l, err := s.list(ctx, seen)
	if err != nil {
		return nil, nil, err
	}
	if err := s.state.Read(ctx, func(ch *change.Change) error {
		if len(l.marked) > 0 || counterIsAhead(ch.Head, &z, l.listed) {
			warnings = append(warnings, z.Name().Bare()+": its provider shows that the state went back in time, so no missing key will be published until `keyzone recover`")
		}
		return nil
	}); err != nil {
		return nil, nil, err
	}
	for _, d := range l.drift {
		drifted = append(drifted, Drift{d.Want.Name, d.String()})
	}
	for _, key := range l.unserved {
		drifted = append(drifted, Drift{key.Name, describeUnserved(key.Type)})
	}
	// The quota can cost a call.
	if describer, ok := l.adapter.(providers.Describer); ok && (added > 0 || 100*len(l.listed) >= nearPercent*smallestQuota) {
		if used, limit := describer.Quota(ctx, z.Name(), l.listed); limit > 0 && 100*(used+added) >= nearPercent*limit {
			warnings = append(warnings, fmt.Sprintf(
				"%s would hold %d records of its quota of %d; to outgrow it, add a child zone such as _saip.%[1]s under `zones:`, and keyzone delegates it",
				z.Name().Bare(), used+added, limit))
		}
	}
	for _, warning := range slices.Concat(l.hosting.Warnings, l.hosting.Conflicts) {
		warnings = append(warnings, z.Name().Bare()+": "+warning)
	}
	return drifted, warnings, nil
}
