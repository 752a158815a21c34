package dnssec

import (
	"crypto"
	"hash/crc32"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Policy says how an Editor signs. The zero Policy leaves a zone unsigned.
type Policy struct {
	// Keys are the zone's keys; those marked Signing sign.
	Keys []Key
	// Open gives a key's private half. It is called only if the key has work to do.
	Open func(Key) (crypto.Signer, error)
	// Chains are the denial chains to keep: two while one replaces the other.
	Chains []Denial
	// Lifetime is the longest that a signature over the set may last.
	Lifetime func(zone.RRset) time.Duration
	// Now is the clock's time, and Latest the latest time that the caller has ever
	// seen. They differ after a clock was set back; signatures then hold for both.
	Now, Latest time.Time
	// SignedAhead holds, by name, sets that have been through SignAhead. Their
	// signatures are used where the set, the key and the times still fit.
	SignedAhead map[zone.Name]zone.RRset
	// MinSerial, if not 0, is a serial that the new version must reach. A zone's first version has just that one.
	MinSerial uint32
	// ZONEMD keeps the digest up to date, once a BlankZONEMD has been put at the apex. Every new version then reads the whole zone.
	ZONEMD bool
}

const (
	// backdating allows for validators whose clocks run slow.
	backdating = time.Hour
	// jitterSteps is how many different expiry times one batch of signatures has.
	jitterSteps = 16
)

func (p Policy) latest() int64 { return max(p.Now.Unix(), p.Latest.Unix()) }

// expiry shortens the lifetime by up to a tenth, so that a zone signed in one
// moment does not come due in one moment.
func (p Policy) expiry(owner zone.Name, set zone.RRset) int64 {
	lifetime := int64(p.Lifetime(set).Seconds())
	step := int64(crc32.ChecksumIEEE([]byte(owner)) % jitterSteps)
	return p.latest() + lifetime - lifetime*step/(10*jitterSteps)
}

// refresh is when a signature is replaced: with half its lifetime left.
func (p Policy) refresh(set zone.RRset, expiry int64) int64 {
	return expiry - int64(p.Lifetime(set).Seconds())/2
}

// fresh reports whether a signature can stay. One that outlasts the lifetime
// cannot, so a shortened lifetime takes effect.
func (p Policy) fresh(set zone.RRset, sig rrsig) bool {
	now, expiry := p.Now.Unix(), sig.expiry(p.latest())
	return sig.inception(now) <= now && now < p.refresh(set, expiry) && expiry <= p.latest()+int64(p.Lifetime(set).Seconds())
}

// signs reports whether key is to sign the set.
func signs(key Key, origin zone.Name, set zone.RRset) bool {
	keySet := set.Name == origin && (set.Type == dns.TypeDNSKEY || set.Type == dns.TypeCDS || set.Type == dns.TypeCDNSKEY)
	return key.Signing && keySet == (key.Role == KSK)
}
