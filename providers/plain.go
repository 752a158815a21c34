package providers

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

// plain gives a provider that has only the libdns methods the shape of a Batcher.
// Its writes are not atomic, and every read lists the zone.
type plain struct {
	provider Provider
	// read holds the provider's own form of each record by Ref, since it may delete only that.
	read map[string]libdns.Record
}

func (p *plain) List(ctx context.Context, origin zone.Name) ([]Record, error) {
	listed, err := p.provider.GetRecords(ctx, origin.String())
	if err != nil {
		return nil, err
	}
	records := make([]Record, len(listed))
	p.read = make(map[string]libdns.Record, len(listed))
	for i, original := range listed {
		if records[i], err = fromLibDNS(origin, original); err != nil {
			return nil, err
		}
		records[i].Ref = fmt.Sprint(i)
		p.read[records[i].Ref] = original
	}
	return records, nil
}

func (p *plain) Read(ctx context.Context, origin zone.Name, _ []Key) ([]Record, error) {
	return p.List(ctx, origin)
}

func (*plain) Load(Change) float64     { return 1.0 / 100 }
func (*plain) TTL(asked uint32) uint32 { return asked }

// Write adds before it removes, so that a name is never empty between the two,
// except where the old record is in the new one's way.
func (p *plain) Write(ctx context.Context, origin zone.Name, changes []Change) (string, error) {
	var first, added, last []libdns.Record
	for _, change := range changes {
		alias := slices.ContainsFunc(change.Edits, func(edit Edit) bool { return edit.Type == dns.TypeCNAME })
		for _, edit := range change.Edits {
			var values [][]byte
			for _, record := range edit.Add {
				added, values = append(added, toLibDNS(origin, record)), append(values, record.Data)
			}
			for _, record := range edit.Remove {
				if alias || Holds(edit.Type, values, record.Data) {
					first = append(first, p.read[record.Ref])
				} else {
					last = append(last, p.read[record.Ref])
				}
			}
		}
	}
	for _, step := range []struct {
		call    func(context.Context, string, []libdns.Record) ([]libdns.Record, error)
		records []libdns.Record
	}{{p.provider.DeleteRecords, first}, {p.provider.AppendRecords, added}, {p.provider.DeleteRecords, last}} {
		if len(step.records) == 0 {
			continue
		}
		// libdns leaves the state after an error undefined, and has no word for a lasting one.
		if _, err := step.call(ctx, origin.String(), step.records); err != nil {
			return "", fmt.Errorf("%w: %w", ErrTemporary, err)
		}
	}
	return "", nil
}

func fromLibDNS(origin zone.Name, record libdns.Record) (Record, error) {
	rr := record.RR()
	text := rr.Name
	switch {
	case text == "" || text == "@":
		text = origin.String()
	case !strings.HasSuffix(text, "."):
		text += "." + strings.TrimPrefix(origin.String(), ".")
	}
	name, err := zone.ParseName(text)
	if err != nil {
		return Record{}, fmt.Errorf("the record name %q: %w", rr.Name, err)
	}
	converted := Record{Key: Key{name, dns.StringToType[strings.ToUpper(rr.Type)]}, TTL: uint32(rr.TTL / time.Second)}
	switch {
	case rr.Data == "": // to DeleteRecords it means every value
	case converted.Type == dns.TypeTXT:
		converted.Data = zone.PackTXT(rr.Data)
	default:
		converted.Data = rdata.Parse(converted.Type, rr.Data)
	}
	return converted, nil
}

func toLibDNS(origin zone.Name, record Record) libdns.Record {
	rr := libdns.RR{Name: "@", TTL: time.Duration(record.TTL) * time.Second, Type: dns.Type(record.Type).String()}
	if record.Name != origin {
		rr.Name = (record.Name[:len(record.Name)-len(origin)] + zone.Root).Bare()
	}
	if rr.Data = zone.JoinTXT(record.Data); record.Type != dns.TypeTXT {
		rr.Data = zone.DataText(record.Type, record.Data)
	}
	if typed, err := rr.Parse(); err == nil {
		return typed
	}
	return rr
}
