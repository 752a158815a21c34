package controller

import (
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// keyOrigins gives the name under which each key is being revoked.
type keyOrigins map[store.Fingerprint]zone.Name

// noteCopy records that a key revoked at origin also stood at name, so that the
// revocation is confirmed and bounded there too. For a hand-written record, old
// is what the name held; an identity keeps its own account.
func (ch *change) noteCopy(origin, name zone.Name, old []zone.RRset, signedUntil int64) error {
	id, err := ch.holder(origin)
	if err != nil || id == nil {
		return err
	}
	if id.dirty = true; !slices.Contains(id.Copies, name) {
		id.Copies = append(id.Copies, name)
	}
	for _, set := range old {
		if set.Type == dns.TypeTXT || set.Type == dns.TypeCNAME {
			id.CopyTTL = max(id.CopyTTL, set.TTL)
		}
	}
	if signedUntil != 0 {
		id.SignedUntil = later(id.SignedUntil, time.Unix(signedUntil, 0).UTC())
	}
	return nil
}

// widenForCopies moves the result's bounds out to those of an identity's copies.
func (ch *change) widenForCopies(id *tracked, result *Revocation) error {
	if len(id.Copies) == 0 {
		return nil
	}
	result.CachedUntil = later(result.CachedUntil, ch.now.Add(selectors.HeldFor(id.CopyTTL)))
	others, err := ch.identities(id.Copies...)
	for _, other := range others {
		result.CachedUntil, result.SignedUntil = later(result.CachedUntil, other.CachedUntil(ch.now)), later(result.SignedUntil, other.SignedUntil)
	}
	return err
}
