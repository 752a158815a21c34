package rfc2136

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

// List implements providers.Batcher, by a zone transfer.
func (p *Provider) List(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	return pace.Retry(ctx, providers.ErrTemporary, func() ([]providers.Record, error) { return p.transfer(ctx, origin) })
}

func (p *Provider) transfer(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	const permission = "transfer the zone (AXFR)"
	s := &session{Provider: p}
	if err := s.dial(ctx); err != nil {
		return nil, p.explain(ctx, err, permission)
	}
	defer s.close()
	conn := s.conn
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	transfer := dns.Transfer{Conn: &dns.Conn{Conn: conn}, ReadTimeout: timeout, TsigSecret: p.secrets()}
	envelopes, err := transfer.In(p.signed(new(dns.Msg).SetAxfr(origin.String())), p.options.Server)
	if err != nil {
		return nil, p.explain(ctx, err, permission)
	}
	var all []dns.RR
	for envelope := range envelopes {
		all, err = append(all, envelope.RR...), envelope.Error
	}
	switch {
	case err != nil && strings.Contains(err.Error(), "xfr rcode") && !strings.HasSuffix(err.Error(), fmt.Sprint(" ", dns.RcodeServerFailure)):
		return nil, p.denied("a transfer with a refusal", permission)
	case err != nil:
		return nil, p.explain(ctx, err, permission)
	case len(all) < 2:
		return nil, fmt.Errorf("the transfer from %s is incomplete", p.options.Server)
	}
	records, err := recordsOf(all[1:]) // the SOA comes twice
	return slices.DeleteFunc(records, func(record providers.Record) bool { return !record.Name.Within(origin) }), err
}

func recordsOf(section []dns.RR) (records []providers.Record, err error) {
	for _, rr := range section {
		set, err := zone.FromRR(rr)
		if err != nil {
			return nil, err
		}
		records = append(records, providers.Record{Key: providers.Key{Name: set.Name, Type: set.Type}, TTL: set.TTL, Data: set.Data[0]})
	}
	return records, nil
}

// errHidden says that no query shows what the zone holds at a name, as below a delegation.
var errHidden = errors.New("hidden")

// Read implements providers.Batcher. It transfers the zone only for names that a delegation hides.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	s := &session{Provider: p, wildcards: map[providers.Key][]providers.Record{}}
	defer s.close()
	// Any other query at a name also shows its CNAME.
	asked, seen := map[zone.Name]bool{}, map[providers.Key]bool{}
	for _, key := range keys {
		asked[key.Name] = asked[key.Name] || key.Type != dns.TypeCNAME
	}
	for _, key := range keys {
		if key.Type == dns.TypeCNAME && asked[key.Name] {
			continue
		}
		records, err := pace.Retry(ctx, providers.ErrTemporary, func() ([]providers.Record, error) { return s.read(ctx, origin, key) })
		if errors.Is(err, errHidden) {
			return p.List(ctx, origin)
		} else if err != nil {
			return nil, err
		}
		if len(records) > 0 && !seen[records[0].Key] {
			seen[records[0].Key], all = true, append(all, records...)
		}
	}
	return all, nil
}

// answer gives what a query shows of the RRset, or else the name's CNAME.
func (s *session) answer(ctx context.Context, origin zone.Name, key providers.Key) ([]providers.Record, error) {
	query := new(dns.Msg).SetQuestion(key.Name.String(), key.Type)
	query.RecursionDesired = false
	reply, err := s.exchange(ctx, query, "query the zone")
	if err != nil {
		return nil, err
	}
	if reply.Rcode != dns.RcodeSuccess && reply.Rcode != dns.RcodeNameError || reply.Truncated {
		return nil, fmt.Errorf("%s answers %s, or in part, to a query for %s", s.options.Server, dns.RcodeToString[reply.Rcode], key)
	}
	records, err := recordsOf(reply.Answer)
	if err != nil {
		return nil, err
	}
	authority, err := recordsOf(reply.Ns)
	if err != nil {
		return nil, err
	}
	records = slices.DeleteFunc(records, func(r providers.Record) bool {
		return r.Name != key.Name || r.Type != key.Type && r.Type != dns.TypeCNAME
	})
	fromChild := len(records) == 0 && slices.ContainsFunc(authority, func(r providers.Record) bool { return r.Type == dns.TypeSOA && r.Name != origin })
	if !reply.Authoritative || fromChild || key.Type == dns.TypeNS && key.Name != origin && len(records) > 0 {
		return nil, errHidden
	}
	return records, nil
}

// likeWildcard reports whether a wildcard would give these records if their name did not exist.
func (s *session) likeWildcard(ctx context.Context, origin zone.Name, records []providers.Record) (bool, error) {
	key := records[0].Key
	star, err := key.Name.Parent().Child("*")
	if err != nil || key.Name == origin || key.Name == star {
		return false, nil //nolint:nilerr // no wildcard stands in for such a name
	}
	key.Name = star
	wild, asked := s.wildcards[key]
	if !asked {
		if wild, err = s.answer(ctx, origin, key); err != nil {
			return false, err
		}
		s.wildcards[key] = wild
	}
	return slices.ContainsFunc(wild, func(r providers.Record) bool { return bytes.Equal(r.Data, records[0].Data) }), nil
}

// read is answer, for the zone's own data alone.
func (s *session) read(ctx context.Context, origin zone.Name, key providers.Key) ([]providers.Record, error) {
	records, err := s.answer(ctx, origin, key)
	if err != nil || len(records) == 0 {
		return nil, err
	}
	if records[0].Type != dns.TypeCNAME && !s.wary.Load() {
		if doubtful, err := s.likeWildcard(ctx, origin, records); err != nil || !doubtful {
			return records, err
		}
	}
	// A prerequisite looks at the zone's own data, where an answer may come from a wildcard or a child zone.
	for _, candidate := range [][]providers.Record{records, nil} {
		if err := s.require(ctx, origin, records[0].Key, candidate); !errors.Is(err, providers.ErrConflict) {
			return candidate, err
		}
	}
	return nil, errHidden
}
