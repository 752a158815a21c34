package controller

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// barsOf gives the fingerprints by which a record can be barred: those of its
// keys, or, for an identity's record that has none, one of the record itself.
func barsOf(name zone.Name, rrtype uint16, rdata []byte) []store.Fingerprint {
	if rrtype == dns.TypeTXT {
		if keys := keysIn(rdata); len(keys) > 0 {
			return keys
		}
		rdata = []byte(zone.JoinTXT(rdata))
	} else if rrtype != dns.TypeCNAME {
		return nil
	}
	if _, ok := records.Classify(name); !ok {
		return nil
	}
	return []store.Fingerprint{store.FingerprintOf(records.PublicKey{Bytes: append([]byte(name), rdata...)})}
}

// barred tells which of some records are revoked.
type barred map[store.Fingerprint]zone.Name

func barredAmong(tx *store.Tx, listed []providers.Record) (barred, error) {
	if some, err := tx.HasRevokedKeys(); err != nil || !some {
		return nil, err
	}
	var keys []store.Fingerprint
	for _, record := range listed {
		keys = append(keys, barsOf(record.Name, record.Type, record.Data)...)
	}
	return tx.RevokedKeys(keys...)
}

func (b barred) has(record providers.Record) bool {
	return len(b) > 0 && slices.ContainsFunc(barsOf(record.Name, record.Type, record.Data), func(key store.Fingerprint) bool { return b[key] != "" })
}

// claim gives the rule for values at keyzone's names that it did not write so:
// another spelling of its own goes, and so does a revoked key. Trouble with the state is left in failure.
func (c *Controller) claim(ctx context.Context, failure *error) providers.Claim {
	return func(want providers.Want, record providers.Record) (ours bool) {
		if respells(want, record) {
			return true
		}
		*failure = errors.Join(*failure, c.store.Read(ctx, func(tx *store.Tx) error {
			revoked, err := barredAmong(tx, []providers.Record{record})
			ours = revoked.has(record)
			return err
		}))
		return ours
	}
}

// respells reports whether a record holds a key that keyzone has or had there, or says the same as its record.
func respells(want providers.Want, record providers.Record) bool {
	owner, ok := records.Classify(record.Name)
	if !ok || record.Type != dns.TypeTXT {
		return false
	}
	keys, plain := keysIn(record.Data), plainForm(owner, zone.JoinTXT(record.Data))
	return slices.ContainsFunc(slices.Concat(want.Data, want.Withdrawn), func(rdata []byte) bool {
		return slices.ContainsFunc(keysIn(rdata), func(key store.Fingerprint) bool { return slices.Contains(keys, key) }) ||
			plain != "" && plain == plainForm(owner, zone.JoinTXT(rdata))
	})
}

type renderer interface{ Render() (string, error) }

func parseAt(owner records.Owner, value string) (renderer, error) {
	switch policy := owner.Kind == records.KindPolicy || owner.Kind == records.KindBindingPolicy; {
	case owner.Protocol == records.ProtocolSAIP:
		return records.ParseSAIP(value)
	case owner.Protocol == records.ProtocolDKIM:
		return records.ParseDKIM(value)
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

// isIdentityRecord reports whether a record is meant for the protocol of its name, however malformed.
// A site's verification token at the same name is not.
func isIdentityRecord(record providers.Record) bool {
	owner, ok := records.Classify(record.Name)
	if !ok || record.Type != dns.TypeTXT || record.Data == nil {
		return ok && record.Type == dns.TypeCNAME && record.Data != nil
	}
	tags := ";" + strings.ToLower(strings.Join(strings.Fields(zone.JoinTXT(record.Data)), ""))
	// DKIM's version tag is optional.
	return strings.Contains(tags, ";v="+string(owner.Protocol)) || owner.Protocol == records.ProtocolDKIM && strings.Contains(tags, ";p=")
}

// isMarker reports whether a record says only that its key is revoked.
func isMarker(record providers.Record) bool {
	owner, _ := records.Classify(record.Name)
	switch parsed, _ := parseAt(owner, zone.JoinTXT(record.Data)); parsed := parsed.(type) {
	case records.DKIM:
		return parsed.Revoked
	case records.ApertoID:
		return parsed.Revoked && parsed.Key.IsZero()
	}
	return false
}

func isLive(record providers.Record) bool { return isIdentityRecord(record) && !isMarker(record) }
