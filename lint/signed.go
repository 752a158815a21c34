package lint

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

const resign = "sign the zone again"

var flawRules = map[dnssec.FlawKind]struct {
	rule *Rule
	fix  string
}{
	dnssec.FlawNoKey:        {ruleNoDNSKEY, "add the zone's keys, or remove the RRSIG, NSEC and NSEC3 records"},
	dnssec.FlawUnsigned:     {ruleSignatureMissing, resign},
	dnssec.FlawBogus:        {ruleSignatureBogus, resign + " after every edit"},
	dnssec.FlawExpired:      {ruleSignatureDates, resign},
	dnssec.FlawPremature:    {ruleSignatureDates, "check the signer's clock, and " + resign},
	dnssec.FlawChain:        {ruleDenialChain, resign},
	dnssec.FlawUnused:       {ruleUnusedDNSSEC, "unless a rollover is under way, " + resign},
	dnssec.FlawUnverifiable: {ruleUnverifiable, "check the zone with dnssec-verify"},
}

func (r *report) checkDNSSEC(now time.Time) {
	t := r.tree
	for i := range t.Records {
		switch record := &t.Records[i]; record.Type {
		case dns.TypeDNSKEY, dns.TypeDS:
			r.checkAlgorithm(record)
		case dns.TypeNSEC3PARAM:
			r.checkNSEC3Parameters(record)
		}
	}
	if t.Partial {
		return
	}
	sets := sync.OnceValue(func() []zone.RRset { return zone.Group(t.Records) })
	if !t.signed || !t.WillBeSigned {
		r.checkCDS(func(rrtype uint16) zone.RRset { return setAt(sets(), t.Origin, rrtype) })
	}
	if t.WillBeSigned {
		r.checkSOAExpire(t.SignaturesLast, t.SignaturesLast, "lower it, or raise signature_lifetime to twice as much")
		return
	}
	r.checkDigests(sets)
	if !t.signed {
		return
	}
	for _, flaw := range dnssec.Verify(t.Origin, sets(), now) {
		record := t.top()
		if n := t.find(flaw.Name); n != nil && n.first != none {
			record = cmp.Or(t.first(n, flaw.Type), &t.Records[n.first])
		}
		r.addFlaw(flaw, record)
	}
	// Signers shorten each signature a little, so that not all run out at once.
	lifetime := t.soaSignatureLifetime()
	r.checkSOAExpire(lifetime, lifetime+lifetime/8, "lower it, or sign for longer")
	r.checkSignaturesEnding(now)
	r.checkOptOut()
}

func (t *tree) soaSignatureLifetime() (longest time.Duration) {
	for _, sig := range t.rrset(t.apex(), dns.TypeRRSIG) {
		if binary.BigEndian.Uint16(sig.Data) == dns.TypeSOA {
			longest = max(longest, time.Duration(int32(binary.BigEndian.Uint32(sig.Data[8:])-binary.BigEndian.Uint32(sig.Data[12:])))*time.Second)
		}
	}
	return longest
}

// checkSOAExpire applies RFC 6781 §4.4.1: a secondary should drop the zone before it gives answers that are bogus.
func (r *report) checkSOAExpire(signatures, limit time.Duration, fix string) {
	soa := r.tree.first(r.tree.apex(), dns.TypeSOA)
	if soa == nil || signatures == 0 {
		return
	}
	if expire := binary.BigEndian.Uint32(soa.Data[len(soa.Data)-8:]); time.Duration(expire)*time.Second > limit {
		r.add(ruleSOAExpire, soa, fmt.Sprintf("the SOA's expire (%d) outlasts the signatures that a cut-off secondary would hold (%d seconds), so it would give bogus answers; %s", expire, signatures/time.Second, fix))
		if r.tree.NoSecondaries {
			r.findings[len(r.findings)-1].Severity = Note
		}
	}
}

func (r *report) addFlaw(flaw dnssec.Flaw, record *zone.Record) {
	r.add(flawRules[flaw.Kind].rule, record, flaw.Message+"; "+flawRules[flaw.Kind].fix)
}

func setAt(sets []zone.RRset, name zone.Name, rrtype uint16) zone.RRset {
	if at := slices.IndexFunc(sets, func(set zone.RRset) bool { return set.Type == rrtype && set.Name == name }); at >= 0 {
		return sets[at]
	}
	return zone.RRset{Name: name, Type: rrtype}
}

// weakAlgorithms are those that RFC 8624 §3.1 tells signers not to use.
var weakAlgorithms = []uint8{dns.RSAMD5, dns.DSA, dns.RSASHA1, dns.DSANSEC3SHA1, dns.RSASHA1NSEC3SHA1, dns.ECCGOST}

func (r *report) checkAlgorithm(record *zone.Record) {
	if len(record.Data) < 5 {
		return
	}
	algorithm := record.Data[3]
	if record.Type == dns.TypeDS {
		if algorithm = record.Data[2]; record.Data[3] == dns.SHA1 || record.Data[3] == dns.GOST94 {
			r.add(ruleWeakAlgorithm, record, describe(record)+" has a SHA-1 or GOST digest; replace it with digest type 2, SHA-256")
		}
	}
	const fix = "; roll to algorithm 13, ECDSAP256SHA256"
	if slices.Contains(weakAlgorithms, algorithm) {
		r.add(ruleWeakAlgorithm, record, describe(record)+" uses "+dns.AlgorithmToString[algorithm]+", which validators are dropping"+fix)
	} else if record.Type == dns.TypeDNSKEY && (algorithm == dns.RSASHA256 || algorithm == dns.RSASHA512) {
		if bits := rsaBits(record.Data[4:]); bits < 2048 {
			r.add(ruleWeakAlgorithm, record, fmt.Sprintf("%s is RSA with %d bits%s", describe(record), bits, fix))
		}
	}
}

// rsaBits reads the size of a key in the form of RFC 3110 §2.
func rsaBits(key []byte) int {
	skip := 1 + int(key[0])
	if key[0] == 0 && len(key) > 2 {
		skip = 3 + int(binary.BigEndian.Uint16(key[1:]))
	}
	return new(big.Int).SetBytes(key[min(skip, len(key)):]).BitLen()
}

func (r *report) checkNSEC3Parameters(record *zone.Record) {
	if len(record.Data) < 5 {
		return
	}
	if iterations := binary.BigEndian.Uint16(record.Data[2:]); iterations > 0 {
		r.add(ruleIterations, record, fmt.Sprintf("NSEC3 has %d extra iterations, for which validators may treat the zone as unsigned; use 0 (RFC 9276 §3.1)", iterations))
	}
	if record.Data[4] > 0 {
		r.add(ruleNSEC3Parameters, record, "NSEC3 has a salt, which protects nothing; use - (RFC 9276 §3.1)")
	}
}

func (r *report) checkOptOut() {
	for i := range r.tree.Records {
		if record := &r.tree.Records[i]; record.Type == dns.TypeNSEC3 && len(record.Data) > 1 && record.Data[1]&1 != 0 {
			r.add(ruleNSEC3Parameters, record, "NSEC3 has opt-out, so the absence of a revoked name cannot be proved; sign without it (RFC 9276 §3.1)")
			return
		}
	}
}

// checkSignaturesEnding reports once, at the signature that runs out first.
func (r *report) checkSignaturesEnding(now time.Time) {
	var soonest *zone.Record
	count, least := 0, int32(0)
	for i := range r.tree.Records {
		record := &r.tree.Records[i]
		if record.Type != dns.TypeRRSIG || len(record.Data) < 16 {
			continue
		}
		expiry, inception := binary.BigEndian.Uint32(record.Data[8:]), binary.BigEndian.Uint32(record.Data[12:])
		left := int32(expiry - uint32(now.Unix()))
		if left >= 0 && left < int32(expiry-inception)/5 && time.Duration(left)*time.Second < expiryNotice {
			if count++; soonest == nil || left < least {
				soonest, least = record, left
			}
		}
	}
	if soonest != nil {
		r.add(ruleSignatureEnding, soonest, fmt.Sprintf("signatures are near their end (%d in all, the first at %s); %s", count, stamp(now.Add(time.Duration(least)*time.Second)), resign))
	}
}

func stamp(at time.Time) string { return at.UTC().Format(time.RFC3339) }

// matchesDS reports whether the RDATA of a DS is that of a DNSKEY.
func matchesDS(origin zone.Name, dnskey, ds []byte) bool {
	return dnssec.Key{DNSKEY: dnskey}.MatchesDS(origin, ds)
}

// namesKey is matchesDS, but goes by tag and algorithm alone where the digest is of an unknown type.
func namesKey(origin zone.Name, dnskey, ds []byte) bool {
	if slices.Contains([]byte{dns.SHA1, dns.SHA256, dns.SHA384}, ds[3]) {
		return matchesDS(origin, dnskey, ds)
	}
	return dnssec.Key{DNSKEY: dnskey}.Tag() == binary.BigEndian.Uint16(ds) && dnskey[3] == ds[2]
}

// signsKeySet reports whether one key has a sound signature over the DNSKEY set.
// Dates are left to the rule for them.
func signsKeySet(dnskey zone.RRset, key []byte) bool {
	rrs, err := dnskey.RRs()
	at := slices.IndexFunc(dnskey.Data, func(other []byte) bool { return bytes.Equal(other, key) })
	return err == nil && at >= 0 && slices.ContainsFunc(rrs[len(dnskey.Data):], func(sig dns.RR) bool {
		err := sig.(*dns.RRSIG).Verify(rrs[at].(*dns.DNSKEY), rrs[:len(dnskey.Data)])
		return err == nil || errors.Is(err, dns.ErrAlg)
	})
}

// anchors reports whether a DS set leads to a key that signs the DNSKEY set.
func anchors(ds [][]byte, dnskey zone.RRset) bool {
	return slices.ContainsFunc(dnskey.Data, func(key []byte) bool {
		return slices.ContainsFunc(ds, func(ds []byte) bool { return matchesDS(dnskey.Name, key, ds) }) && signsKeySet(dnskey, key)
	})
}

// The records that ask a parent to remove the DS (RFC 8078 §4).
const (
	deleteCDS     = "\x00\x00\x00\x00\x00"
	deleteCDNSKEY = "\x00\x00\x03\x00\x00"
)

// checkCDS applies RFC 7344 §4: both sets say the same, and what they say would not break the zone.
func (r *report) checkCDS(set func(rrtype uint16) zone.RRset) {
	t := r.tree
	if t.first(t.apex(), dns.TypeCDS) == nil && t.first(t.apex(), dns.TypeCDNSKEY) == nil {
		return
	}
	cds, cdnskey, dnskey := set(dns.TypeCDS).Data, set(dns.TypeCDNSKEY).Data, set(dns.TypeDNSKEY)
	agree := func(key, ds []byte) bool {
		return string(key) == deleteCDNSKEY && string(ds) == deleteCDS || matchesDS(t.Origin, key, ds)
	}
	for _, record := range t.rrset(t.apex(), dns.TypeCDS) {
		switch {
		case string(record.Data) == deleteCDS && len(cds) > 1:
			r.add(ruleCDS, record, "the CDS that asks for removal stands beside others; keep one or the other")
		case len(cdnskey) > 0 && !slices.ContainsFunc(cdnskey, func(key []byte) bool { return agree(key, record.Data) }):
			r.add(ruleCDS, record, "this CDS matches no CDNSKEY; publish both for the same keys")
		case string(record.Data) == deleteCDS:
		case !slices.ContainsFunc(dnskey.Data, func(key []byte) bool { return namesKey(t.Origin, key, record.Data) }):
			r.add(ruleCDS, record, "this CDS matches no DNSKEY; publish its key, or remove it")
		case t.signed && !anchors(cds, dnskey):
			r.add(ruleCDS, record, "no CDS matches a key that signs the DNSKEY set, so a parent that followed it would break the zone; publish the CDS of the key-signing key")
		}
	}
	for _, record := range t.rrset(t.apex(), dns.TypeCDNSKEY) {
		switch {
		case string(record.Data) == deleteCDNSKEY && len(cdnskey) > 1:
			r.add(ruleCDS, record, "the CDNSKEY that asks for removal stands beside others; keep one or the other")
		case len(cds) > 0 && !slices.ContainsFunc(cds, func(ds []byte) bool { return agree(record.Data, ds) }):
			r.add(ruleCDS, record, "this CDNSKEY matches no CDS; publish both for the same keys")
		case string(record.Data) == deleteCDNSKEY:
		case !slices.ContainsFunc(dnskey.Data, func(key []byte) bool { return bytes.Equal(key, record.Data) }):
			r.add(ruleCDS, record, "this CDNSKEY matches no DNSKEY; publish its key, or remove it")
		case t.signed && !slices.ContainsFunc(cdnskey, func(key []byte) bool { return signsKeySet(dnskey, key) }):
			r.add(ruleCDS, record, "no CDNSKEY is a key that signs the DNSKEY set, so a parent that followed it would break the zone; publish the key-signing key")
		}
	}
}
