package store

import (
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Rollback says that DNS has shown the state to be older than what was once published from it, as after a
// snapshot was put back. Until the operator has decided, no key that DNS lacks is published.
type Rollback struct {
	Noticed time.Time `json:"noticed"`
	// Signs says what DNS showed.
	Signs []string `json:"signs"`
	// Written holds the hand-written records that are left out, since DNS lacks their keys.
	Written []Absent `json:"written,omitempty"`
}

func (r *Rollback) String() string {
	return "the state went back in time, so no key that DNS lacks is published (" + strings.Join(r.Signs, "; ") + ")"
}

// Absent is a record whose key live DNS does not show, so that it may have been revoked.
type Absent struct {
	Record zone.Name `json:"record"`
	Detail string    `json:"detail"`
	// Keys are the fingerprints by which it would be revoked.
	Keys [][]byte `json:"keys"`
	// Marked is true if DNS has a revocation marker in its place.
	Marked bool `json:"marked,omitempty"`
}

// Withheld marks an identity for which DNS shows something else than a rolled-back state has.
// Its names hold what DNS showed, and it takes no step.
type Withheld struct {
	Absent []Absent `json:"absent,omitempty"`
	// Later holds the keys at its names that the state has never had.
	Later []Absent `json:"later,omitempty"`
	// Names lists all that were compared and differ.
	Names []zone.Name `json:"names"`
}

// Add joins what another comparison has found.
func (w *Withheld) Add(more Withheld) {
	join := func(have, found []Absent) []Absent {
		for _, a := range found {
			if !slices.ContainsFunc(have, func(b Absent) bool { return a.Record == b.Record && a.Detail == b.Detail }) {
				have = append(have, a)
			}
		}
		return have
	}
	w.Absent, w.Later = join(w.Absent, more.Absent), join(w.Later, more.Later)
	w.Names = slices.Compact(slices.Sorted(slices.Values(slices.Concat(w.Names, more.Names))))
}

// Ahead says that a server has a later version of a served zone than the state. The zone's
// serial then stands still, so that no secondary gives up what it has.
type Ahead struct {
	Server string `json:"server"`
	Serial uint32 `json:"serial"`
	// Compared is true once the keys that the server lacks are withheld.
	Compared bool `json:"compared,omitempty"`
	// OtherKSK is true if the server's zone has another key-signing key, which the parent's DS may match alone.
	OtherKSK bool `json:"other_ksk,omitempty"`
}

// Counter follows the record that keyzone leaves at a provider after each revocation there.
type Counter struct {
	// Due is the commit of the last revocation, and Written the one that the provider's record is known to have reached.
	Due     int64 `json:"due,omitempty"`
	Written int64 `json:"written,omitempty"`
	// Marks holds the random marks of the last values that this state was about to write.
	Marks []string `json:"marks,omitempty"`
	// Problem is why the last attempt failed, at Tried.
	Problem string    `json:"problem,omitempty"`
	Tried   time.Time `json:"tried,omitzero"`
}

// Packed gives fingerprints in a form that JSON keeps.
func Packed(keys []Fingerprint) (packed [][]byte) {
	for _, key := range keys {
		packed = append(packed, []byte(key))
	}
	return packed
}

// Unpacked undoes Packed.
func Unpacked(packed [][]byte) (keys []Fingerprint) {
	for _, key := range packed {
		keys = append(keys, Fingerprint(key))
	}
	return keys
}
