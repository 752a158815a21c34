package sim

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

var expiryTag = regexp.MustCompile(`; (?:exp|x)=(\d+)`)

// holds reports whether an answer has a key, and gives the expiry that it states.
func holds(set zone.RRset, key []byte) (expires time.Time, ok bool) {
	for _, rdata := range set.Data {
		value := zone.JoinTXT(rdata)
		if !slices.ContainsFunc(records.KeysIn(value), func(found records.PublicKey) bool { return string(found.Bytes) == string(key) }) {
			continue
		}
		if match := expiryTag.FindStringSubmatch(value); match != nil {
			seconds, _ := strconv.ParseInt(match[1], 10, 64)
			return time.Unix(seconds, 0), true
		}
		return never, true
	}
	return time.Time{}, false
}

func sigExpiry(sig []byte) time.Time { return time.Unix(int64(binary.BigEndian.Uint32(sig[8:])), 0) }

// faults holds the whole history against the guarantees.
func (d *decade) faults() (faults []string) {
	report := func(held *tenure, fault string) {
		faults = append(faults, fmt.Sprintf("the key at %s, delivered %s, %s", held.record.Bare(), held.from.Format(time.RFC3339), fault))
	}
	for _, s := range d.signers {
		for _, held := range s.tenures {
			if fault := d.gap(s, held); fault != "" {
				report(held, fault)
			}
		}
	}
	for _, theft := range d.thefts {
		for _, held := range theft.keys {
			for _, e := range d.exposures(rrsetID{held.record, dns.TypeTXT}) {
				if _, ok := holds(e.set, held.key); !ok || e.until.Before(theft.at) {
					continue
				}
				if e.until.After(theft.cachedUntil) {
					report(held, "verifies past its printed bound, by "+e.until.Sub(theft.cachedUntil).String())
				}
				if slices.ContainsFunc(e.set.Sigs, func(sig []byte) bool { return sigExpiry(sig).After(theft.signedUntil) }) {
					report(held, "can be replayed past its printed bound")
				}
			}
		}
	}
	return append(faults, d.bogusAnswers()...)
}

// gap looks for a cache that cannot verify a message signed in one tenure.
func (d *decade) gap(s *signer, held *tenure) string {
	exposures := d.exposures(rrsetID{held.record, dns.TypeTXT})
	// The key's record is written in one version, and ends in another, or never.
	born, ended := -1, never
	for _, f := range d.forms[rrsetID{held.record, dns.TypeTXT}] {
		if _, ok := holds(f.set, held.key); ok && born < 0 {
			born = f.version
		} else if !ok && born >= 0 && ended.Equal(never) {
			ended = d.committed[f.version]
		}
	}
	needed := earliest(held.until.Add(inFlight), d.now)
	for _, theft := range d.thefts {
		if slices.Contains(theft.keys, held) {
			needed = earliest(needed, theft.at)
		}
	}
	if s.inPlace { // the stated bound: from the swap on, the old key no longer verifies
		needed = earliest(needed, ended)
	}
	for _, e := range exposures {
		expires, ok := holds(e.set, held.key)
		switch {
		case born < 0:
			return "was never published"
		case !e.overlaps(held.from, needed):
		case !ok && e.version < born && held.first && e.until.Sub(held.from) <= cached(14400):
			// A first key is active once every server has it; only a TTL can still hide it.
		case !ok && e.version < born:
			return "was delivered while a cache could not find it"
		case !ok:
			return "left DNS with messages in flight"
		// A wrong clock writes wrong dates, so the verifier's is given the same error.
		case expires.Before(earliest(e.until, needed).Add(min(0, d.worstSkew(held, e.version)))):
			return "expired while it was in use"
		}
	}
	if s.inPlace && !held.first {
		return d.lagOfSwap(exposures, born)
	}
	return ""
}

// worstSkew is the furthest that keyzone's clock was behind between a key's delivery and a version.
func (d *decade) worstSkew(held *tenure, version int) (worst time.Duration) {
	for ; version >= 0 && !d.committed[version].Before(held.until); version-- {
		worst = min(worst, d.skews[version])
	}
	return worst
}

// lagOfSwap demands that no cache keeps the old key for over a minute after its server has the new one.
func (d *decade) lagOfSwap(exposures []exposure, swap int) string {
	var lastShown time.Time
	for _, times := range d.shown {
		if times[swap].After(lastShown) {
			lastShown = times[swap]
		}
	}
	for _, e := range exposures {
		if e.version < swap && e.until.After(lastShown.Add(cached(60))) {
			return "was swapped in while caches could lag for over a minute"
		}
	}
	return ""
}

type zoneKey struct {
	tag    uint16
	dnskey string
}

// publications holds, by tag, each time that a DNSKEY set with such a key began to be served.
type publications map[uint16][]publication

type publication struct {
	dnskey string
	at     time.Time
}

func (d *decade) publishedKeys() publications {
	all := publications{}
	for _, e := range d.exposures(rrsetID{origin, dns.TypeDNSKEY}) {
		for _, rdata := range e.set.Data {
			tag := dnssec.Key{DNSKEY: rdata}.Tag()
			all[tag] = append(all[tag], publication{string(rdata), e.from})
		}
	}
	return all
}

// nearest gives the key that a tag meant at a time. Over ten years, two keys can share one.
func (p publications) nearest(tag uint16, at time.Time) zoneKey {
	if len(p[tag]) == 0 {
		return zoneKey{tag: tag}
	}
	best := slices.MinFunc(p[tag], func(a, b publication) int { return cmp.Compare(a.at.Sub(at).Abs(), b.at.Sub(at).Abs()) })
	return zoneKey{tag, best.dnskey}
}

// bogusAnswers looks for a signature that a cache could hold beside a DNSKEY set without its key.
func (d *decade) bogusAnswers() (faults []string) {
	type span struct{ from, until time.Time }
	inUse, published := map[zoneKey]span{}, d.publishedKeys()
	for id := range d.forms {
		for _, e := range d.exposures(id) {
			for _, sig := range e.set.Sigs {
				key := published.nearest(binary.BigEndian.Uint16(sig[16:]), e.from)
				used, seen := inUse[key]
				if !seen || e.from.Before(used.from) {
					used.from = e.from
				}
				if e.until.After(used.until) {
					used.until = e.until
				}
				if inUse[key] = used; sigExpiry(sig).Before(earliest(e.until, d.now)) {
					faults = append(faults, fmt.Sprintf("a signature at %s expired on %s while it was served", id.name.Bare(), sigExpiry(sig)))
				}
			}
		}
	}
	for _, e := range d.exposures(rrsetID{origin, dns.TypeDNSKEY}) {
		for key, used := range inUse {
			if e.overlaps(used.from, used.until) && !slices.ContainsFunc(e.set.Data, func(rdata []byte) bool { return string(rdata) == key.dnskey }) {
				faults = append(faults, fmt.Sprintf("zone key %d signed while a cache could lack it, from %s", key.tag, e.from))
			}
		}
	}
	if len(inUse) < int(d.now.Sub(start)/(250*day)) {
		faults = append(faults, fmt.Sprintf("the zone had only %d keys", len(inUse)))
	}
	return faults
}

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}
