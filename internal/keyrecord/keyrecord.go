// Package keyrecord tells what a record found in DNS or in a file is, whoever
// wrote it: which keys it holds, whether it speaks for an identity, and whether
// it is revoked.
package keyrecord

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Fingerprints gives those by which a record can be revoked: those of its keys,
// or, for an identity's record that has none, one of the record itself.
func Fingerprints(record zone.Record) []store.Fingerprint {
	rdata := record.Data
	if record.Type == dns.TypeTXT {
		if keys := Keys(rdata); len(keys) > 0 {
			return keys
		}
		rdata = []byte(zone.JoinTXT(rdata))
	} else if record.Type != dns.TypeCNAME {
		return nil
	}
	if _, ok := records.Classify(record.Name); !ok {
		return nil
	}
	return []store.Fingerprint{store.FingerprintOf(records.PublicKey{Bytes: append([]byte(record.Name), rdata...)})}
}

// Keys gives the keys that the RDATA of a TXT record holds.
func Keys(rdata []byte) []store.Fingerprint {
	var keys []store.Fingerprint
	for _, key := range records.KeysIn(zone.JoinTXT(rdata)) {
		keys = append(keys, store.FingerprintOf(key))
	}
	return keys
}

// Holds reports whether a record has the key with a fingerprint, in hex.
func Holds(record zone.Record, fingerprint string) bool {
	return record.Type == dns.TypeTXT && slices.ContainsFunc(records.KeysIn(zone.JoinTXT(record.Data)), func(key records.PublicKey) bool { return key.Fingerprint() == fingerprint })
}

// DescribeKeys lists a record's keys, each after a comma.
func DescribeKeys(record zone.Record) (text string) {
	for _, key := range records.KeysIn(zone.JoinTXT(record.Data)) {
		text += fmt.Sprintf(", %s key %.16s", key.Algorithm, key.Fingerprint())
	}
	return text
}

// Revoked tells which of some records are revoked.
type Revoked map[store.Fingerprint]zone.Name

// RevokedAmong looks the records up in the state.
func RevokedAmong(tx *store.Tx, listed []zone.Record) (Revoked, error) {
	if some, err := tx.HasRevokedKeys(); err != nil || !some {
		return nil, err
	}
	var keys []store.Fingerprint
	for _, record := range listed {
		keys = append(keys, Fingerprints(record)...)
	}
	return tx.RevokedKeys(keys...)
}

// Has reports whether a record is revoked.
func (b Revoked) Has(record zone.Record) bool {
	return len(b) > 0 && slices.ContainsFunc(Fingerprints(record), func(key store.Fingerprint) bool { return b[key] != "" })
}

// Respells reports whether a record holds a key of one of the values, or says the same in another spelling.
func Respells(record zone.Record, values [][]byte) bool {
	owner, ok := records.Classify(record.Name)
	if record.Type != dns.TypeTXT || !ok && !IsMCP(record) {
		return false
	}
	keys, plain := Keys(record.Data), plainForm(owner, zone.JoinTXT(record.Data))
	return slices.ContainsFunc(values, func(rdata []byte) bool {
		return slices.ContainsFunc(Keys(rdata), func(key store.Fingerprint) bool { return slices.Contains(keys, key) }) ||
			plain != "" && plain == plainForm(owner, zone.JoinTXT(rdata))
	})
}

// SameMeaning reports whether two values for a name differ only in spelling.
func SameMeaning(name zone.Name, a, b string) bool {
	owner, _ := records.Classify(name)
	return plainForm(owner, a) == plainForm(owner, b)
}

type renderer interface{ Render() (string, error) }

func parseAt(owner records.Owner, value string) (renderer, error) {
	switch policy := owner.Kind == records.KindPolicy || owner.Kind == records.KindBindingPolicy; {
	case owner.Protocol == records.ProtocolSAIP:
		return records.ParseSAIP(value)
	case owner.Protocol == records.ProtocolDKIM:
		record, err := records.ParseDKIM(value)
		record.ShortKey = true
		return record, err
	case owner.Protocol == records.ProtocolUASI && policy:
		return records.ParseUASIPolicy(value)
	case owner.Protocol == records.ProtocolUASI:
		return records.ParseUASI(value)
	case policy:
		return records.ParseApertoIDPolicy(value)
	}
	return records.ParseApertoID(value)
}

// plainForm gives a value as keyzone would write it, or "" if it is not valid.
func plainForm(owner records.Owner, value string) string {
	parsed, err := parseAt(owner, value)
	if err != nil {
		return ""
	}
	plain, _ := parsed.Render()
	return plain
}

// IsIdentity reports whether a record is meant for the protocol of its name, however malformed.
// A site's verification token at the same name is not.
func IsIdentity(record zone.Record) bool {
	owner, ok := records.Classify(record.Name)
	if !ok || record.Type != dns.TypeTXT || record.Data == nil {
		return ok && record.Type == dns.TypeCNAME && record.Data != nil
	}
	tags := ";" + strings.ToLower(strings.Join(strings.Fields(zone.JoinTXT(record.Data)), ""))
	// DKIM's version tag is optional.
	return strings.Contains(tags, ";v="+string(owner.Protocol)) || owner.Protocol == records.ProtocolDKIM && strings.Contains(tags, ";p=")
}

// IsMCP reports whether a record is meant for the MCP registry. It stands at no name of its own, and spoils no other.
func IsMCP(record zone.Record) bool {
	return record.Type == dns.TypeTXT && records.ClaimsMCP(zone.JoinTXT(record.Data))
}

// ProtocolOf gives the protocol that a record belongs to, or "".
func ProtocolOf(record zone.Record) records.Protocol {
	owner, ok := records.Classify(record.Name)
	if !ok && IsMCP(record) {
		return records.ProtocolMCP
	}
	return owner.Protocol
}

// IsMarker reports whether a record says only that its key is revoked.
func IsMarker(record zone.Record) bool {
	owner, _ := records.Classify(record.Name)
	if record.Type != dns.TypeTXT {
		return false
	}
	switch parsed, _ := parseAt(owner, zone.JoinTXT(record.Data)); parsed := parsed.(type) {
	case records.DKIM:
		return parsed.Revoked
	case records.ApertoID:
		return parsed.Revoked && parsed.Key.IsZero()
	}
	return false
}

// IsLive reports whether a record is an identity record that is not a marker.
func IsLive(record zone.Record) bool { return IsIdentity(record) && !IsMarker(record) }

// Admits reports whether a verifier would let someone in by a record: it is live, or for the MCP registry.
func Admits(record zone.Record) bool { return IsLive(record) || IsMCP(record) }

// Split gives the records of RRsets.
func Split(sets []zone.RRset) (all []zone.Record) {
	for _, set := range sets {
		for _, rdata := range set.Data {
			all = append(all, zone.Record{Name: set.Name, Type: set.Type, TTL: set.TTL, Data: rdata})
		}
	}
	return all
}

// Sets groups records. A set has the longest of their TTLs.
func Sets(listed []zone.Record) map[store.RRsetID]zone.RRset {
	sets := map[store.RRsetID]zone.RRset{}
	for _, record := range listed {
		id := store.RRsetID{Name: record.Name, Type: record.Type}
		sets[id] = zone.RRset{Name: record.Name, Type: record.Type, TTL: max(sets[id].TTL, record.TTL), Data: append(sets[id].Data, record.Data)}
	}
	return sets
}

// Overlaps reports whether verifiers take several keys at a name, so that one more spoils none.
func Overlaps(name zone.Name) bool {
	owner, _ := records.Classify(name)
	return owner.Protocol == records.ProtocolSAIP
}

// IsKeyName reports whether a name is one that an identity's key stands at.
func IsKeyName(name zone.Name) bool {
	owner, ok := records.Classify(name)
	return ok && (owner.Kind == records.KindKey || owner.Kind == records.KindVendor)
}

// IsPolicyName reports whether a name is one that a policy stands at.
func IsPolicyName(name zone.Name) bool {
	owner, _ := records.Classify(name)
	return owner.Kind == records.KindPolicy || owner.Kind == records.KindBindingPolicy
}

// HoldsKey reports whether a record has a key, or speaks for an identity without one.
func HoldsKey(record zone.Record) bool {
	return IsKeyName(record.Name) && IsLive(record) || record.Type == dns.TypeTXT && len(Keys(record.Data)) > 0
}

// Target gives the name that a record sends a verifier on to, or "".
func Target(record zone.Record) zone.Name {
	if record.Type == dns.TypeCNAME {
		target, _ := zone.ReadName(record.Data)
		return target
	}
	if value := zone.JoinTXT(record.Data); strings.Contains(strings.ToLower(value), "include") {
		parsed, _ := records.ParseApertoID(value)
		return parsed.Include
	}
	return ""
}

// Taken is the refusal to add a record beside someone else's.
func Taken(name zone.Name) error {
	ways := fmt.Sprintf("adopt it with `keyzone import`, choose another name, or end it with `keyzone revoke --unmanaged %s`", name.Bare())
	if !IsKeyName(name) {
		ways = "adopt it with `keyzone import`, or remove it"
	}
	return fmt.Errorf("%s already holds a record that keyzone did not publish, and a second one would spoil it, so nothing is written there; "+
		"%s. If an earlier state of keyzone published it, bring that state back with `keyzone restore`", name.Bare(), ways)
}

// Doubled says that someone else's record stands beside keyzone's, and what to do.
func Doubled(name zone.Name) string {
	ways := fmt.Sprintf("`keyzone revoke %[1]s` takes keyzone's out, and `keyzone revoke --unmanaged %[1]s` the other", name.Bare())
	if !IsKeyName(name) {
		ways = "remove the policy from the configuration and apply, or remove the other"
	}
	return name.Bare() + " also holds a record that keyzone did not publish, so verifiers may reject both or take the wrong one; " + ways
}
