package shared

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

// resolver is the judge: a cache that follows referrals and aliases from the registry down. It reads
// the servers' records itself, so that it shares nothing with the way in which keyzone asks them.
type resolver struct {
	site    *statetest.Site
	cuts    map[zone.Name]cached
	answers map[zone.Name]cached
}

type cached struct {
	records []zone.Record
	until   time.Time
}

func newResolver(site *statetest.Site) *resolver {
	return &resolver{site, map[zone.Name]cached{}, map[zone.Name]cached{}}
}

func (r *resolver) keep(records []zone.Record, ttl uint32) cached {
	return cached{records, r.site.State.Now().Add(time.Duration(ttl) * time.Second)}
}

func (r *resolver) fresh(entry cached) bool { return r.site.State.Now().Before(entry.until) }

// values gives the TXT values that a verifier gets for a name.
func (r *resolver) values(name zone.Name) (values []string) {
	for range 8 {
		if !r.fresh(r.answers[name]) {
			r.answers[name] = r.fetch(name)
		}
		records := r.answers[name].records
		if len(records) > 0 && records[0].Type == dns.TypeCNAME {
			name = zone.Name(records[0].Data)
			continue
		}
		for _, record := range records {
			values = append(values, zone.JoinTXT(record.Data))
		}
		break
	}
	return values
}

// fetch starts at the deepest cut that is still cached.
func (r *resolver) fetch(name zone.Name) cached {
	host, origin := statetest.Name(registryHost), statetest.Name("com")
	for above := name; above != origin; above = above.Parent() {
		if cut := r.cuts[above]; r.fresh(cut) {
			host, origin = zone.Name(cut.records[0].Data), above
			break
		}
	}
	for {
		all := r.site.DNS.Server(host).Records()
		soa := pick(all, origin, dns.TypeSOA)
		if len(soa) == 0 {
			return cached{}
		}
		var cut []zone.Record
		for above := name; above != origin; above = above.Parent() {
			if ns := pick(all, above, dns.TypeNS); len(ns) > 0 {
				cut = ns
			}
		}
		if cut == nil {
			return r.answer(all, soa[0], name)
		}
		host, origin = zone.Name(cut[0].Data), cut[0].Name
		r.cuts[origin] = r.keep(cut, cut[0].TTL)
	}
}

func (r *resolver) answer(all []zone.Record, soa zone.Record, name zone.Name) cached {
	exists := func(name zone.Name) bool {
		return slices.ContainsFunc(all, func(record zone.Record) bool { return record.Name.Within(name) })
	}
	owner := name
	for missing := name; !exists(missing); missing = missing.Parent() {
		owner, _ = missing.Parent().Child("*")
	}
	for _, rrtype := range []uint16{dns.TypeCNAME, dns.TypeTXT} {
		if found := pick(all, owner, rrtype); len(found) > 0 {
			return r.keep(found, found[0].TTL)
		}
	}
	return r.keep(nil, min(soa.TTL, binary.BigEndian.Uint32(soa.Data[len(soa.Data)-4:])))
}

func pick(all []zone.Record, name zone.Name, rrtype uint16) []zone.Record {
	return slices.DeleteFunc(slices.Clone(all), func(record zone.Record) bool { return record.Name != name || record.Type != rrtype })
}
