package controller

import (
	"bytes"
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// zoneEdit is a zone that a change has opened.
type zoneEdit struct {
	*store.Zone
	ch   *change
	tree store.Tree
	// editor is nil while no record has been altered since the last commit.
	editor    *dnssec.Editor
	minSerial uint32
	pending   map[rrsetID]*store.Pending
	// privateKeys names the private keys that the zone had, or has made since.
	privateKeys []string
	// signedAhead holds RRsets whose signatures were made before the transaction.
	signedAhead map[zone.Name]zone.RRset
	// signWhole has the zone signed in one transaction, since its keys are published at once.
	signWhole bool
	// arriving is true if the zone has just moved. What it drops now was never keyzone's to remove from the new provider.
	arriving bool
	dirty    bool
	deleted  bool
}

type rrsetID struct {
	name   zone.Name
	rrtype uint16
}

func newZoneEdit(ch *change, stored *store.Zone) *zoneEdit {
	z := &zoneEdit{Zone: stored, ch: ch, tree: ch.tx.Tree(stored.ID), pending: map[rrsetID]*store.Pending{}}
	for _, key := range stored.Keyring.Keys {
		z.privateKeys = append(z.privateKeys, key.Private)
	}
	return z
}

func (z *zoneEdit) edit() *dnssec.Editor {
	if z.editor == nil {
		z.editor = dnssec.NewEditor(z.Name(), z.tree)
	}
	return z.editor
}

func (z *zoneEdit) tendSoon() { z.Maintain, z.dirty = store.At(time.Time{}), true }

// put replaces one source's RRsets at a name, and gives those that it had.
// In a provider's zone, each RRset that this alters becomes pending.
func (z *zoneEdit) put(source store.Source, name zone.Name, sets []zone.RRset) (old []zone.RRset, err error) {
	node, err := z.edit().Node(name)
	if err = cmp.Or(err, z.ch.tx.Interrupted()); err != nil {
		return nil, err
	}
	if old, err = store.Share(node, source); err != nil || sameSets(old, sets) {
		return old, err
	}
	merged, note, err := store.WithShare(node, source, sets)
	if err != nil {
		return nil, err
	}
	if err := z.editor.Put(name, merged, note); err != nil {
		return nil, fault.Input(err, "remove one of them")
	}
	z.dirty = true
	if !z.Config.Served() && !z.arriving {
		return old, z.await(name, old, "")
	}
	return old, nil
}

func sameSets(a, b []zone.RRset) bool {
	return len(a) == len(b) && !slices.ContainsFunc(a, func(set zone.RRset) bool { return !slices.ContainsFunc(b, set.SameData) })
}

// await makes the RRsets at a name pending: those that it holds, and those in
// old that it held. identity, unless empty, waits for them.
func (z *zoneEdit) await(name zone.Name, old []zone.RRset, identity zone.Name) error {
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
		p := z.pending[rrsetID{name, set.Type}]
		if p == nil {
			p = &store.Pending{Zone: z.ID, Name: name, Type: set.Type, Since: z.ch.now}
			z.pending[rrsetID{name, set.Type}] = p
		}
		if identity != "" {
			p.Identity = identity
		}
		p.Urgent, p.Withdrawn = p.Urgent || z.ch.urgent, append(p.Withdrawn, set.Data...)
	}
	z.dirty = true
	return nil
}

// commit signs the edits so far, and stores them as the zone's next version.
func (z *zoneEdit) commit() error {
	if z.editor == nil || !z.dirty {
		return nil
	}
	version, err := z.editor.Commit(z.ch.tx.Context(), z.policy(), z.ch.writeIdentities)
	if err != nil {
		return err
	}
	if err := z.savePending(); err != nil {
		return err
	}
	z.editor = nil
	if err := z.tree.Put(version.Nodes); err != nil {
		return err
	}
	changes := version.Changeset
	if len(changes.Added)+len(changes.Removed) == 0 {
		return nil
	}
	z.Version++
	z.Serial = changes.To
	z.noteTTLs(changes.Added)
	if !z.Config.Served() {
		return nil
	}
	z.Failure = "" // it can be signed again
	return z.ch.tx.AppendJournal(z.Zone, changes)
}

// noteTTLs follows the TTLs that waits depend on. A sweep puts MaxTTL right when it has fallen.
func (z *zoneEdit) noteTTLs(added []zone.RRset) {
	for _, set := range added {
		z.MaxTTL.TTL = max(z.MaxTTL.TTL, set.TTL)
		z.Sweep.MaxTTL = max(z.Sweep.MaxTTL, set.TTL)
		switch {
		case set.Type == dns.TypeSOA:
			z.NegativeTTL.Set(set.NegativeTTL(), z.Version, z.ch.now)
		case set.Type == dns.TypeDNSKEY && set.Name == z.Name():
			z.DNSKEYTTL.Set(set.TTL, z.Version, z.ch.now)
		}
	}
}

// savePending merges the newly pending RRsets with what was still pending at their names.
func (z *zoneEdit) savePending() error {
	if len(z.pending) == 0 {
		return nil
	}
	names := make([]zone.Name, 0, len(z.pending))
	for id := range z.pending {
		names = append(names, id.name)
	}
	stored, err := z.ch.tx.PendingAt(z.ID, names...)
	if err != nil {
		return err
	}
	for _, old := range stored {
		p := z.pending[rrsetID{old.Name, old.Type}]
		if p == nil { // a name's RRsets go out together, and as urgently
			p = &store.Pending{Zone: z.ID, Name: old.Name, Type: old.Type, Urgent: z.ch.urgent}
			z.pending[rrsetID{old.Name, old.Type}] = p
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
		p.TTL, p.Stamp = want.TTL, z.ch.head.Commit+1
		all = append(all, *p)
	}
	clear(z.pending)
	z.Awaiting = true
	return z.ch.tx.PutPending(all)
}

func holds(data [][]byte, rdata []byte) bool {
	return slices.ContainsFunc(data, func(other []byte) bool { return bytes.Equal(other, rdata) })
}

// save commits the zone, and stores its row.
func (z *zoneEdit) save() error {
	if z.deleted {
		z.Keyring = dnssec.Keyring{}
		if err := z.ch.tx.DeleteZone(z.ID); err != nil {
			return err
		}
		return z.eraseUnusedKeys()
	}
	if !z.dirty {
		return nil
	}
	if err := z.commit(); err != nil {
		return fmt.Errorf("zone %s keeps its last good version: %w", z.Name().Bare(), err)
	}
	if err := z.eraseUnusedKeys(); err != nil {
		return err
	}
	refresh, err := z.tree.NextRefresh()
	if err != nil {
		return err
	}
	if z.Due = z.Maintain.Earlier(refresh); z.Sweep.Running {
		z.Due = store.At(time.Time{})
	}
	if !z.Unconfirmed() {
		z.UnconfirmedSince = time.Time{}
	} else if z.UnconfirmedSince.IsZero() {
		z.UnconfirmedSince = z.ch.now
	}
	return z.ch.tx.PutZone(z.Zone)
}
