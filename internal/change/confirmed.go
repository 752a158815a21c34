package change

import (
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// Shown is an RRset that every server has shown as it should be.
type Shown struct {
	Name, Identity zone.Name
	// TTL is the longest that a server gave it, and SignedUntil the last expiry of its signatures.
	TTL         uint32
	SignedUntil time.Time
}

// StartWaits starts the clocks of the identities' labels that have nothing pending any more, in any zone.
func (z *Zone) StartWaits(confirmed []*Shown) error {
	ch, seen := z.ch, map[zone.Name]*Shown{}
	var names []zone.Name
	for _, e := range confirmed {
		if other := seen[e.Name]; e.Identity != "" && (other == nil || other.TTL < e.TTL) {
			seen[e.Name], names = e, append(names, e.Identity)
		}
	}
	open, err := ch.PendingFor(names...)
	if err != nil {
		return err
	}
	waiting := map[zone.Name]bool{}
	for _, p := range open {
		waiting[p.Name] = true
	}
	hosts, err := z.OtherHosts()
	if err != nil {
		return err
	}
	negativeTTL := z.NegativeTTL.Longest(ch.Now)
	for _, host := range hosts {
		negativeTTL = max(negativeTTL, host.NegativeTTL.Longest(ch.Now))
	}
	ids, err := ch.Waiting(names...)
	if err != nil {
		return err
	}
	for _, id := range ids {
		for _, label := range id.Labels() {
			if owner, _ := id.Spec.Owner(label); seen[owner] != nil {
				if id.noteServed(label, seen[owner].TTL); !waiting[owner] {
					id.Observe(label, seen[owner].TTL, negativeTTL, ch.Now)
				}
				if !z.Config.Served() && id.Revocation == nil {
					id.SignedUntil = times.Later(id.SignedUntil, seen[owner].SignedUntil)
				}
			}
		}
		if err := ch.Advance(id); err != nil {
			return err
		}
	}
	return nil
}

// noteServed keeps the TTL that one zone gave a label, while another may still have to show it.
func (id *Identity) noteServed(label string, ttl uint32) {
	for i := range id.Records {
		if record := &id.Records[i]; record.Label == label && record.Sum != "" && record.Unseen {
			record.TTL = max(record.TTL, ttl)
		}
	}
}

// ConfirmVersion notes that every server has shown a version of the zone.
func (z *Zone) ConfirmVersion(shown int64) {
	if shown > z.Confirmed {
		z.Confirmed, z.ConfirmedAt, z.dirty = shown, z.ch.Now, true
		for _, lag := range []*store.Lag{&z.NegativeTTL, &z.DNSKEYTTL, &z.MaxTTL} {
			lag.Confirm(shown, z.ch.Now)
		}
	}
}

// WakeWaiters has the zone, and its children, maintained if they wait for its confirmation.
func (z *Zone) WakeWaiters() error {
	if len(z.Keyring.Rollovers) > 0 || z.Removed || z.Delegation.Waiting {
		z.MaintainSoon()
	}
	for _, id := range z.Children {
		child, err := z.ch.Zone(id)
		if err != nil {
			return err
		}
		if child != nil && (child.Removed || WatchesParent(child.Zone)) {
			child.MaintainSoon()
		}
	}
	return nil
}
