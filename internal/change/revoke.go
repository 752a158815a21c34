package change

import (
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Revoke ends the identities' keys, wherever else those stand too, and gives every identity that this revoked.
func (ch *Change) Revoke(ids []*Identity, reason string) (revoked []zone.Name, err error) {
	if err := ch.urgeOtherZones(ids); err != nil {
		return nil, err
	}
	ch.revoking = true
	var uses []store.KeyUse
	for _, id := range ids {
		if id.Withheld != nil { // the keys that it got after the state's time are its own too
			for _, later := range id.Withheld.Later {
				for _, key := range store.Unpacked(later.Keys) {
					uses = append(uses, store.KeyUse{Key: key, Name: id.Name})
				}
			}
			if err := ch.Resume(id, false); err != nil {
				return nil, err
			}
		}
		var ended []string
		for _, key := range id.Keys {
			if key.Live() {
				ended = append(ended, DescribeKey(id.Spec, key))
			}
			if key.Live() && key.Custody != selectors.NoKey {
				uses = append(uses, KeyUse(id, key))
			}
			// A delivery may have been made and not yet recorded.
			if key.Live() && key.Custody.Delivered() && id.Delivered.Fingerprint == "" {
				id.Delivered = id.Receipt(&key)
			}
		}
		if id.Spec.PublicKey != nil && id.Revocation == nil { // it may be declared, and not yet published
			uses = append(uses, KeyUse(id, selectors.Key{Public: id.Spec.PublicKey}))
		}
		if id.Revocation == nil {
			ch.Audit("revoked", id.Name, strings.Join(ended, "; "), reason)
			ch.Event("revoked", id.Name, reason)
			ch.noteKeyless(id)
		}
		id.Revoke(reason, ch.Now)
		if err := ch.ReadBackAll(id); err != nil {
			return nil, err
		}
		revoked = append(revoked, id.Name)
	}
	others, err := ch.RevokeKeys(uses, reason)
	return append(revoked, others...), err
}

// urgeOtherZones makes the identities' unconfirmed changes in other zones part of
// the revocation: a server may still show a key in a zone that one has left, or in a copy.
func (ch *Change) urgeOtherZones(ids []*Identity) error {
	var names []zone.Name
	homes := map[zone.Name]int64{}
	for _, id := range ids {
		names, homes[id.Name] = append(append(names, id.Name), id.Copies...), id.Zone
	}
	pending, err := ch.PendingFor(names...)
	if err != nil {
		return err
	}
	for _, p := range pending {
		if homes[p.Identity] == p.Zone {
			continue
		}
		z, err := ch.Zone(p.Zone)
		if err == nil && z != nil {
			err = z.Await(p.Name, nil, p.Identity)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// ReadBackAll has every label of a revoked key read back, also one that this change
// does not alter: a second revocation confirms afresh, and a lagging server may
// still show a key that was retired.
func (ch *Change) ReadBackAll(id *Identity) error {
	if err := ch.Advance(id); err != nil {
		return err
	}
	labels := id.Labels()
	for _, key := range id.Keys {
		if key.State == selectors.Revoked && !slices.Contains(labels, key.Label) {
			labels = append(labels, key.Label)
		}
	}
	for _, label := range labels {
		set, err := id.Render(label)
		if err != nil {
			return err
		}
		id.note(set)
	}
	return nil
}

// RevokeKeys bars keys for good, and takes them out of the other identities and the zone files that hold them.
func (ch *Change) RevokeKeys(uses []store.KeyUse, reason string) (revoked []zone.Name, err error) {
	if len(uses) == 0 {
		return nil, nil
	}
	keys := make([]store.Fingerprint, len(uses))
	origins := make(keyOrigins, len(uses))
	for i, use := range uses {
		keys[i], origins[use.Key] = use.Key, use.Name
	}
	ch.revoking, ch.barred = true, append(ch.barred, uses...)
	if err := ch.Tx.AddRevokedKeys(uses); err != nil {
		return nil, err
	}
	if err := ch.dropFromFiles(keys, origins); err != nil {
		return nil, err
	}
	holders, err := ch.Tx.LiveKeys(keys...)
	for i := 0; err == nil && i < len(holders); i++ {
		var more []zone.Name
		more, err = ch.revokeCopy(holders[i], origins[holders[i].Key], reason)
		revoked = append(revoked, more...)
	}
	return revoked, err
}

// revokeCopy revokes another identity that signs with a revoked key. One that has moved on loses only that key.
func (ch *Change) revokeCopy(use store.KeyUse, origin zone.Name, reason string) ([]zone.Name, error) {
	id, err := ch.Identity(use.Name)
	if err != nil || id == nil || id.Revocation != nil {
		return nil, err
	}
	for i := range id.Keys {
		key := &id.Keys[i]
		if !key.Live() || store.FingerprintOf(key.PublicKey()) != use.Key {
			continue
		}
		if key.State != selectors.Draining || id.Removed || id.Withheld != nil {
			return ch.Revoke([]*Identity{id}, reason)
		}
		ch.Audit("revoked key", id.Name, DescribeKey(id.Spec, *key), reason)
		id.RevokeKey(key, ch.Now)
		if err := ch.noteCopy(origin, id.Name, nil, 0); err != nil {
			return nil, err
		}
	}
	return nil, ch.Advance(id)
}

// dropFromFiles stops serving hand-written records that hold any of the keys. The files stay as they are.
func (ch *Change) dropFromFiles(keys []store.Fingerprint, origins keyOrigins) error {
	uses, err := ch.Tx.FileKeys(keys...)
	if err != nil {
		return err
	}
	for _, use := range uses {
		z, err := ch.Zone(use.Zone)
		if err != nil {
			return err
		}
		node, err := z.edit().Node(use.Name)
		if err != nil {
			return err
		}
		old, err := store.Share(node, store.FromBase)
		if err != nil {
			return err
		}
		kept, dropped, _, err := ch.WithoutRevoked(old)
		if err != nil {
			return err
		}
		if len(dropped) > 0 {
			ch.Audit("revoked key", use.Name, "a record from the zone's file is no longer served", "")
			if err := ch.noteCopy(origins[use.Key], use.Name, old, node.SignedUntil); err != nil {
				return err
			}
			if _, err := z.Put(store.FromBase, use.Name, kept); err != nil {
				return err
			}
			if err := z.Await(use.Name, old, use.Name); err != nil {
				return err
			}
		}
	}
	return nil
}

// keyOrigins gives the name under which each key is being revoked.
type keyOrigins map[store.Fingerprint]zone.Name

// noteCopy records that a key revoked at origin also stood at name, so that the
// revocation is confirmed and bounded there too. For a hand-written record, old
// is what the name held; an identity keeps its own account.
func (ch *Change) noteCopy(origin, name zone.Name, old []zone.RRset, signedUntil int64) error {
	id, err := ch.Holder(origin)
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
		id.SignedUntil = times.Later(id.SignedUntil, time.Unix(signedUntil, 0).UTC())
	}
	return nil
}

// WithoutRevoked gives sets without the records that are revoked,
// the names that had one, and the keys that stay.
func (ch *Change) WithoutRevoked(sets []zone.RRset) (kept []zone.RRset, dropped []zone.Name, uses []store.KeyUse, err error) {
	var keys []store.Fingerprint
	found := map[string][]store.Fingerprint{}
	for _, set := range sets {
		if err := ch.Tx.Interrupted(); err != nil {
			return nil, nil, nil, err
		}
		for _, rdata := range set.Data {
			if held := keyrecord.Fingerprints(zone.Record{Name: set.Name, Type: set.Type, Data: rdata}); len(held) > 0 {
				found[string(set.Name)+string(rdata)], keys = held, append(keys, held...)
			}
		}
	}
	revoked, err := ch.Tx.RevokedKeys(keys...)
	if rollback := ch.Head.Rollback; rollback != nil {
		for _, absent := range rollback.Written {
			for _, key := range store.Unpacked(absent.Keys) {
				revoked[key] = absent.Record
			}
		}
	}
	for _, set := range sets {
		if (set.Type == dns.TypeTXT || set.Type == dns.TypeCNAME) && len(found) > 0 {
			set.Data = slices.DeleteFunc(slices.Clone(set.Data), func(rdata []byte) bool {
				held := found[string(set.Name)+string(rdata)]
				if slices.ContainsFunc(held, func(key store.Fingerprint) bool { return revoked[key] != "" }) {
					dropped = append(dropped, set.Name)
					return true
				}
				for _, key := range held {
					uses = append(uses, store.KeyUse{Key: key, Name: set.Name})
				}
				return false
			})
		}
		if len(set.Data) > 0 {
			kept = append(kept, set)
		}
	}
	return kept, dropped, uses, err
}
