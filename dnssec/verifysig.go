package dnssec

import (
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

type verifyKey struct {
	record *dns.DNSKEY
	tag    uint16
}

func verifyKeys(dnskey *zone.RRset) []verifyKey {
	if dnskey == nil {
		return nil
	}
	var keys []verifyKey
	for _, rdata := range dnskey.Data {
		if key, ok := verifyUnpack(dnskey.Name, dns.TypeDNSKEY, rdata).(*dns.DNSKEY); ok && key.Flags&dns.ZONE != 0 && key.Protocol == 3 {
			keys = append(keys, verifyKey{key, key.KeyTag()})
		}
	}
	return keys
}

// verifyUnpack gives nil for malformed RDATA.
func verifyUnpack(name zone.Name, rrtype uint16, rdata []byte) dns.RR {
	rrs, err := zone.RRset{Name: name, Type: rrtype, Data: [][]byte{rdata}}.RRs()
	if err != nil || !zone.WellFormed(rrtype, rdata) {
		return nil
	}
	return rrs[0]
}

// checkSignatures wants every signature sound, and one for each of the zone's algorithms (RFC 4035 §2.2).
func checkSignatures(flaws []Flaw, origin zone.Name, set *zone.RRset, keys []verifyKey, at time.Time) []Flaw {
	// The generic form keeps miekg/dns from changing the bytes.
	rrs := make([]dns.RR, len(set.Data))
	header := dns.RR_Header{Name: set.Name.String(), Rrtype: set.Type, Class: dns.ClassINET}
	for i, rdata := range set.Canonical().Data {
		rrs[i] = &dns.RFC3597{Hdr: header, Rdata: hex.EncodeToString(rdata)}
	}
	var covered []uint8
	for _, rdata := range set.Sigs {
		sig, ok := verifyUnpack(set.Name, dns.TypeRRSIG, rdata).(*dns.RRSIG)
		if !ok {
			flaws = append(flaws, verifyFlaw(FlawBogus, set, "has a malformed signature"))
			continue
		}
		signers := slices.DeleteFunc(slices.Clone(keys), func(key verifyKey) bool {
			return key.tag != sig.KeyTag || key.record.Algorithm != sig.Algorithm
		})
		if len(signers) == 0 {
			flaws = append(flaws, Flaw{FlawUnused, set.Name, set.Type, fmt.Sprintf("key %d has made signatures, and is not in the DNSKEY set of %s", sig.KeyTag, origin.Bare())})
			continue
		}
		covered = append(covered, sig.Algorithm)
		flaws = checkDates(flaws, set, sig, at)
		flaws = checkSignature(flaws, set, rrs, sig, signers)
	}
	for _, key := range keys {
		if algorithm := key.record.Algorithm; !slices.Contains(covered, algorithm) {
			covered = append(covered, algorithm)
			flaws = append(flaws, verifyFlaw(FlawUnsigned, set, fmt.Sprintf("has no signature by a published key of algorithm %d", algorithm)))
		}
	}
	return flaws
}

func checkDates(flaws []Flaw, set *zone.RRset, sig *dns.RRSIG, at time.Time) []Flaw {
	// The 32-bit times wrap, and mean the moment nearest to now (RFC 4034 §3.1.5).
	nearest := func(stamp uint32) time.Time {
		return time.Unix(at.Unix()+int64(int32(stamp-uint32(at.Unix()))), 0).UTC()
	}
	if expiry := nearest(sig.Expiration); at.Unix() > expiry.Unix() {
		return append(flaws, verifyFlaw(FlawExpired, set, fmt.Sprintf("has a signature by key %d that expired at %s", sig.KeyTag, expiry.Format(time.RFC3339))))
	}
	if inception := nearest(sig.Inception); at.Before(inception) {
		return append(flaws, verifyFlaw(FlawPremature, set, fmt.Sprintf("has a signature by key %d that is not valid until %s", sig.KeyTag, inception.Format(time.RFC3339))))
	}
	return flaws
}

func checkSignature(flaws []Flaw, set *zone.RRset, rrs []dns.RR, sig *dns.RRSIG, signers []verifyKey) []Flaw {
	bogus := func(why string) []Flaw {
		return append(flaws, verifyFlaw(FlawBogus, set, fmt.Sprintf("has a signature by key %d that %s", sig.KeyTag, why)))
	}
	labels := set.Name.Labels()
	if set.Name.IsWildcard() {
		labels--
	}
	switch {
	case int(sig.Labels) != labels:
		return bogus(fmt.Sprintf("counts %d labels, not %d", sig.Labels, labels))
	case sig.OrigTtl != set.TTL:
		return bogus(fmt.Sprintf("was made for the TTL %d, not %d", sig.OrigTtl, set.TTL))
	}
	for _, key := range signers { // tags may collide
		switch err := sig.Verify(key.record, rrs); {
		case err == nil:
			return flaws
		case errors.Is(err, dns.ErrAlg):
			return append(flaws, Flaw{FlawUnverifiable, set.Name, set.Type, fmt.Sprintf("signatures of algorithm %d are not supported, so only their dates were checked", sig.Algorithm)})
		}
	}
	return bogus("does not match the data")
}
