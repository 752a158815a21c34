package providers

import (
	"context"
	"fmt"
	"slices"

	"github.com/libdns/libdns"

	"github.com/keyzone/keyzone/zone"
)

// LibDNS implements the libdns interfaces on a Batcher. An adapter embeds it.
// Its writes return once they have settled.
type LibDNS struct{ backend Batcher }

// NewLibDNS gives the libdns methods of backend.
func NewLibDNS(backend Batcher) LibDNS { return LibDNS{backend} }

// GetRecords implements libdns.RecordGetter.
func (l LibDNS) GetRecords(ctx context.Context, zoneName string) ([]libdns.Record, error) {
	origin, err := zone.ParseName(zoneName)
	if err != nil {
		return nil, err
	}
	records, err := l.backend.List(ctx, origin)
	return allToLibDNS(origin, records), err
}

// AppendRecords implements libdns.RecordAppender. A value that joins an RRset takes the RRset's TTL.
func (l LibDNS) AppendRecords(ctx context.Context, zoneName string, records []libdns.Record) ([]libdns.Record, error) {
	origin, outcomes, err := l.put(ctx, zoneName, records, nil)
	var added []Record
	for _, outcome := range outcomes {
		added = append(added, outcome.Edit.Add...)
	}
	return allToLibDNS(origin, added), err
}

// SetRecords implements libdns.RecordSetter.
func (l LibDNS) SetRecords(ctx context.Context, zoneName string, records []libdns.Record) ([]libdns.Record, error) {
	origin, outcomes, err := l.put(ctx, zoneName, records, func(Want, Record) bool { return true })
	var set []Record
	for _, outcome := range outcomes {
		set = slices.Concat(set, outcome.Edit.Kept(), outcome.Edit.Add)
	}
	return allToLibDNS(origin, set), err
}

func (l LibDNS) put(ctx context.Context, zoneName string, records []libdns.Record, claim Claim) (zone.Name, []Outcome, error) {
	origin, given, err := allFromLibDNS(zoneName, records)
	if err != nil {
		return "", nil, err
	}
	for i, record := range given {
		if record.Data == nil {
			return "", nil, fmt.Errorf("%q is not the data of a %s record", records[i].RR().Data, records[i].RR().Type)
		}
	}
	outcomes, err := l.converge(ctx, origin, wantsOf(given, true), claim)
	return origin, outcomes, err
}

// DeleteRecords implements libdns.RecordDeleter.
func (l LibDNS) DeleteRecords(ctx context.Context, zoneName string, records []libdns.Record) ([]libdns.Record, error) {
	origin, patterns, err := allFromLibDNS(zoneName, records)
	if err != nil {
		return nil, err
	}
	matches := func(_ Want, record Record) bool {
		for i, pattern := range patterns {
			rr := records[i].RR()
			if pattern.Name == record.Name && (rr.Type == "" || pattern.Type == record.Type) && (rr.TTL == 0 || pattern.TTL == record.TTL) &&
				(rr.Data == "" || rr.Data == toLibDNS(origin, record).RR().Data || Holds(record.Type, [][]byte{pattern.Data}, record.Data)) {
				return true
			}
		}
		return false
	}
	targets := patterns
	if slices.ContainsFunc(patterns, func(pattern Record) bool { return pattern.Type == 0 }) {
		if targets, err = l.backend.List(ctx, origin); err != nil {
			return nil, err
		}
		targets = slices.DeleteFunc(targets, func(record Record) bool { return !matches(Want{}, record) })
	}
	outcomes, err := l.converge(ctx, origin, wantsOf(targets, false), matches)
	var removed []Record
	for _, outcome := range outcomes {
		removed = append(removed, outcome.Edit.Remove...)
	}
	return allToLibDNS(origin, removed), err
}

func (l LibDNS) converge(ctx context.Context, origin zone.Name, wants []Want, claim Claim) ([]Outcome, error) {
	engine := &Engine{origin: origin, backend: l.backend}
	outcomes, err := engine.Converge(ctx, wants, Options{Claim: claim, Urgent: true})
	if err != nil {
		return nil, err
	}
	return outcomes, engine.Wait(ctx, outcomes)
}

// wantsOf gives a want for each RRset of the records, with or without their values.
func wantsOf(records []Record, withData bool) (wants []Want) {
	at := map[Key]int{}
	for _, record := range records {
		if _, seen := at[record.Key]; !seen {
			at[record.Key], wants = len(wants), append(wants, Want{Key: record.Key, TTL: record.TTL})
		}
		if want := &wants[at[record.Key]]; withData {
			want.Data = append(want.Data, record.Data)
		}
	}
	return wants
}

func allFromLibDNS(zoneName string, records []libdns.Record) (zone.Name, []Record, error) {
	origin, err := zone.ParseName(zoneName)
	converted := make([]Record, len(records))
	for i := 0; err == nil && i < len(records); i++ {
		converted[i], err = fromLibDNS(origin, records[i])
	}
	return origin, converted, err
}

func allToLibDNS(origin zone.Name, records []Record) (converted []libdns.Record) {
	for _, record := range records {
		if record.Data != nil {
			converted = append(converted, toLibDNS(origin, record))
		}
	}
	return converted
}
