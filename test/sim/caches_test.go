package sim

import (
	"sort"
	"time"

	"github.com/keyzone/keyzone/zone"
)

type rrsetID struct {
	name   zone.Name
	rrtype uint16
}

// form is an RRset from one version of the zone until the next form.
type form struct {
	version int
	set     zone.RRset
}

// history is every version of the zone, and when each secondary began to serve it.
type history struct {
	serials   []uint32
	committed []time.Time
	skews     []time.Duration
	forms     map[rrsetID][]form
	shown     [][]time.Time // by secondary, then by version
}

func (h *history) add(change zone.Changeset, now time.Time, skew time.Duration, lag func() time.Duration) {
	version := len(h.serials)
	h.serials, h.committed, h.skews = append(h.serials, change.To), append(h.committed, now), append(h.skews, skew)
	for i, times := range h.shown {
		at := now.Add(lag())
		if version > 0 && at.Before(times[version-1]) {
			at = times[version-1]
		}
		h.shown[i] = append(times, at)
	}
	changed := map[rrsetID]zone.RRset{}
	for _, set := range change.Removed {
		changed[rrsetID{set.Name, set.Type}] = zone.RRset{}
	}
	for _, set := range change.Added {
		changed[rrsetID{set.Name, set.Type}] = set
	}
	for id, set := range changed {
		h.forms[id] = append(h.forms[id], form{version, set})
	}
}

// versionAt gives the version that a secondary serves at a time, or -1.
func (h *history) versionAt(secondary int, at time.Time) int {
	times := h.shown[secondary]
	return sort.Search(len(times), func(i int) bool { return times[i].After(at) }) - 1
}

func (h *history) formAt(id rrsetID, version int) zone.RRset {
	forms := h.forms[id]
	if at := sort.Search(len(forms), func(i int) bool { return forms[i].version > version }); at > 0 {
		return forms[at-1].set
	}
	return zone.RRset{}
}

// exposure is the span in which some cache can hold one answer.
type exposure struct {
	form
	from, until time.Time
}

var never = start.AddDate(100, 0, 0)

// cached goes by Unbound, which still answers in the second in which a TTL reaches 0.
func cached(ttl uint32) time.Duration { return time.Duration(ttl+1) * time.Second }

// exposures models every cache at once: one may have asked any secondary at any
// moment, and keeps the answer, or the absence of one, for its whole TTL.
func (h *history) exposures(id rrsetID) (all []exposure) {
	forms := append([]form{{}}, h.forms[id]...)
	for _, times := range h.shown {
		for i, f := range forms {
			end := len(times)
			if i+1 < len(forms) {
				end = forms[i+1].version
			}
			if end == f.version || end < len(times) && times[end].Equal(times[f.version]) {
				continue // this secondary never served it
			}
			e := exposure{f, times[f.version], never}
			if end < len(times) && len(f.set.Data) > 0 {
				e.until = times[end].Add(cached(f.set.TTL))
			} else if end < len(times) {
				e.until = h.absenceCachedUntil(times, f.version, end)
			}
			all = append(all, e)
		}
	}
	return all
}

// absenceCachedUntil goes by the negative TTL of each version, since that changes too.
func (h *history) absenceCachedUntil(times []time.Time, first, end int) (until time.Time) {
	for version := end - 1; version >= first && times[end].Sub(times[version+1]) < 2*day; version-- {
		if times[version+1].Equal(times[version]) {
			continue
		}
		if at := times[version+1].Add(cached(h.formAt(soa, version).NegativeTTL())); at.After(until) {
			until = at
		}
	}
	return until
}

func (e exposure) overlaps(from, until time.Time) bool {
	return e.from.Before(until) && e.until.After(from)
}
