package publish

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// comparison is records of a zone, from its provider or from DNS, held against the state.
type comparison struct {
	listed  []providers.Record
	hosting store.Hosting
	drift   []drift
	// marked lists the names at which a revocation marker has taken the place of a key.
	marked []zone.Name
}

// listing is one whole reading of a provider's zone.
type listing struct {
	*host
	comparison
	// unserved lists the RRsets that the provider holds, and its nameserver lacks.
	unserved []providers.Key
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
	case len(d.Edit.Remove) > 0 && d.Edit.Remove[0].Masked != "":
		return "its " + rrtype + " record is " + d.Edit.Remove[0].Masked + ", and so is not served as one"
	case d.Missing:
		return "a " + rrtype + " record is missing or altered"
	case len(d.Edit.Add) > 0:
		return fmt.Sprintf("its %s RRset has a TTL of %d, not %d", rrtype, d.Edit.Remove[len(d.Edit.Remove)-1].TTL, d.Edit.Add[0].TTL)
	}
	return "a " + rrtype + " record stands twice"
}

// list reads a whole zone, and writes nothing.
func (s *Session) list(ctx context.Context, seen *look) (*listing, error) {
	l := &listing{comparison: comparison{hosting: seen.zone.Hosting}}
	if err := s.unlessDown(seen.zone, func() error { return s.fetch(ctx, seen, l) }); err != nil {
		return nil, err
	}
	if err := s.compare(ctx, &l.comparison, l.Engine, withListedTTLs(seen.zone, seen.wants, l.listed), seen.pending); err != nil {
		return nil, err
	}
	hidden := l.findCuts(seen.zone.Name(), seen.wants)
	explained := map[providers.Key]bool{}
	for _, d := range l.drift {
		explained[d.Want.Key] = true
	}
	for _, d := range seen.drift {
		if d.Missing && !explained[d.Want.Key] && !hidden[d.Want.Name] {
			l.unserved = append(l.unserved, d.Want.Key)
			l.conflict(d.Want.Name.Bare() + ": " + describeUnserved(d.Want.Type))
		}
	}
	return l, nil
}

func describeUnserved(rrtype uint16) string {
	text := "the provider holds its " + dns.Type(rrtype).String() + " record, but a nameserver does not serve it"
	if rrtype == dns.TypeCNAME {
		return text + "; turn off the flattening of CNAMEs for the zone"
	}
	return text
}

// fetch goes by the ID that the state has for the zone, unless that fails or DNS disagrees:
// the zone may have been made anew, or have a twin by now.
func (s *Session) fetch(ctx context.Context, seen *look, l *listing) (err error) {
	z := *seen.zone
	if len(z.Lagging) > 0 || len(seen.drift) > 0 {
		z.Hosting.ZoneID = ""
	}
	for ; ; z.Hosting.ZoneID = "" {
		if l.host, err = s.openHost(ctx, &z, seen.settings); err != nil {
			return err
		}
		l.listed, err = l.List(ctx)
		if err == nil || z.Hosting.ZoneID == "" || z.Config.Provider.ZoneID != "" || errors.Is(err, providers.ErrGaveUp) || errors.Is(err, budget.ErrSpent) {
			return err
		}
	}
}

// compare finds the drift and the conflicts in c.listed. pending has the key of each of the wants.
func (s *Session) compare(ctx context.Context, c *comparison, engine *providers.Engine, wants []providers.Want, pending map[providers.Key]*store.Pending) error {
	revoked, err := s.revokedAmong(ctx, c.listed)
	if err != nil {
		return err
	}
	wants, copies := slices.Clone(wants), map[providers.Key]bool{}
	for _, record := range c.listed {
		if _, ours := pending[record.Key]; !ours && !copies[record.Key] && revoked.Has(plain(record)) {
			wants, copies[record.Key] = append(wants, providers.Want{Key: record.Key}), true
		}
	}
	c.hosting.Warnings, c.hosting.Conflicts = nil, nil
	claim := func(want providers.Want, record providers.Record) bool { return isOurs(want, record, revoked) }
	for _, outcome := range engine.Diff(c.listed, wants, claim) {
		if reviewed, refusal := review(outcome, false, true); refusal == nil && len(reviewed.Data) != len(outcome.Want.Data) {
			outcome = engine.Diff(outcome.Edit.Old, []providers.Want{reviewed}, claim)[0]
		}
		d, p := drift{outcome, slices.ContainsFunc(plainRecords(outcome.Edit.Remove), revoked.Has)}, pending[outcome.Want.Key]
		if outcome.Differs() && (p == nil || d.revoked && !p.Urgent) {
			c.drift = append(c.drift, d)
		}
		c.judgeStrangers(outcome, p != nil)
	}
	return nil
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
