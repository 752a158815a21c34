package publish

import (
	"context"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// listing is one whole reading of a provider's zone, compared with the state.
type listing struct {
	*host
	listed  []providers.Record
	hosting store.Hosting
	drift   []drift
	// marked lists the names at which a revocation marker has taken the place of a key.
	marked []zone.Name
}

// drift is an RRset that someone else has altered.
type drift struct {
	providers.Outcome
	revoked bool
}

func (d drift) String() string {
	rrtype := dns.Type(d.Want.Type).String()
	switch {
	case d.revoked:
		return "its " + rrtype + " RRset holds a revoked key"
	case d.Missing:
		return "a " + rrtype + " record is missing or altered"
	case len(d.Edit.Add) > 0:
		return fmt.Sprintf("its %s RRset has a TTL of %d, not %d", rrtype, d.Edit.Remove[len(d.Edit.Remove)-1].TTL, d.Edit.Add[0].TTL)
	}
	return "a " + rrtype + " record stands twice"
}

// list reads a whole zone, and writes nothing. A zone with no ID has nothing at the provider yet.
func (s *Session) list(ctx context.Context, stored store.Zone, settings config.Settings) (*listing, error) {
	// The state is read first: a change that overtakes the listing then shows as one of the state, and not as drift.
	wants, pending, err := s.published(ctx, stored.ID)
	if err != nil {
		return nil, err
	}
	l := &listing{hosting: stored.Hosting}
	stored.Hosting.ZoneID = "" // the zone may have been made anew, or have a twin by now
	if l.host, err = s.openHost(ctx, &stored, settings); err != nil {
		return nil, err
	}
	if l.listed, err = l.List(ctx); err != nil {
		return nil, err
	}
	revoked, err := s.revokedAmong(ctx, l.listed)
	if err != nil {
		return nil, err
	}
	for _, record := range l.listed {
		if _, ours := pending[record.Key]; !ours && revoked.Has(plain(record)) {
			wants, pending[record.Key] = append(wants, providers.Want{Key: record.Key}), nil
		}
	}
	l.hosting.Warnings, l.hosting.Conflicts = nil, nil
	claim := func(want providers.Want, record providers.Record) bool {
		return isOurs(want, record, revoked)
	}
	outcomes := l.Diff(l.listed, wants, claim)
	for i, outcome := range outcomes {
		if reviewed, refusal := review(outcome, false, true); refusal == nil {
			wants[i] = reviewed
		}
	}
	for _, outcome := range l.Diff(l.listed, wants, claim) {
		d, p := drift{outcome, slices.ContainsFunc(plainRecords(outcome.Edit.Remove), revoked.Has)}, pending[outcome.Want.Key]
		if outcome.Differs() && (p == nil || d.revoked && !p.Urgent) {
			l.drift = append(l.drift, d)
		}
		l.judgeStrangers(outcome, p != nil)
	}
	l.findCuts(stored.Name(), wants)
	return l, l.describe(ctx, s.nameservers, &stored)
}

// published gives every RRset that keyzone has in a zone. The map has each one's key, with its pending row if there is one.
func (s *Session) published(ctx context.Context, zoneID int64) (wants []providers.Want, pending map[providers.Key]*store.Pending, err error) {
	pending = map[providers.Key]*store.Pending{}
	err = s.state.Store().Read(ctx, func(tx *store.Tx) error {
		if err := tx.EachPending(zoneID, func(p store.Pending) error {
			pending[providers.Key{Name: p.Name, Type: p.Type}] = &p
			return nil
		}); err != nil {
			return err
		}
		wanted := map[providers.Key]bool{}
		err := tx.Tree(zoneID).Each(func(node *dnssec.Node) error {
			for _, set := range node.Sets {
				want := providers.Want{Key: providers.Key{Name: set.Name, Type: set.Type}, TTL: set.TTL, Data: set.Data}
				if p := pending[want.Key]; p != nil {
					want.Withdrawn = p.Withdrawn
				} else {
					pending[want.Key] = nil
				}
				wants, wanted[want.Key] = append(wants, want), true
			}
			return nil
		})
		for key, p := range pending {
			if !wanted[key] {
				wants = append(wants, providers.Want{Key: key, Withdrawn: p.Withdrawn})
			}
		}
		return err
	})
	slices.SortFunc(wants, func(a, b providers.Want) int { return store.CompareNames(a.Name, b.Name) })
	return wants, pending, err
}
