package change

import (
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Departure is whether the delegation of a zone still leads to a host that it is leaving.
type Departure struct {
	// Remaining lists the delegation's hosts that are, or may be, this one's.
	Remaining []zone.Name
	// TTL is the longest with which a cache may keep a delegation.
	TTL uint32
	// SameHost is true if old and new are one host under two names. Dropped is true if the zone is gone.
	SameHost, Dropped bool
	Err               error
}

// NoteDeparture stores a look at the delegation, and ends the move once no cache can lead to the old host.
func (z *Zone) NoteDeparture(view Departure) error {
	leaving, before := z.Leaving, *z.Leaving
	switch leaving.TTL, leaving.Problem = max(leaving.TTL, view.TTL), ""; {
	case view.SameHost:
		return z.EndMove("both are the same host")
	case view.Dropped && !z.Removed:
		z.Removed = true
		z.MaintainSoon()
	case view.Dropped:
	case view.Err != nil:
		leaving.Problem = view.Err.Error()
	case len(view.Remaining) > 0:
		if leaving.Left = (time.Time{}); len(leaving.Nameservers) == 0 {
			leaving.Nameservers = view.Remaining
		}
	case leaving.Left.IsZero():
		leaving.Left = z.ch.Now
		z.MaintainSoon()
		z.ch.Audit("moving", z.Name(), "the delegation no longer leads to "+z.Host(), "")
	default:
		if ends, _ := leaving.Ends(); !ends.After(z.ch.Now) {
			return z.EndMove("no cache leads there any more")
		}
	}
	z.dirty = z.dirty || len(fields.Differing(before, *leaving)) > 0
	return nil
}

// Altered reports whether this change has anything to store for the zone.
func (z *Zone) Altered() bool { return z.dirty || z.deleted }

// EndMove stops publishing at a host that the zone has left. Its records at a provider stay. Its DNSSEC keys go to the new host's row.
func (z *Zone) EndMove(why string) error {
	ch := z.ch
	next, err := ch.Zone(z.Leaving.To)
	if err != nil {
		return err
	}
	z.deleted = true
	ch.Audit("moved", z.Name(), "keyzone no longer publishes at "+z.Host()+", since "+why, "")
	ch.Event("moved", z.Name(), "from "+z.Host())
	if next == nil {
		return nil
	}
	next.Former, next.dirty = slices.DeleteFunc(next.Former, func(id int64) bool { return id == z.ID }), true
	if z.Config.Served() {
		next.Kept, z.privateKeys = &store.Kept{Keyring: z.Keyring, Tokens: z.Tokens, Serial: z.Serial}, nil
	}
	return z.releaseWaiting(next)
}

// releaseWaiting has the new host confirm anew what waited for the old one.
func (z *Zone) releaseWaiting(next *Zone) error {
	return z.ch.Tx.EachPending(z.ID, func(p store.Pending) error {
		if p.Identity == "" {
			return nil
		}
		return next.AwaitUrgently(p.Urgent, p.Name, zone.RRset{Name: p.Name, Type: p.Type, Data: p.Withdrawn}, p.Identity)
	})
}
