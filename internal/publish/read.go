package publish

import (
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// List gives every record of a declared zone at its provider. The state need not have the zone.
func (s *Session) List(ctx context.Context, declared config.Zone, settings config.Settings) ([]zone.Record, error) {
	h, err := s.openHost(ctx, &store.Zone{Config: declared}, settings)
	if err != nil {
		return nil, err
	}
	listed, err := h.List(s.spending(ctx, false))
	return plainRecords(listed), err
}

// Read gives the TXT and CNAME records that a zone's provider has at a name. It is part of a revocation.
func (s *Session) Read(ctx context.Context, z *store.Zone, name zone.Name) ([]zone.Record, error) {
	h, err := s.host(ctx, z)
	if err != nil {
		return nil, err
	}
	found, err := h.Read(s.spending(ctx, true), providers.Key{Name: name, Type: dns.TypeTXT}, providers.Key{Name: name, Type: dns.TypeCNAME})
	return plainRecords(found), err
}

func plain(record providers.Record) zone.Record {
	return zone.Record{Name: record.Name, Type: record.Type, TTL: record.TTL, Data: record.Data}
}

// plainRecords leaves out what has no data, such as a provider's alias.
func plainRecords(listed []providers.Record) (all []zone.Record) {
	for _, record := range listed {
		if record.Data != nil {
			all = append(all, plain(record))
		}
	}
	return all
}

// isOurs is the rule for a value that keyzone did not write so: another spelling of its own goes, and so does a revoked key.
func isOurs(want providers.Want, record providers.Record, revoked keyrecord.Revoked) bool {
	return revoked.Has(plain(record)) || keyrecord.Respells(plain(record), slices.Concat(want.Data, want.Withdrawn))
}

// claim applies isOurs, and asks the state about each value. Trouble with the state is left in failure.
func (s *Session) claim(ctx context.Context, failure *error) providers.Claim {
	return func(want providers.Want, record providers.Record) bool {
		if isOurs(want, record, nil) {
			return true
		}
		revoked, err := s.revokedAmong(ctx, []providers.Record{record})
		*failure = errors.Join(*failure, err)
		return isOurs(want, record, revoked)
	}
}

// Answers reports whether a zone's provider replies at all before ctx ends.
func (s *Session) Answers(ctx context.Context, z *store.Zone, settings config.Settings) bool {
	h, err := s.openHost(ctx, z, settings)
	if err == nil {
		_, err = h.Read(s.spending(ctx, false), providers.Key{Name: z.Name(), Type: dns.TypeTXT})
	}
	return ctx.Err() == nil && !errors.Is(err, providers.ErrGaveUp)
}

// Taken gives the names, of RRsets that are to be written for the first time, at which the provider has someone else's record.
func (s *Session) Taken(ctx context.Context, z *store.Zone, settings config.Settings, sets []zone.RRset) (names []zone.Name, err error) {
	h, err := s.openHost(ctx, z, settings)
	if err != nil {
		return nil, err
	}
	var keys []providers.Key
	for _, set := range sets {
		keys = append(keys, providers.Key{Name: set.Name, Type: dns.TypeTXT}, providers.Key{Name: set.Name, Type: dns.TypeCNAME})
	}
	found, err := h.Read(s.spending(ctx, false), keys...)
	if err != nil {
		return nil, err
	}
	revoked, err := s.revokedAmong(ctx, found)
	held := map[zone.Name][]providers.Record{}
	for _, record := range found {
		held[record.Name] = append(held[record.Name], record)
	}
	for _, set := range sets {
		if slices.ContainsFunc(held[set.Name], func(record providers.Record) bool {
			same := record.Type == set.Type && providers.Holds(set.Type, set.Data, record.Data)
			return keyrecord.IsIdentity(plain(record)) && !same && !isOurs(providers.Want{Data: set.Data}, record, revoked)
		}) {
			names = append(names, set.Name)
		}
	}
	return names, err
}

func (s *Session) revokedAmong(ctx context.Context, listed []providers.Record) (revoked keyrecord.Revoked, err error) {
	err = s.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		revoked, err = keyrecord.RevokedAmong(tx, plainRecords(listed))
		return err
	})
	return revoked, err
}

// Strange gives the records at a zone's provider that keyzone neither has published nor is withdrawing.
// It comes before a revocation, and leaves that room in the rate limit, however many zones are searched.
func (s *Session) Strange(ctx context.Context, z *store.Zone) ([]zone.Record, error) {
	wants, _, err := s.published(ctx, z.ID)
	if err != nil {
		return nil, err
	}
	h, err := s.host(ctx, z)
	if err != nil {
		return nil, err
	}
	terms := budget.Of(s.spending(ctx, true))
	terms.Search = true
	listed, err := h.List(budget.With(ctx, terms))
	own := make(map[providers.Key][][]byte, len(wants))
	for _, want := range wants {
		own[want.Key] = slices.Concat(want.Data, want.Withdrawn)
	}
	return plainRecords(slices.DeleteFunc(listed, func(record providers.Record) bool { return providers.Holds(record.Type, own[record.Key], record.Data) })), err
}
