package selectors

import (
	"bytes"
	"slices"
	"time"

	"github.com/keyzone/keyzone/records"
)

// State is where a key is in its life.
type State string

// A key goes from pending through active and draining to retired, and from any
// of them to revoked.
const (
	Pending  State = "pending"
	Active   State = "active"
	Draining State = "draining"
	Retired  State = "retired"
	Revoked  State = "revoked"
)

// Identity is a declared identity and all that has happened to it.
type Identity struct {
	Spec Spec `json:"spec"`
	// Removed is true once the identity is no longer declared, while its keys drain.
	Removed    bool        `json:"removed,omitempty"`
	Revocation *Revocation `json:"revocation,omitempty"`
	// Keys is in order of creation. Old retired keys are dropped.
	Keys    []Key    `json:"keys,omitempty"`
	Records []Record `json:"records,omitempty"`
	// RotateNow is a rotation that was asked for, and has not begun.
	RotateNow bool `json:"rotate_now,omitempty"`
	// LastDated is the latest dated label, without the name.
	LastDated string `json:"last_dated,omitempty"`
	// Delivered describes what the signer was last given.
	Delivered Receipt `json:"delivered,omitzero"`
	// Untold is a delivery that was taken back, until its command has been told so.
	Untold  *Receipt `json:"untold,omitempty"`
	Failure *Failure `json:"failure,omitempty"`
	// Adopted is the first key, if that was in use before.
	Adopted *Adopted `json:"adopted,omitempty"`
	Signer  *Signer  `json:"signer,omitempty"`
}

// Adopted describes a key that was taken over.
type Adopted struct {
	Fingerprint string `json:"fingerprint"`
	Label       string `json:"label,omitempty"`
}

// Signer is what is known of the machine that keeps an identity's keys in remote custody.
type Signer struct {
	Seen time.Time `json:"seen"`
	// Theft is when a second holder of one of its keys was noticed.
	Theft time.Time `json:"theft,omitzero"`
}

// Revocation says when and why an identity was revoked.
type Revocation struct {
	At     time.Time `json:"at"`
	Reason string    `json:"reason,omitempty"`
}

// Failure is why the identity's last step did not succeed.
type Failure struct {
	Cause   string    `json:"cause"`
	RetryAt time.Time `json:"retry_at"`
}

// Key is one key of an identity. An identity with no key, such as a CNAME, has
// one with NoKey custody, so that its record lives the same life.
type Key struct {
	Label     string            `json:"label,omitempty"`
	State     State             `json:"state"`
	Custody   Custody           `json:"custody"`
	Token     Token             `json:"token,omitzero"`
	Algorithm records.Algorithm `json:"algorithm,omitempty"`
	Public    []byte            `json:"public,omitempty"`
	// Bits is the size that was declared when the key came, as in Spec.
	Bits int `json:"rsa_bits,omitempty"`
	// Parent is the fingerprint of the key with which a remote signer offered this one.
	// Released is true once the signer has been told to switch to it.
	Parent   string `json:"parent,omitempty"`
	Released bool   `json:"released,omitempty"`
	// Challenge is what the signer's next request with this key must carry, and Counter the count in its last.
	Challenge string `json:"challenge,omitempty"`
	Counter   int64  `json:"counter,omitempty"`

	Created   time.Time `json:"created"`
	Activated time.Time `json:"activated,omitzero"`
	// Ended is when it began to drain, or was retired or revoked.
	Ended    time.Time     `json:"ended,omitzero"`
	DrainFor time.Duration `json:"drain_for,omitempty"`
	// Expires is the expiry that its record states.
	Expires time.Time `json:"expires,omitzero"`

	// InPlace marks a pending key that takes over another's record, and Swapped
	// that it has. Prev is the other key's signature over it.
	InPlace bool   `json:"in_place,omitempty"`
	Swapped bool   `json:"swapped,omitempty"`
	Prev    []byte `json:"prev,omitempty"`
	// Marked is true while a revoked key's label holds the protocol's marker.
	Marked bool `json:"marked,omitempty"`
	// SecretTag names the RKDF secret that goes with the key, if one does.
	SecretTag string `json:"rkdf,omitempty"`
	// Tags is set when the declaration has changed to a form that this key does not fit.
	Tags *Tags `json:"tags,omitempty"`
}

// PublicKey is the key's public half; it is zero for NoKey.
func (k Key) PublicKey() records.PublicKey {
	return records.PublicKey{Algorithm: k.Algorithm, Bytes: k.Public}
}

// Live reports whether the key is pending, active or draining.
func (k Key) Live() bool { return k.State != Retired && k.State != Revoked }

// DrainEnd is when a draining key may be retired.
func (k Key) DrainEnd() time.Time { return k.Ended.Add(k.DrainFor) }

// Fits reports whether the key is what spec asks for.
func (k Key) Fits(spec Spec) bool {
	return k.Custody == spec.Custody() && k.Algorithm == spec.Algorithm && k.Bits == spec.Bits &&
		k.Token.Label == spec.Token.Label &&
		(k.Custody != External || bytes.Equal(k.Public, spec.PublicKey)) &&
		(len(spec.Ring) == 0 || slices.Contains(spec.Ring, k.Label) || spec.Adopt.File != "" && k.Label == spec.Adopt.Label)
}

// Newest gives the latest key in one state, or nil.
func (id *Identity) Newest(state State) *Key {
	for i := len(id.Keys) - 1; i >= 0; i-- {
		if id.Keys[i].State == state {
			return &id.Keys[i]
		}
	}
	return nil
}

// Find gives the latest key with a fingerprint, or nil.
func (id *Identity) Find(fingerprint string) *Key {
	for i := len(id.Keys) - 1; i >= 0 && fingerprint != ""; i-- {
		if id.Keys[i].PublicKey().Fingerprint() == fingerprint {
			return &id.Keys[i]
		}
	}
	return nil
}

// InService reports whether a signer may be using one of the identity's keys.
func (id *Identity) InService() bool {
	return id.Newest(Active) != nil || id.Newest(Draining) != nil
}

// Published reports whether the identity has a live key or a marker.
func (id *Identity) Published() bool {
	return slices.ContainsFunc(id.Keys, func(key Key) bool { return key.Live() || key.Marked })
}

// Vouches reports whether the key that is replaced in place signs the new one.
func (id *Identity) Vouches() bool { return protocols[id.Spec.Protocol].vouches }
