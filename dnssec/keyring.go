package dnssec

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Settings is how the operator wants a zone signed.
type Settings struct {
	Algorithm Algorithm `json:"algorithm"`
	Denial    Denial    `json:"denial"`
	// A lifetime of 0 means that the key rolls only on request.
	ZSKLifetime      time.Duration `json:"zsk_lifetime"`
	KSKLifetime      time.Duration `json:"ksk_lifetime"`
	DNSKEYTTL        uint32        `json:"dnskey_ttl"`
	PropagationDelay time.Duration `json:"propagation_delay"`
	// Withdraw asks the parent to remove the DS (RFC 8078 §4).
	Withdraw bool `json:"withdraw,omitempty"`
	// Combined has one key sign everything. It rolls as a KSK does, after KSKLifetime.
	Combined bool `json:"combined,omitempty"`
}

// Keyring is the state of a zone's keys. The zero Keyring is an unsigned zone.
type Keyring struct {
	Keys      []Key      `json:"keys,omitempty"`
	Rollovers []Rollover `json:"rollovers,omitempty"`
	// Requested holds the roles whose rollover starts as soon as it can.
	Requested []Role `json:"requested,omitempty"`
	// Denial is the chain that answers. Building is the one that will, once it is whole.
	Denial   Denial `json:"denial,omitempty"`
	Building Denial `json:"building,omitempty"`
	// Foreign holds other signers' keys, which are published and never sign (RFC 6781 §4.3.5, RFC 8901).
	Foreign []Key `json:"foreign,omitempty"`
	// Former holds a fingerprint of each key that has left, so that none comes back as another signer's.
	Former []uint64 `json:"former,omitempty"`
}

// KeyMaker makes a new key, and keeps its private half.
type KeyMaker func(Role, Algorithm) (Key, error)

// Start signs a zone that no resolver has seen unsigned, so nothing has to
// wait. It uses the given keys, and makes a pair if there are none.
func (r *Keyring) Start(settings Settings, keys []Key, maker KeyMaker, now time.Time) error {
	r.Keys, r.Former, r.Rollovers, r.Requested, r.Building = nil, r.Ended(), nil, nil, ""
	for _, key := range keys {
		if key.Since = now; key.Published || key.Signing {
			r.Keys = append(r.Keys, key)
		} else {
			r.retire(key)
		}
	}
	if r.Denial = r.DenialFor(settings); len(r.Keys) > 0 {
		return nil
	}
	if err := r.addPair(maker, settings, now); err != nil {
		return err
	}
	r.each(func(key *Key) { key.Published, key.Signing, key.InParent = true, true, key.Role == KSK })
	return nil
}

// DenialFor gives the chain that the zone should answer with. Algorithm 5 is older than NSEC3 (RFC 5155 §2).
func (r *Keyring) DenialFor(settings Settings) Denial {
	if slices.ContainsFunc(r.Keys, func(key Key) bool { return key.Algorithm() == rsaSHA1 }) {
		return NSEC
	}
	return settings.Denial
}

// Algorithm is the algorithm that the zone has, or is rolling to. It is 0 for an unsigned zone.
func (r *Keyring) Algorithm() Algorithm {
	if len(r.Keys) == 0 {
		return 0
	}
	return r.Keys[len(r.Keys)-1].Algorithm()
}

// combined reports whether one key has both roles, and no other key has either.
func (r *Keyring) combined() bool {
	return len(r.Keys) == 2 && r.Keys[0].Role != r.Keys[1].Role && bytes.Equal(r.Keys[0].DNSKEY, r.Keys[1].DNSKEY)
}

// addPair makes the keys for both roles.
func (r *Keyring) addPair(maker KeyMaker, settings Settings, now time.Time) error {
	if !settings.Combined {
		return r.addKeys(maker, settings.Algorithm, now, KSK, ZSK)
	}
	if err := r.addKeys(maker, settings.Algorithm, now, KSK); err != nil {
		return err
	}
	twin := r.Keys[len(r.Keys)-1]
	twin.Role = ZSK
	r.Keys = append(r.Keys, twin)
	return nil
}

// addKeys makes one key for each role. It discards a key whose tag is taken,
// or is 0, which some software reads as no key.
func (r *Keyring) addKeys(maker KeyMaker, algorithm Algorithm, now time.Time, roles ...Role) error {
	const attempts = 20
next:
	for _, role := range roles {
		for range attempts {
			key, err := maker(role, algorithm)
			if err != nil {
				return err
			}
			if tag := key.Tag(); tag != 0 && !slices.ContainsFunc(r.Keys, func(other Key) bool { return other.Tag() == tag }) {
				key.Since = now
				r.Keys = append(r.Keys, key)
				continue next
			}
		}
		return fmt.Errorf("%d new keys in a row had an unusable key tag", attempts)
	}
	return nil
}

func (r *Keyring) each(change func(*Key)) {
	for i := range r.Keys {
		change(&r.Keys[i])
	}
}

// Request asks for a rollover of the key in one role.
func (r *Keyring) Request(role Role) error {
	if len(r.Keys) == 0 {
		return errors.New("the zone is not signed")
	}
	if slices.ContainsFunc(r.Rollovers, func(roll Rollover) bool { return roll.Kind == string(role) }) {
		return fmt.Errorf("a %s rollover is already under way", role)
	}
	if slices.ContainsFunc(r.Rollovers, func(roll Rollover) bool { return roll.Kind == kindCSK }) {
		return errors.New("a rollover of the combined key is already under way")
	}
	if !slices.Contains(r.Requested, role) {
		r.Requested = append(r.Requested, role)
	}
	return nil
}

// Chains gives the denial chains that the zone must keep.
func (r *Keyring) Chains() []Denial {
	return slices.DeleteFunc([]Denial{r.Denial, r.Building}, func(chain Denial) bool { return chain == "" })
}

// DS gives the DS set that the parent should hold now.
func (r *Keyring) DS(origin zone.Name, settings Settings) zone.RRset {
	set := zone.RRset{Name: origin, Type: dns.TypeDS, TTL: settings.DNSKEYTTL}
	for _, key := range r.inParent() {
		if !settings.Withdraw {
			set.Data = append(set.Data, key.DS(origin))
		}
	}
	set.Sort()
	return set
}

// ApexSets gives the DNSKEY, CDS, CDNSKEY and NSEC3PARAM sets that the zone publishes.
func (r *Keyring) ApexSets(origin zone.Name, settings Settings) []zone.RRset {
	var dnskey, cdnskey, parameters [][]byte
	for _, key := range r.published() {
		dnskey = append(dnskey, key.DNSKEY)
	}
	for _, key := range r.inParent() {
		cdnskey = append(cdnskey, key.DNSKEY)
	}
	if len(dnskey) == 0 {
		return nil
	}
	cds := r.DS(origin, settings).Data
	if settings.Withdraw {
		cds, cdnskey = [][]byte{{0, 0, 0, 0, 0}}, [][]byte{{0, 0, 3, 0, 0}}
	}
	if r.Denial == NSEC3 {
		parameters = [][]byte{[]byte(nsec3Parameters)}
	}
	var sets []zone.RRset
	for _, set := range []zone.RRset{
		{Type: dns.TypeDNSKEY, Data: dnskey}, {Type: dns.TypeNSEC3PARAM, Data: parameters},
		{Type: dns.TypeCDS, Data: cds}, {Type: dns.TypeCDNSKEY, Data: cdnskey},
	} {
		if len(set.Data) > 0 {
			set.Name, set.TTL = origin, settings.DNSKEYTTL
			set.Sort()
			sets = append(sets, set)
		}
	}
	return sets
}

// switchDenial builds the wanted chain beside the old one, and changes over once
// it is whole (RFC 5155 §10.4, §10.5). Either proof validates, so no cache is waited for.
func (r *Keyring) switchDenial(wanted Denial, whole bool) string {
	switch {
	case r.Denial == wanted && r.Building != "":
		r.Building = ""
		return "stopped changing the denial chain"
	case r.Denial != wanted && r.Building != wanted && whole: // whole, so that no rest of an older chain is built on
		r.Building = wanted
		return fmt.Sprintf("building the %s chain", wanted)
	case r.Building == wanted && whole:
		r.Denial, r.Building = wanted, ""
		return fmt.Sprintf("answering with %s", wanted)
	}
	return ""
}
