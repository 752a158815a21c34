// Package selectors models identities: what was declared, the keys that each one
// has had, the labels they stand under, and the state changes that are allowed.
//
// It does no I/O and reads no clock. Package rotation decides when a change is
// due; this package makes it, and renders the records that follow from it.
// The JSON form of an Identity is stored, so its field names never change.
package selectors

import (
	"net/netip"
	"strings"
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Spec is an identity as it is declared.
type Spec struct {
	Protocol records.Protocol `json:"protocol"`
	Domain   zone.Name        `json:"domain"`
	// Name is empty for a SAIP vendor.
	Name string `json:"name,omitempty"`
	TTL  uint32 `json:"ttl"`

	// Algorithm is empty for a record with no key, such as a CNAME.
	Algorithm records.Algorithm `json:"algorithm,omitempty"`
	// PublicKey is set when the holder keeps the private half, and Token when a
	// PKCS#11 token does. Otherwise keys are generated.
	PublicKey []byte `json:"public_key,omitempty"`
	Token     Token  `json:"token,omitzero"`
	// Remote is true if a signer on another machine makes and keeps the keys.
	Remote bool `json:"remote,omitempty"`
	// Bits is the size of new RSA keys; 0 means 2048.
	Bits  int      `json:"rsa_bits,omitempty"`
	Adopt Adoption `json:"private_key,omitzero"`

	Dated bool     `json:"dated,omitempty"`
	Ring  []string `json:"ring,omitempty"`
	// Overlap keeps the old and the new key side by side under one name.
	Overlap bool `json:"overlap,omitempty"`

	// RKDF gives a SAIP agent a secret for rolling keys, beside its key.
	RKDF bool `json:"rkdf,omitempty"`

	// Rotate is an interval or a cron expression; empty means never.
	Rotate  string        `json:"rotate,omitempty"`
	Drain   time.Duration `json:"drain,omitempty"`
	Deliver Delivery      `json:"deliver,omitzero"`

	Tags Tags `json:"tags,omitzero"`
}

// Token names a PKCS#11 token, and where its PIN is found.
type Token struct {
	Module  string `json:"module"`
	Label   string `json:"label"`
	PINEnv  string `json:"pin_env,omitempty"`
	PINFile string `json:"pin_file,omitempty"`
}

// Adoption names a key that is already in use, and that becomes an identity's first.
type Adoption struct {
	File  string `json:"file"`
	Label string `json:"label,omitempty"`
	// AnyAlgorithm is true if no algorithm is declared, so that later keys are of this one's kind.
	AnyAlgorithm bool `json:"any_algorithm,omitempty"`
}

// Tags is what a record says beside its key. Each protocol uses some of them.
type Tags struct {
	// Delegate makes the record a CNAME.
	Delegate zone.Name `json:"delegate,omitempty"`
	// Expires is a fixed end that is never renewed.
	Expires time.Time `json:"expires,omitzero"`

	SPKI bool           `json:"spki,omitempty"`
	RE   string         `json:"re,omitempty"`
	ASNs []uint32       `json:"asn,omitempty"`
	IPs  []netip.Prefix `json:"ip,omitempty"`
	MAC  string         `json:"mac,omitempty"` // an address, or VirtualMAC
	ALOI records.ALOI   `json:"aloi,omitzero"`

	SignOnly bool     `json:"sign_only,omitempty"`
	Testing  bool     `json:"testing,omitempty"`
	Strict   bool     `json:"strict,omitempty"`
	Hashes   []string `json:"hashes,omitempty"`
	Services []string `json:"services,omitempty"`
	Notes    string   `json:"notes,omitempty"`

	// URL is an ApertoID agent's address, or the origin of a Web Bot Auth directory.
	URL     string    `json:"url,omitempty"`
	Include zone.Name `json:"include,omitempty"`
	Type    string    `json:"type,omitempty"`
}

// VirtualMAC, as Tags.MAC, derives the address from each key.
const VirtualMAC = "virtual"

// Custody says who keeps a private key.
type Custody string

// The kinds of custody.
const (
	NoKey     Custody = "none"
	Generated Custody = "generated"
	External  Custody = "external"
	PKCS11    Custody = "pkcs11"
	Remote    Custody = "remote"
)

// Delivered reports whether keyzone hands such a key to its signer.
func (c Custody) Delivered() bool { return c == Generated || c == PKCS11 }

// Rotates reports whether such keys are made as they are needed, so that they can follow a schedule.
func (c Custody) Rotates() bool { return c.Delivered() || c == Remote }

// NewSpec gives an identity with its protocol's defaults and a generated key.
func NewSpec(protocol records.Protocol, domain zone.Name, name string) Spec {
	spec := protocols[protocol].defaults
	spec.Protocol, spec.Domain, spec.Name = protocol, domain, name
	return spec
}

// Custody is who keeps the identity's private keys.
func (s Spec) Custody() Custody {
	switch {
	case s.Algorithm == "":
		return NoKey
	case s.PublicKey != nil:
		return External
	case s.Remote:
		return Remote
	case s.Token != Token{}:
		return PKCS11
	}
	return Generated
}

// Owner gives the DNS name at which one of the identity's labels is published.
func (s Spec) Owner(label string) (zone.Name, error) {
	if s.Place() == AtDomain {
		return s.Domain, nil
	}
	return s.NameOf(label)
}

// Home gives a name in the zone that publishes the identity, or "" if none does.
func (s Spec) Home() (name zone.Name) {
	if s.Place() != InDirectory {
		name, _ = s.Owner(s.Name)
	}
	return name
}

// NameOf gives the name that one of the identity's labels goes by. The identity's own is that of the label s.Name.
func (s Spec) NameOf(label string) (zone.Name, error) {
	owner, err := s.Domain.Child(protocols[s.Protocol].label)
	for err == nil && label != "" { // a DKIM selector may have dots
		dot := strings.LastIndexByte(label, '.')
		owner, err = owner.Child(label[dot+1:])
		label = label[:max(dot, 0)]
	}
	return owner, err
}
