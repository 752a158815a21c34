package web

import (
	"cmp"
	"maps"
	"slices"
	"strconv"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/page"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
)

// troubledAgents is how many enrolled agents the verdict reads for their problems.
const troubledAgents = 200

func (p pages) overview(c *call) error {
	ctx, query := c.Context(), c.URL.Query()
	filter, err := readFilter(c)
	if err != nil {
		return err
	}
	health, err := status.ReadHealth(ctx, p.State)
	if err != nil {
		return err
	}
	finder, err := status.NewFinder(ctx, p.State, filter)
	if err != nil {
		return err
	}
	v := page.View{Title: "Status", List: page.List{Filter: filter, Search: query.Get("q"), States: status.States, Protocols: status.Protocols, Origins: health.Origins()}}
	if err := loadIdentities(c, &v, finder); err != nil {
		return err
	}
	if filter.Zones != nil { // the verdict is always on the whole state
		if finder, err = status.NewFinder(ctx, p.State, status.Filter{Scope: filter.Scope}); err != nil {
			return err
		}
	}
	problems, more, err := finder.Problems(ctx, troubledAgents)
	if err != nil {
		return err
	}
	if summarise(&v, health, problems, more); !query.Has("zones") {
		v.Zones, v.Problems = v.Zones[:min(len(v.Zones), shownZones)], v.Problems[:min(len(v.Problems), shownProblems)]
	}
	if v.Entries, err = status.Log(ctx, p.State, "", 0, shownEntries); err != nil {
		return err
	}
	p.loadReports(c, &v)
	return p.render(c, page.Overview, v)
}

// loadIdentities lists by need, and then by name. A page goes on from the parameters `need` and
// `after`. With `after` alone, it goes on by name only.
func loadIdentities(c *call, v *page.View, finder *status.Finder) error {
	query, groups := c.URL.Query(), slices.Collect(slices.Chunk(status.Needs, 1))
	after, byName := query.Get("after"), query.Get("after") != "" && !query.Has("need")
	from, err := strconv.Atoi(cmp.Or(query.Get("need"), "0"))
	if err != nil || from < 0 || from >= len(groups) {
		return fault.Inputf("need is from 0 to %d", len(groups)-1)
	}
	if byName {
		groups = [][]store.Need{status.Needs}
	}
	query.Del("after")
	if query.Del("need"); after != "" {
		v.List.First = "?" + query.Encode() + "#list"
	}
	next := maps.Clone(query)
	for _, needs := range groups[from:] {
		room := page.Rows - len(v.Identities)
		ids, err := finder.Page(c.Context(), after, room+1, needs...)
		if after, v.Identities = "", append(v.Identities, ids[:min(len(ids), room)]...); err != nil {
			return err
		}
		if len(ids) > 0 && room > 0 && !byName {
			next.Set("need", strconv.Itoa(int(needs[0])))
		}
		if len(ids) > room {
			next.Set("after", v.Identities[page.Rows-1].Name.Bare())
			v.List.Next = "?" + next.Encode() + "#list"
			break
		}
	}
	return nil
}

func summarise(v *page.View, health status.Health, problems []string, more bool) {
	sum := page.Summary{Zones: len(health.Zones), LastGoodRun: health.LastGoodRun, MoreProblems: more}
	v.Zones = health.Zones
	slices.SortFunc(v.Zones, func(a, b status.Zone) int {
		return cmp.Or(b.Revocations-a.Revocations, len(b.Problems)-len(a.Problems), cmp.Compare(a.Name.SortKey(), b.Name.SortKey()))
	})
	for _, z := range v.Zones {
		sum.Identities += z.Counts.Declared + z.Counts.Enrolled
		sum.Enrolled += z.Counts.Enrolled
		sum.Revoked += z.Counts.Revoked
		if !z.Confirmed {
			sum.Unconfirmed++
		}
		if z.DNSSEC != nil {
			sum.SignaturesExpire = times.EarlierSet(sum.SignaturesExpire, z.DNSSEC.Expires)
		}
	}
	for _, d := range health.Directories {
		sum.Identities, sum.Revoked = sum.Identities+d.Identities, sum.Revoked+d.Revoked
		sum.SignaturesExpire = times.EarlierSet(sum.SignaturesExpire, d.Expires)
	}
	v.Problems = slices.Concat(health.Problems, status.ZoneProblems(v.Zones), problems)
	sum.Problems = len(v.Problems)
	v.Summary = sum
}
