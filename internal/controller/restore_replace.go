package controller

import (
	"context"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// replace makes the backup the whole state. Where there is none, the backup is
// put right where it is staged, so that no state appears until all is done.
func (r *restore) replace(ctx context.Context) error {
	if err := r.dropTokens(ctx); err != nil {
		return err
	}
	if !r.Replaces {
		var keys []store.KeyUse
		for key, name := range r.salvaged {
			keys = append(keys, store.KeyUse{Key: key, Name: name})
		}
		err := r.staged.write(ctx, store.Ordinary, func(ch *change) error { return r.putRight(ch, keys, nil) })
		if err != nil {
			return err
		}
		return r.staged.store.Install(ctx, r.staged.Place, r.Aside)
	}
	if err := atomicfile.MakeDir(r.target.Place.Folder); err != nil {
		return err
	}
	if _, err := r.target.Backup(ctx, r.Aside); err != nil {
		return err
	}
	return r.writeFrom(ctx, func(ch *change, backup *store.Tx) error {
		keys, ids, err := r.carried(ch.tx)
		if err != nil {
			return err
		}
		clear(ch.zones) // following the clock may have opened some
		clear(ch.ids)
		if err := ch.tx.ReplaceWith(backup); err != nil {
			return err
		}
		return r.putRight(ch, keys, ids)
	})
}

func (r *restore) dropTokens(ctx context.Context) error {
	if r.KeepTokens {
		return nil
	}
	return r.staged.store.Write(ctx, store.Ordinary, func(tx *store.Tx) error {
		count, err := tx.DropTokens()
		if count > 0 {
			r.note("API tokens were left out (%d), since they may have been revoked or spent after the backup; make new ones", count)
		}
		return err
	})
}

// carried reads what outlasts the state that is replaced: its revocations, and its serials.
func (r *restore) carried(tx *store.Tx) (keys []store.KeyUse, revoked []*store.Identity, err error) {
	zones, err := tx.Zones()
	if err != nil {
		return nil, nil, err
	}
	for _, z := range zones {
		if serial, ok := r.serials[z.Name()]; ok && z.Config.Served() {
			r.serials[z.Name()] = laterSerial(serial, z.Serial)
		}
	}
	if keys, err = tx.AllRevokedKeys(); err != nil {
		return nil, nil, err
	}
	err = tx.EachIdentityPage(func(ids []*store.Identity) error {
		revoked = append(revoked, slices.DeleteFunc(ids, func(id *store.Identity) bool { return id.Revocation == nil })...)
		return nil
	})
	return keys, revoked, err
}

// putRight makes the backup's rows fit to be served now.
func (r *restore) putRight(ch *change, keys []store.KeyUse, revoked []*store.Identity) error {
	if err := ch.tx.MarkRestored(r.head, ch.now); err != nil {
		return err
	}
	r.record(ch)
	settings, err := ch.tx.Settings()
	if err != nil {
		return err
	}
	settings = relocate(r, settings)
	settings.Dir, settings.MasterKeyFile = r.dir, r.masterFile
	if err := ch.tx.PutSettings(settings); err != nil {
		return err
	}
	zones, err := ch.allZones()
	if err != nil {
		return err
	}
	for _, z := range zones {
		z.Config, z.Signing, z.Tokens = relocate(r, z.Config), relocate(r, z.Signing), relocate(r, z.Tokens)
		z.restartWaits()
	}
	waiting, err := ch.waitingIdentities()
	if err != nil {
		return err
	}
	for _, id := range waiting {
		r.relocateIdentity(id)
	}
	if err := r.revokeAgain(ch, keys, revoked); err != nil {
		return err
	}
	if err := r.republish(ch, waiting); err != nil {
		return err
	}
	for _, z := range zones {
		if err := z.renew(r.serials[z.Name()]); err != nil {
			return err
		}
	}
	return nil
}

// restartWaits forgets what was seen before the backup, since caches have seen other data after it.
func (z *zoneEdit) restartWaits() {
	for i := range z.Keyring.Rollovers {
		z.Keyring.Rollovers[i].Version, z.Keyring.Rollovers[i].Seen = 0, time.Time{}
	}
	for _, lag := range []*store.Lag{&z.NegativeTTL, &z.DNSKEYTTL, &z.MaxTTL} {
		if z.Config.Served() && lag.Longest(z.ch.now) > lag.TTL {
			lag.Version, lag.Seen = z.Version+1, time.Time{}
		}
	}
	z.Parent.GoneSince, z.Delegation.EndSeen, z.Lagging = time.Time{}, time.Time{}, nil
	z.tendSoon()
}

// relocateIdentity also has the key delivered again: its signer may hold a later one, or none.
func (r *restore) relocateIdentity(id *tracked) {
	id.Spec.Deliver, id.Spec.Token = relocate(r, id.Spec.Deliver), relocate(r, id.Spec.Token)
	for i := range id.Keys {
		id.Keys[i].Token = relocate(r, id.Keys[i].Token)
	}
	if id.Delivered.To = relocate(r, id.Delivered.To); id.Newest(selectors.Active) != nil {
		id.Delivered = selectors.Receipt{}
	}
	id.dirty = true
}

func (r *restore) revokeAgain(ch *change, keys []store.KeyUse, revoked []*store.Identity) error {
	ch.urgent = true
	defer func() { ch.urgent = false }()
	for _, old := range revoked {
		if err := ch.carryRevocation(old); err != nil {
			return err
		}
	}
	if _, err := ch.revokeKeys(keys, "revoked after the backup was made"); err != nil {
		return err
	}
	if r.RevokeAbsent {
		if err := ch.revokeAbsent(r.Absent); err != nil {
			return err
		}
	}
	return ch.saveIdentities()
}

// carryRevocation revokes an identity as the replaced state had. One that the backup lacks is added, so its name stays refused.
func (ch *change) carryRevocation(old *store.Identity) error {
	id, err := ch.identity(old.Name)
	if err != nil {
		return err
	}
	if id == nil {
		home, err := ch.home(old.Name)
		if err != nil || home == nil {
			return err
		}
		if holder, err := ch.holderOf(old.Name); err != nil || holder != "" {
			return err
		}
		id = ch.newIdentity(old.Name, old.Spec, home)
		id.Identity.Identity, id.Enrolled, id.Removed = old.Identity, old.Enrolled, old.Removed || !old.Enrolled
		id.Delivered = selectors.Receipt{}
		id.Republish()
		return ch.publish(id)
	}
	reinstated := slices.ContainsFunc(id.Keys, func(key selectors.Key) bool {
		return key.State == selectors.Revoked && key.Ended.Equal(old.Revocation.At)
	})
	if id.Revocation == nil && !reinstated {
		_, err = ch.revoke([]*tracked{id}, old.Revocation.Reason)
		id.Revocation, id.SignedUntil = old.Revocation, later(id.SignedUntil, old.SignedUntil)
	}
	return err
}

func (ch *change) revokeAbsent(all []Absent) error {
	const reason = "absent from DNS at a restore"
	var keys []store.KeyUse
	for _, absent := range all {
		id, err := ch.holder(absent.Record)
		if err == nil && id != nil && id.Spec.Custody() == selectors.NoKey {
			_, err = ch.revoke([]*tracked{id}, reason)
		}
		if err != nil {
			return err
		}
		for _, key := range absent.bars {
			keys = append(keys, store.KeyUse{Key: key, Name: absent.Record})
		}
	}
	_, err := ch.revokeKeys(keys, reason)
	return err
}

// republish has records read back anew, which starts their waits again.
func (r *restore) republish(ch *change, ids []*tracked) error {
	if !r.RevokeAbsent {
		names := make([]zone.Name, len(r.Absent))
		for i, absent := range r.Absent {
			names[i] = absent.Record
		}
		// An enrolled identity with no step to come has no wait, but a provider must be sent its record.
		hosted, err := ch.tx.HostedZones()
		if err != nil {
			return err
		}
		if len(hosted) > 0 {
			absent, err := ch.identities(names...)
			if ids = append(ids, absent...); err != nil {
				return err
			}
		}
	}
	for _, id := range ids {
		id.Republish()
		if err := ch.publish(id); err != nil {
			return err
		}
	}
	return ch.saveIdentities()
}

// renew replaces every signature that is due or has run out, and takes the serial above another.
// It leaves no journal, since a secondary's serial may stand for other data than this zone had under it.
func (z *zoneEdit) renew(above uint32) error {
	z.raiseSerial(above)
	for {
		if err := z.resign(z.ch.now); err != nil {
			return err
		}
		if z.editor == nil {
			return z.ch.tx.ClearJournal(z.Zone)
		}
		z.dirty = true
		if err := z.commit(); err != nil {
			return err
		}
	}
}
