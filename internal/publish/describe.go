package publish

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// describe learns whether the zone is signed, and what its parent should hold. What cannot be learned stays as it was.
func (l *listing) describe(ctx context.Context, nameservers Nameservers, z *store.Zone) (err error) {
	apex := keyrecord.Sets(slices.DeleteFunc(plainRecords(l.listed), func(record zone.Record) bool { return record.Name != z.Name() }))
	at := func(rrtype uint16) [][]byte { return apex[store.RRsetID{Name: z.Name(), Type: rrtype}].Data }
	l.noteNameservers(at(dns.TypeNS))
	if describer, ok := l.adapter.(providers.Describer); ok {
		if l.hosting.ZoneID, err = describer.ZoneID(ctx, z.Name()); err != nil {
			return err
		}
		described, err := describer.Describe(ctx, z.Name())
		if errors.Is(err, budget.ErrSpent) {
			return err
		}
		if len(described.Nameservers) > 0 {
			l.hosting.Nameservers = described.Nameservers
		}
		if err == nil {
			l.hosting.Signing, l.hosting.DS = store.SigningOf(described.Signed), described.DS
			if len(l.hosting.Nameservers) > 0 {
				return nil
			}
		} else {
			l.warn("its DNSSEC status could not be read: %v", err)
			l.hosting.Signing = ""
		}
	} else {
		l.hosting.Signing = ""
		// RFC 8078: the CDS set says what the parent should hold, and algorithm 0 that it should hold nothing.
		if cds := at(dns.TypeCDS); len(cds) > 0 || len(at(dns.TypeDNSKEY)) == 0 {
			l.hosting.DS = slices.DeleteFunc(cds, func(rdata []byte) bool { return len(rdata) < 3 || rdata[2] == 0 })
		}
	}
	l.askNameserver(ctx, nameservers, z, len(at(dns.TypeNS)) == 0)
	return nil
}

// askNameserver learns from DNS what the provider does not tell.
func (l *listing) askNameserver(ctx context.Context, nameservers Nameservers, z *store.Zone, withNS bool) {
	if z.Config.ConfirmedByFile() == "" {
		signing, ns := nameservers.Apex(ctx, z, withNS)
		l.hosting.Signing = cmp.Or(l.hosting.Signing, signing, z.Hosting.Signing)
		l.noteNameservers(ns.Data)
	}
}

func (l *listing) noteNameservers(data [][]byte) {
	if len(data) == 0 {
		return
	}
	l.hosting.Nameservers = make([]zone.Name, len(data))
	for i, rdata := range data {
		l.hosting.Nameservers[i] = zone.Name(rdata)
	}
	slices.Sort(l.hosting.Nameservers)
}
