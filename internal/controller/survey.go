package controller

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// survey is one whole reading of a provider's zone, compared with the state.
type survey struct {
	*host
	listed  []providers.Record
	hosting store.Hosting
	drift   []drift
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

// survey lists a zone, and writes nothing. A zone with no ID has nothing at the provider yet.
func (c *Controller) survey(ctx context.Context, stored store.Zone, settings config.Settings, shared *accounts) (*survey, error) {
	// The state is read first: a change that overtakes the listing then shows as one of the state, and not as drift.
	wants, pending, err := c.published(ctx, stored.ID)
	if err != nil {
		return nil, err
	}
	s := &survey{hosting: stored.Hosting}
	stored.Hosting.ZoneID = "" // the zone may have been made anew, or have a twin by now
	if s.host, err = c.openHost(ctx, &stored, settings, shared); err != nil {
		return nil, err
	}
	if s.listed, err = s.List(ctx); err != nil {
		return nil, err
	}
	var revoked barred
	if err := c.store.Read(ctx, func(tx *store.Tx) (err error) {
		revoked, err = barredAmong(tx, s.listed)
		return err
	}); err != nil {
		return nil, err
	}
	for _, record := range s.listed {
		if _, ours := pending[record.Key]; !ours && revoked.has(record) {
			wants, pending[record.Key] = append(wants, providers.Want{Key: record.Key}), nil
		}
	}
	s.hosting.Warnings = nil
	claim := func(want providers.Want, record providers.Record) bool {
		return revoked.has(record) || respells(want, record)
	}
	for _, outcome := range s.Diff(s.listed, wants, claim) {
		d, p := drift{outcome, slices.ContainsFunc(outcome.Edit.Remove, revoked.has)}, pending[outcome.Want.Key]
		if outcome.Differs() && (p == nil || d.revoked && !p.Urgent) {
			s.drift = append(s.drift, d)
		}
		if len(outcome.Want.Data) > 0 && slices.ContainsFunc(outcome.Foreign, isIdentityRecord) {
			s.warn("%s also holds a record that keyzone did not publish, which verifiers may take in its place; remove it at the provider", outcome.Want.Name.Bare())
		}
	}
	return s, s.describe(ctx, c, &stored)
}

func (s *survey) warn(format string, args ...any) {
	const kept = 20
	if len(s.hosting.Warnings) < kept {
		s.hosting.Warnings = append(s.hosting.Warnings, fmt.Sprintf(format, args...))
	}
}

// published gives every RRset that keyzone has in a zone. The map has each one's key, with its pending row if there is one.
func (c *Controller) published(ctx context.Context, zoneID int64) (wants []providers.Want, pending map[providers.Key]*store.Pending, err error) {
	pending = map[providers.Key]*store.Pending{}
	err = c.store.Read(ctx, func(tx *store.Tx) error {
		for _, urgent := range []bool{true, false} {
			for after := zone.Name(""); ; {
				rows, last, err := tx.PendingAfter(zoneID, urgent, after, confirmBatch)
				if err != nil {
					return err
				}
				if after = last; len(rows) == 0 {
					break
				}
				for _, p := range rows {
					pending[providers.Key{Name: p.Name, Type: p.Type}] = &p
				}
			}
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
	slices.SortFunc(wants, func(a, b providers.Want) int { return compareNames(a.Name, b.Name) })
	return wants, pending, err
}

// describe learns whether the zone is signed, and what its parent should hold. What cannot be learned stays as it was.
func (s *survey) describe(ctx context.Context, c *Controller, z *store.Zone) (err error) {
	apex := setsOf(slices.DeleteFunc(slices.Clone(s.listed), func(record providers.Record) bool { return record.Name != z.Name() }))
	at := func(rrtype uint16) [][]byte { return apex[providers.Key{Name: z.Name(), Type: rrtype}].Data }
	s.noteNameservers(at(dns.TypeNS))
	if describer, ok := s.adapter.(providers.Describer); ok {
		if s.hosting.ZoneID, err = describer.ZoneID(ctx, z.Name()); err != nil {
			return err
		}
		described, err := describer.Describe(ctx, z.Name())
		if len(described.Nameservers) > 0 {
			s.hosting.Nameservers = described.Nameservers
		}
		if err == nil {
			s.hosting.Signing, s.hosting.DS = store.SigningOf(described.Signed), described.DS
			if len(s.hosting.Nameservers) > 0 {
				return nil
			}
		} else {
			s.warn("its DNSSEC status could not be read: %v", err)
			s.hosting.Signing = ""
		}
	} else {
		s.hosting.Signing = ""
		// RFC 8078: the CDS set says what the parent should hold, and algorithm 0 that it should hold nothing.
		if cds := at(dns.TypeCDS); len(cds) > 0 || len(at(dns.TypeDNSKEY)) == 0 {
			s.hosting.DS = slices.DeleteFunc(cds, func(rdata []byte) bool { return len(rdata) < 3 || rdata[2] == 0 })
		}
	}
	s.askNameserver(ctx, c, z, len(at(dns.TypeNS)) == 0)
	return nil
}

// askNameserver learns from DNS what the provider does not tell.
func (s *survey) askNameserver(ctx context.Context, c *Controller, z *store.Zone, needsNS bool) {
	const patience = 2 * time.Second
	if confirmedByFile(z.Config) != "" {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	known := s.hosting.Signing != ""
	if !known {
		s.hosting.Signing = z.Hosting.Signing
	}
	servers, _ := c.authorities(ctx, z) // the confirmation reports a failure
	for _, server := range servers {
		answer, err := c.Network.Ask(ctx, server.Reachable()[0], z.Name(), dns.TypeSOA)
		if err != nil || len(answer.Set.Data) == 0 {
			continue
		}
		if !known {
			s.hosting.Signing = store.SigningOf(!answer.SignedUntil.IsZero())
		}
		if needsNS {
			answer, _ = c.Network.Ask(ctx, server.Reachable()[0], z.Name(), dns.TypeNS)
			s.noteNameservers(answer.Set.Data)
		}
		return
	}
}

func (s *survey) noteNameservers(data [][]byte) {
	if len(data) == 0 {
		return
	}
	s.hosting.Nameservers = make([]zone.Name, len(data))
	for i, rdata := range data {
		s.hosting.Nameservers[i] = zone.Name(rdata)
	}
	slices.Sort(s.hosting.Nameservers)
}
