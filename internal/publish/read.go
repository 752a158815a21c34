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
	"github.com/keyzone/keyzone/zone"
)

// List gives every record of a declared zone at its provider. The state need not have the zone.
func (s *Session) List(ctx context.Context, declared config.Zone, settings config.Settings) ([]zone.Record, error) {
	h, err := s.openHost(ctx, &store.Zone{Config: declared}, settings)
	if err != nil {
		return nil, err
	}
	listed, err := h.List(ctx)
	return plainRecords(listed), err
}

// Read gives the TXT and CNAME records that a zone's provider has at a name.
func (s *Session) Read(ctx context.Context, z *store.Zone, name zone.Name) ([]zone.Record, error) {
	h, err := s.host(ctx, z)
	if err != nil {
		return nil, err
	}
	found, err := h.Read(ctx, providers.Key{Name: name, Type: dns.TypeTXT}, providers.Key{Name: name, Type: dns.TypeCNAME})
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
	return func(want providers.Want, record providers.Record) (ours bool) {
		if isOurs(want, record, nil) {
			return true
		}
		*failure = errors.Join(*failure, s.state.Store().Read(ctx, func(tx *store.Tx) error {
			revoked, err := keyrecord.RevokedAmong(tx, []zone.Record{plain(record)})
			ours = isOurs(want, record, revoked)
			return err
		}))
		return ours
	}
}
