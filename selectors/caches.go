package selectors

import (
	"crypto/sha256"
	"encoding/base64"
	"slices"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Record follows one label through the world's caches. Every wait of a rotation
// is a wait for a record to settle: for each earlier form of it to time out.
type Record struct {
	Label string `json:"label,omitempty"`
	// Sum identifies the RRset as last published; it is empty when there is none.
	Sum string `json:"sum,omitempty"`
	// TTL is the longest that this form has been served with.
	TTL uint32 `json:"ttl,omitempty"`

	// Unseen is true until every authoritative server has shown this form. Caches
	// can then still hold an earlier one for Hold seconds, or, if WasAbsent, its absence.
	Unseen    bool   `json:"unseen,omitempty"`
	Hold      uint32 `json:"hold,omitempty"`
	WasAbsent bool   `json:"was_absent,omitempty"`

	// The record settles Wait after Seen.
	Seen time.Time     `json:"seen,omitzero"`
	Wait time.Duration `json:"wait,omitempty"`
}

func (r Record) settles() time.Time { return r.Seen.Add(r.Wait) }

// HeldFor is how long a cache can serve a record. Caches count whole seconds,
// and Unbound still answers throughout the one in which the TTL reaches 0.
func HeldFor(ttl uint32) time.Duration {
	if ttl == 0 {
		return 0
	}
	return time.Duration(ttl)*time.Second + time.Second
}

func (id *Identity) record(label string) *Record {
	if at := slices.IndexFunc(id.Records, func(record Record) bool { return record.Label == label }); at >= 0 {
		return &id.Records[at]
	}
	return nil
}

// Publish gives the RRsets that differ from what was last published, those to
// be deleted with no data, and notes that they are yet to be seen.
func (id *Identity) Publish(now time.Time) ([]zone.RRset, error) {
	var changed []zone.RRset
	for _, label := range id.Labels() {
		set, err := id.Render(label)
		if err != nil {
			return nil, err
		}
		record := id.record(label)
		if record == nil {
			id.Records = append(id.Records, Record{Label: label})
			record = &id.Records[len(id.Records)-1]
		}
		if sum := checksum(set); sum != record.Sum {
			record.Unseen, record.Hold, record.WasAbsent = true, max(record.Hold, record.TTL), record.WasAbsent || record.Sum == ""
			record.Sum, record.TTL = sum, 0
			if sum != "" {
				record.TTL = set.TTL
			}
			changed = append(changed, set)
		}
	}
	id.Records = slices.DeleteFunc(id.Records, func(record Record) bool {
		return record.Sum == "" && !record.Unseen && record.settles().Before(now)
	})
	return changed, nil
}

func checksum(set zone.RRset) string {
	if len(set.Data) == 0 {
		return ""
	}
	sum := sha256.Sum256(set.AppendPacked(nil))
	return base64.RawStdEncoding.EncodeToString(sum[:12])
}

// Republish has the next Publish give every record again: after a move to
// another zone, or when a server was found to hold something else.
func (id *Identity) Republish() {
	for i := range id.Records {
		id.Records[i].Sum, id.Records[i].WasAbsent = "?", true
	}
}

// Observe notes that every authoritative server showed the label as published,
// at now. ttl is the longest that any gave it, and negativeTTL the zone's.
func (id *Identity) Observe(label string, ttl, negativeTTL uint32, now time.Time) {
	record := id.record(label)
	if record == nil || !record.Unseen {
		return
	}
	hold := record.Hold
	if record.WasAbsent {
		hold = max(hold, negativeTTL)
	}
	if wait := HeldFor(hold); record.settles().Before(now.Add(wait)) {
		record.Seen, record.Wait = now, wait
	}
	record.Unseen, record.Hold, record.WasAbsent = false, 0, false
	if record.Sum != "" {
		record.TTL = max(record.TTL, ttl)
	}
}

// ServedWith notes a TTL that others chose for the identity's records, and reports whether that lengthens a wait.
func (id *Identity) ServedWith(ttl uint32) (longer bool) {
	for i := range id.Records {
		record := &id.Records[i]
		if record.Unseen && record.Hold < ttl {
			record.Hold, longer = ttl, true
		}
		if record.Sum != "" && record.TTL < ttl {
			record.TTL, longer = ttl, true
		}
	}
	return longer
}

// Settles gives the time from which every cache sees the label as it now is.
// It is not ok until the label has been seen on every server.
func (id *Identity) Settles(label string) (time.Time, bool) {
	record := id.record(label)
	if record == nil || record.Unseen {
		return time.Time{}, false
	}
	return record.settles(), true
}

// Unseen reports whether some server may not yet show the identity as it now is.
func (id *Identity) Unseen() bool {
	return slices.ContainsFunc(id.Records, func(record Record) bool { return record.Unseen })
}

// CachedUntil gives the time after which no cache holds an earlier form of any of
// the identity's records. Records that are still unseen count as seen at now.
func (id *Identity) CachedUntil(now time.Time) time.Time {
	until := now
	for _, record := range id.Records {
		for _, at := range []time.Time{record.settles(), now.Add(HeldFor(record.Hold))} {
			if at.After(until) {
				until = at
			}
		}
	}
	return until
}
