package controller

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// RevokeOptions says how to revoke.
type RevokeOptions struct {
	Reason string
	// Rekey puts a fresh key in place of the revoked ones.
	Rekey bool
	// Wait is how long to wait for servers that still show a key.
	Wait time.Duration
	// Committed, if set, is called with the number of identities revoked so far.
	Committed func(int)
}

// revocation is one use of the kill switch.
type revocation struct {
	*run
	RevokeOptions
	result Revocation
	// alone is true if one identity is named. Among several, one that was revoked before is not brought back by a rekey.
	alone bool
	// touched holds the zones that have something to confirm.
	touched map[int64]bool
}

// Revoke is the kill switch. It commits first, then publishes, then reads back
// from every server. Once a name is in the result it stays revoked, whatever
// else fails, and every later run goes on with what is unconfirmed.
func (c *Controller) Revoke(ctx context.Context, names []zone.Name, options RevokeOptions) (*Revocation, error) {
	r := c.newRevocation(options)
	r.alone = len(names) == 1
	hurry, err := c.store.Hurry(ctx)
	if err != nil {
		return nil, err
	}
	relax := sync.OnceFunc(hurry.Release)
	defer relax()
	for batch := range slices.Chunk(names, identityBatch) {
		if err := r.commit(ctx, batch); err != nil {
			return nil, err
		}
		if options.Committed != nil {
			options.Committed(len(r.result.Revoked))
		}
	}
	// Long enough to record a prompt confirmation. A slow server is no reason to hold up other work.
	const confirming = 400 * time.Millisecond
	defer time.AfterFunc(confirming, relax).Stop()
	return r.finish(ctx)
}

func (c *Controller) newRevocation(options RevokeOptions) *revocation {
	r := &revocation{run: c.newRun(RunOptions{Wait: options.Wait}), RevokeOptions: options, touched: map[int64]bool{}}
	r.priority = store.Urgent
	return r
}

// commit revokes a batch. If that fails, it tries each zone's part alone, so that one zone's trouble spares no other's keys.
func (r *revocation) commit(ctx context.Context, names []zone.Name) error {
	var revoked, toRekey []zone.Name
	byZone := map[int64][]zone.Name{}
	err := r.writeUrgently(ctx, func(ch *change) error {
		ids, err := ch.identities(names...)
		if err != nil {
			return err
		}
		for _, id := range ids {
			if byZone[id.Zone] = append(byZone[id.Zone], id.Name); id.Revocation == nil || r.alone {
				toRekey = append(toRekey, id.Name)
			}
		}
		revoked, err = ch.revoke(ids, r.Reason)
		return err
	})
	switch {
	case err == nil:
		r.result.Revoked = append(r.result.Revoked, revoked...)
		if r.Rekey {
			r.rekey(ctx, toRekey)
		}
	case len(byZone) == 0 || ctx.Err() != nil:
		return err
	case len(byZone) == 1:
		r.result.NotRevoked, r.failures = append(r.result.NotRevoked, names...), append(r.failures, err)
	default:
		for _, zoneID := range slices.Sorted(maps.Keys(byZone)) {
			if err := r.commit(ctx, byZone[zoneID]); err != nil {
				return err
			}
		}
	}
	return nil
}

// writeUrgently commits fn ahead of other work, and notes the zones that it left something pending in.
func (r *revocation) writeUrgently(ctx context.Context, fn func(*change) error) error {
	var zones map[int64]*zoneEdit
	err := r.write(ctx, store.Urgent, func(ch *change) error {
		ch.urgent, zones = true, ch.zones
		return fn(ch)
	})
	for id, z := range zones {
		if err == nil && z.dirty && z.Awaiting {
			r.touched[id] = true
		}
	}
	return err
}

// revoke ends the identities' keys, wherever else those stand too, and gives every identity that this revoked.
func (ch *change) revoke(ids []*tracked, reason string) (revoked []zone.Name, err error) {
	if err := ch.hurryElsewhere(ids); err != nil {
		return nil, err
	}
	var uses []store.KeyUse
	for _, id := range ids {
		var ended []string
		for _, key := range id.Keys {
			if key.Live() {
				ended = append(ended, describeKey(id.Spec, key))
			}
			if key.Live() && key.Custody != selectors.NoKey {
				uses = append(uses, keyUse(id, key))
			}
			// A delivery may have been made and not yet recorded.
			if key.Live() && key.Custody.Delivered() && id.Delivered.Fingerprint == "" {
				id.Delivered = id.Receipt(&key)
			}
		}
		if id.Spec.PublicKey != nil && id.Revocation == nil { // it may be declared, and not yet published
			uses = append(uses, keyUse(id, selectors.Key{Public: id.Spec.PublicKey}))
		}
		if id.Revocation == nil {
			ch.audit("revoked", id.Name, strings.Join(ended, "; "), reason)
			ch.event("revoked", id.Name, reason)
		}
		id.Revoke(reason, ch.now)
		if err := ch.recheck(id); err != nil {
			return nil, err
		}
		revoked = append(revoked, id.Name)
	}
	others, err := ch.revokeKeys(uses, reason)
	return append(revoked, others...), err
}

// hurryElsewhere makes the identities' unconfirmed changes in other zones part of
// the revocation: a server may still show a key in a zone that one has left, or in a copy.
func (ch *change) hurryElsewhere(ids []*tracked) error {
	var names []zone.Name
	homes := map[zone.Name]int64{}
	for _, id := range ids {
		names, homes[id.Name] = append(append(names, id.Name), id.Copies...), id.Zone
	}
	pending, err := ch.tx.PendingFor(names...)
	if err != nil {
		return err
	}
	for _, p := range pending {
		if homes[p.Identity] == p.Zone {
			continue
		}
		z, err := ch.zone(p.Zone)
		if err == nil && z != nil {
			err = z.await(p.Name, nil, p.Identity)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// recheck has every label of a revoked key read back, also one that this change
// does not alter: a second revocation confirms afresh, and a lagging server may
// still show a key that was retired.
func (ch *change) recheck(id *tracked) error {
	if err := ch.advance(id); err != nil {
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

// revokeKeys bars keys for good, and takes them out of the other identities and the zone files that hold them.
func (ch *change) revokeKeys(uses []store.KeyUse, reason string) (revoked []zone.Name, err error) {
	if len(uses) == 0 {
		return nil, nil
	}
	keys := make([]store.Fingerprint, len(uses))
	origins := make(keyOrigins, len(uses))
	for i, use := range uses {
		keys[i], origins[use.Key] = use.Key, use.Name
	}
	if err := ch.tx.AddRevokedKeys(uses); err != nil {
		return nil, err
	}
	if err := ch.dropFromFiles(keys, origins); err != nil {
		return nil, err
	}
	holders, err := ch.tx.LiveKeys(keys...)
	for i := 0; err == nil && i < len(holders); i++ {
		var more []zone.Name
		more, err = ch.revokeCopy(holders[i], origins[holders[i].Key], reason)
		revoked = append(revoked, more...)
	}
	return revoked, err
}

// revokeCopy revokes another identity that signs with a revoked key. One that has moved on loses only that key.
func (ch *change) revokeCopy(use store.KeyUse, origin zone.Name, reason string) ([]zone.Name, error) {
	id, err := ch.identity(use.Name)
	if err != nil || id == nil || id.Revocation != nil {
		return nil, err
	}
	for i := range id.Keys {
		key := &id.Keys[i]
		if !key.Live() || store.FingerprintOf(key.PublicKey()) != use.Key {
			continue
		}
		if key.State != selectors.Draining || id.Removed {
			return ch.revoke([]*tracked{id}, reason)
		}
		ch.audit("revoked key", id.Name, describeKey(id.Spec, *key), reason)
		id.RevokeKey(key, ch.now)
		if err := ch.noteCopy(origin, id.Name, nil, 0); err != nil {
			return nil, err
		}
	}
	return nil, ch.advance(id)
}

// dropFromFiles stops serving hand-written records that hold any of the keys. The files stay as they are.
func (ch *change) dropFromFiles(keys []store.Fingerprint, origins keyOrigins) error {
	uses, err := ch.tx.FileKeys(keys...)
	if err != nil {
		return err
	}
	for _, use := range uses {
		z, err := ch.zone(use.Zone)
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
		kept, dropped, _, err := ch.withoutRevoked(old)
		if err != nil {
			return err
		}
		if len(dropped) > 0 {
			ch.audit("revoked key", use.Name, "a record from the zone's file is no longer served", "")
			if err := ch.noteCopy(origins[use.Key], use.Name, old, node.SignedUntil); err != nil {
				return err
			}
			if _, err := z.put(store.FromBase, use.Name, kept); err != nil {
				return err
			}
			if err := z.await(use.Name, old, use.Name); err != nil {
				return err
			}
		}
	}
	return nil
}
