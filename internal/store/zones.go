package store

import (
	"bytes"
	"slices"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Zone is a declared zone, and where its publication stands.
type Zone struct {
	ID     int64       `json:"-"`
	Config config.Zone `json:"config"`
	// Removed is true once the zone is no longer declared, while its identities drain.
	Removed bool `json:"removed,omitempty"`
	// BaseSum identifies the declared records that are not identities.
	BaseSum string `json:"base_sum,omitempty"`
	// BaseChecked is true once they have passed BIND's checks of record data, which the first release did not make.
	BaseChecked bool `json:"base_checked,omitempty"`

	// Version counts the zone's versions, and never wraps as Serial does.
	Version int64  `json:"version"`
	Serial  uint32 `json:"serial"`
	// Confirmed is the last version that every server has shown.
	Confirmed        int64     `json:"confirmed"`
	ConfirmedAt      time.Time `json:"confirmed_at,omitzero"`
	UnconfirmedSince time.Time `json:"unconfirmed_since,omitzero"`
	// Awaiting is true while the zone has pending RRsets.
	Awaiting bool `json:"awaiting,omitempty"`
	// Lagging names the servers that were behind at the last look, each with the reason.
	Lagging []string `json:"lagging,omitempty"`
	// Failure is why work on the zone last failed.
	Failure string  `json:"failure,omitempty"`
	Hosting Hosting `json:"hosting,omitzero"`
	Counter Counter `json:"counter,omitzero"`
	// Followers lists the other servers that have shown a version of a served zone.
	Followers []string `json:"followers,omitempty"`
	Ahead     *Ahead   `json:"ahead,omitempty"`

	// Former lists the rows of the zone's earlier hosts, to which resolvers may still be led. Leaving is set on such a row.
	Former  []int64  `json:"former,omitempty"`
	Leaving *Leaving `json:"leaving,omitempty"`
	// FromProvider is true if the zone was once at a provider, so that it is no trial.
	FromProvider bool  `json:"from_provider,omitempty"`
	Kept         *Kept `json:"kept,omitempty"`

	// Signing is the DNSSEC settings in force. They outlast the declaration until it is safe to stop signing.
	Signing *config.DNSSEC `json:"signing,omitempty"`
	Keyring dnssec.Keyring `json:"keyring,omitzero"`
	Sweep   Sweep          `json:"sweep,omitzero"`
	// Tokens holds, by label, the PKCS#11 tokens that its keys are or were made in.
	Tokens map[string]selectors.Token `json:"tokens,omitempty"`
	// Maintain is when its keys, its delegation or its removal next need a look.
	Maintain   Moment     `json:"tend,omitzero"`
	Parent     Parent     `json:"parent,omitzero"`
	Delegation Delegation `json:"delegation,omitzero"`
	// Children lists the declared zones that it has delegated.
	Children []int64 `json:"children,omitempty"`

	NegativeTTL Lag `json:"negative_ttl,omitzero"`
	DNSKEYTTL   Lag `json:"dnskey_ttl,omitzero"`
	MaxTTL      Lag `json:"max_ttl,omitzero"`

	Counts  Counts `json:"counts,omitzero"`
	Journal Extent `json:"journal,omitzero"`
	Due     Moment `json:"-"`
}

// Name is the zone's origin.
func (z *Zone) Name() zone.Name { return z.Config.Name }

// Unconfirmed reports whether some server may lack the latest version.
func (z *Zone) Unconfirmed() bool { return z.Confirmed < z.Version || z.Awaiting }

// Sweep is a pass that brings every node in line with the signing policy.
type Sweep struct {
	Policy  string `json:"policy,omitempty"`
	Running bool   `json:"running,omitempty"`
	After   []byte `json:"after,omitempty"`   // the hash of the last node done
	MaxTTL  uint32 `json:"max_ttl,omitempty"` // the longest that it has met
}

// Parent is what the parent zone was last seen to hold for a zone.
type Parent struct {
	Checked time.Time `json:"checked,omitzero"`
	Problem string    `json:"problem,omitempty"`
	HasDS   bool      `json:"has_ds,omitempty"`
	DSTTL   uint32    `json:"ds_ttl,omitempty"`
	// GoneSince is when the DS was first seen to be gone.
	GoneSince time.Time `json:"gone_since,omitzero"`
	// Compared is when the DS was last compared with the zone's keys. Unasked is true if no server answered then.
	Compared time.Time `json:"compared,omitzero"`
	Unasked  bool      `json:"unasked,omitempty"`
	// Unmatched is the parent's DS set, while it matches none of the keys.
	Unmatched [][]byte `json:"unmatched,omitempty"`
}

// SameFindings reports whether two comparisons have shown the same.
func (p Parent) SameFindings(other Parent) bool {
	return p.Unasked == other.Unasked && slices.EqualFunc(p.Unmatched, other.Unmatched, bytes.Equal)
}

// Delegation is what a configured parent zone publishes for a zone.
type Delegation struct {
	Parent int64       `json:"parent,omitempty"`
	Names  []zone.Name `json:"names,omitempty"` // the cut, and its glue
	TTL    uint32      `json:"ttl,omitempty"`
	// Waiting is true while the zone's own servers cannot yet answer for it.
	Waiting bool `json:"waiting,omitempty"`
	// Moving is true while the parent still holds the records of identities that have moved down.
	Moving bool `json:"moving,omitempty"`
	// Ended is the parent's version that removed the delegation, and EndSeen when that was confirmed.
	Ended   int64     `json:"ended,omitempty"`
	EndSeen time.Time `json:"end_seen,omitzero"`
}

// Counts says how many identities a zone has. Published counts those with a record, whatever their state.
type Counts struct {
	Declared  int `json:"declared,omitempty"`
	Enrolled  int `json:"enrolled,omitempty"`
	Revoked   int `json:"revoked,omitempty"`
	Published int `json:"published,omitempty"`
}

// Lag is a TTL that can change. Caches go by the old value for a while after it is lowered.
type Lag struct {
	TTL uint32 `json:"ttl"`
	Old uint32 `json:"old,omitempty"`
	// Version is the zone version that lowered it, and Seen when every server had that.
	Version int64     `json:"version,omitempty"`
	Seen    time.Time `json:"seen,omitzero"`
}

// Set notes the TTL of a new zone version.
func (l *Lag) Set(ttl uint32, version int64, now time.Time) {
	if ttl < l.TTL {
		l.Old, l.Version, l.Seen = l.Longest(now), version, time.Time{}
	}
	l.TTL = ttl
}

// Confirm notes that every server has shown a version.
func (l *Lag) Confirm(version int64, now time.Time) {
	if l.Old != 0 && l.Seen.IsZero() && version >= l.Version {
		l.Seen = now
	}
}

// Longest gives the most seconds from now that a cache may still keep such data.
func (l Lag) Longest(now time.Time) uint32 {
	left := l.Old
	if !l.Seen.IsZero() {
		left -= uint32(min(max(now.Sub(l.Seen), 0).Seconds(), float64(left)))
	}
	return max(l.TTL, left)
}

// MaintenanceDue reports whether its keys, its delegation or its removal need a look at now.
func (z *Zone) MaintenanceDue(now time.Time) bool { return z.Maintain.Set && !z.Maintain.At.After(now) }
