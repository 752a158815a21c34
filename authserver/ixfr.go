package authserver

import (
	"context"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Journal is the history that incremental transfers are made from.
type Journal interface {
	// Changes gives a zone's changesets from serial since onwards, oldest first.
	// If it gives none, fails, or does not reach the version being served, the
	// client gets the whole zone. It is called concurrently.
	Changes(ctx context.Context, origin zone.Name, since uint32) ([]zone.Changeset, error)
}

// changesBetween gives an unbroken history between two serials, or nil.
func (s *Server) changesBetween(origin zone.Name, from, to uint32) []zone.Changeset {
	if s.config.Journal == nil {
		return nil
	}
	changes, err := s.config.Journal.Changes(s.aborted, origin, from)
	if err != nil {
		s.log.Warn("cannot read the journal; sending the whole zone", "zone", origin, "error", err)
		return nil
	}
	for i, change := range changes {
		if change.From != from || !slices.ContainsFunc(change.Removed, isSOA) || !slices.ContainsFunc(change.Added, isSOA) {
			break
		}
		if from = change.To; from == to {
			return changes[:i+1]
		}
	}
	return nil
}

func isSOA(set zone.RRset) bool { return set.Type == dns.TypeSOA && len(set.Data) == 1 }

func (r *responder) sendChanges(changes []zone.Changeset) error {
	for _, change := range changes {
		if err := r.sendDifference(change.Removed, change.Added); err != nil {
			return err
		}
		if err := r.sendDifference(change.Added, change.Removed); err != nil {
			return err
		}
	}
	return nil
}

// sendDifference sends the SOA of sets, and then their records that others lack.
func (r *responder) sendDifference(sets, others []zone.RRset) error {
	type identity struct {
		name   zone.Name
		rrtype uint16
		ttl    uint32 // a new TTL replaces every record
	}
	counterparts := make(map[identity]zone.RRset, len(others))
	for _, set := range others {
		counterparts[identity{set.Name, set.Type, set.TTL}] = set
	}
	soa := sets[slices.IndexFunc(sets, isSOA)]
	if err := r.sendMissing(soa, dns.TypeSOA, soa.Data, nil); err != nil {
		return err
	}
	for _, set := range sets {
		other := counterparts[identity{set.Name, set.Type, set.TTL}]
		if set.Type != dns.TypeSOA {
			if err := r.sendMissing(set, set.Type, set.Data, other.Data); err != nil {
				return err
			}
		}
		if err := r.sendMissing(set, dns.TypeRRSIG, set.Sigs, other.Sigs); err != nil {
			return err
		}
	}
	return nil
}

func (r *responder) sendMissing(set zone.RRset, rrtype uint16, list, shared [][]byte) error {
	for _, rdata := range list {
		if slices.ContainsFunc(shared, func(other []byte) bool { return string(other) == string(rdata) }) {
			continue
		}
		if err := r.sendRecord([]byte(set.Name), rrtype, set.TTL, rdata); err != nil {
			return err
		}
	}
	return nil
}
