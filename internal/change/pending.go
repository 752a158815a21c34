package change

import (
	"bytes"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// Await makes the RRsets at a name pending: those that it holds, and those in
// old that it held. identity, unless empty, waits for them.
func (z *Zone) Await(name zone.Name, old []zone.RRset, identity zone.Name) error {
	node, err := z.edit().Node(name)
	if err != nil {
		return err
	}
	sets := slices.Concat(old, node.Sets)
	if identity != "" { // other sources' records at its name, such as the apex, are not its concern
		sets = slices.DeleteFunc(sets, func(set zone.RRset) bool { return set.Type != dns.TypeTXT && set.Type != dns.TypeCNAME })
	}
	if len(sets) == 0 {
		sets = []zone.RRset{{Type: dns.TypeTXT}}
	}
	for _, set := range sets {
		p := z.pending[store.RRsetID{Name: name, Type: set.Type}]
		if p == nil {
			p = &store.Pending{Zone: z.ID, Name: name, Type: set.Type, Since: z.ch.Now}
			z.pending[store.RRsetID{Name: name, Type: set.Type}] = p
		}
		if identity != "" {
			p.Identity = identity
		}
		p.Urgent, p.Withdrawn = p.Urgent || z.ch.Urgent, append(p.Withdrawn, set.Data...)
	}
	if z.dirty = true; z.ch.Urgent && !z.Config.Served() {
		z.Counter.Due = z.ch.Head.Commit + 1
	}
	return nil
}

// AwaitUrgently is Await for one old RRset, which is a revocation if urgent says so.
func (z *Zone) AwaitUrgently(urgent bool, name zone.Name, old zone.RRset, identity zone.Name) error {
	defer func(before bool) { z.ch.Urgent = before }(z.ch.Urgent)
	z.ch.Urgent = z.ch.Urgent || urgent
	return z.Await(name, []zone.RRset{old}, identity)
}

// savePending merges the newly pending RRsets with what was still pending at their names.
func (z *Zone) savePending() error {
	if len(z.pending) == 0 {
		return nil
	}
	names := make([]zone.Name, 0, len(z.pending))
	for id := range z.pending {
		names = append(names, id.Name)
	}
	stored, err := z.ch.Tx.PendingAt(z.ID, names...)
	if err != nil {
		return err
	}
	for _, old := range stored {
		p := z.pending[old.ID()]
		if p == nil { // a name's RRsets go out together, and as urgently
			p = &store.Pending{Zone: z.ID, Name: old.Name, Type: old.Type, Urgent: z.ch.Urgent}
			z.pending[old.ID()] = p
		}
		p.Since, p.Urgent, p.Withdrawn = old.Since, p.Urgent || old.Urgent, append(p.Withdrawn, old.Withdrawn...)
		if p.Identity == "" {
			p.Identity = old.Identity
		}
	}
	all := make([]store.Pending, 0, len(z.pending))
	for p := range maps.Values(z.pending) {
		node, err := z.editor.Node(p.Name)
		if err != nil {
			return err
		}
		want := node.Set(p.Type)
		slices.SortFunc(p.Withdrawn, bytes.Compare)
		p.Withdrawn = slices.DeleteFunc(slices.CompactFunc(p.Withdrawn, bytes.Equal), func(rdata []byte) bool { return holds(want.Data, rdata) })
		p.TTL, p.Stamp = want.TTL, z.ch.Head.Commit+1
		all = append(all, *p)
	}
	clear(z.pending)
	z.Awaiting = true
	return z.ch.Tx.PutPending(all)
}

func holds(data [][]byte, rdata []byte) bool {
	return slices.ContainsFunc(data, func(other []byte) bool { return bytes.Equal(other, rdata) })
}

// NoteCached lengthens an identity's wait to the TTL that its RRset really had, which need not be the one that keyzone gave it.
func (ch *Change) NoteCached(identity, name zone.Name, old []zone.Record) error {
	if identity == "" || len(old) == 0 {
		return nil
	}
	ids, err := ch.Waiting(identity)
	for _, id := range ids {
		for i := range id.Records {
			record := &id.Records[i]
			for _, served := range old {
				if owner, _ := id.Spec.Owner(record.Label); owner == name && record.Unseen && record.Hold < served.TTL {
					record.Hold, id.dirty = served.TTL, true
				}
			}
		}
	}
	return err
}

// NoteCopyCached widens an identity's bounds to those of a copy of its key that someone else has published.
func (ch *Change) NoteCopyCached(identity zone.Name, ttl uint32, signedUntil time.Time) error {
	if identity == "" {
		return nil
	}
	ids, err := ch.Waiting(identity)
	for _, id := range ids {
		if ttl > id.CopyTTL || signedUntil.After(id.SignedUntil) {
			id.CopyTTL, id.SignedUntil, id.dirty = max(id.CopyTTL, ttl), times.Later(id.SignedUntil, signedUntil), true
		}
	}
	return err
}

// NoteSignatures moves the identities' replay bounds up to the expiries.
func (ch *Change) NoteSignatures(expiries map[zone.Name]time.Time) error {
	for name, until := range expiries {
		if err := ch.NoteCopyCached(name, 0, until); err != nil {
			return err
		}
	}
	return nil
}
