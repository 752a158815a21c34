package reporter

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/uasireport"
)

const binding = "http"

// recordsOf gives the records for the policy at a domain, with no more detail than its level allows (UASI -01 §11.2.1).
func recordsOf(cells map[signer]*cell, domain, level string) uasireport.Records {
	sums, all := map[signer]*counts{}, uasireport.Records{}
	record := func(key signer, c *counts) uasireport.Record {
		r := uasireport.Record{Binding: binding, Selector: key.selector, Trust: string(key.trust), Count: new(c.results.Total()), Results: &c.results, Causes: c.causes}
		if key.domain != domain {
			r.Subdomain = key.domain
		}
		return r
	}
	for key, c := range cells {
		if level == "d" {
			key.domain, key.selector = domain, ""
		}
		sum := cmp.Or(sums[key], &counts{})
		sum.add(c.counts)
		for _, s := range c.samples {
			if level != "f" {
				sum.count(s)
				continue
			}
			var one counts
			one.count(s)
			r := record(key, &one)
			if r.Time, r.Reason = s.at.UTC().Truncate(time.Second), s.reason; s.source.IsValid() {
				r.Address = s.source.String()
			}
			all = append(all, r)
		}
		if sum.results.Total() > 0 {
			sums[key] = sum
		}
	}
	for key, sum := range sums {
		r := record(key, sum)
		if level != "d" {
			for _, network := range slices.SortedFunc(maps.Keys(sum.sources), netip.Prefix.Compare) {
				r.Sources = append(r.Sources, uasireport.Source{Range: network.String(), Count: sum.sources[network]})
			}
		}
		all = append(all, r)
	}
	slices.SortStableFunc(all, func(a, b uasireport.Record) int {
		return cmp.Or(cmp.Compare(a.Subdomain, b.Subdomain), cmp.Compare(a.Selector, b.Selector), cmp.Compare(a.Trust, b.Trust), a.Time.Compare(b.Time))
	})
	return all
}
