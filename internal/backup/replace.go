package backup

import (
	"cmp"
	"context"
	"slices"

	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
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
		err := r.staged.Write(ctx, store.Ordinary, func(ch *change.Change) error {
			ch.Head.Installed = ch.Now
			return r.putRight(ch, keys, nil)
		})
		if err != nil {
			return err
		}
		return r.install(ctx)
	}
	if err := atomicfile.MakeDir(r.target.Place.Folder); err != nil {
		return err
	}
	if _, err := Write(ctx, r.target, r.Aside); err != nil {
		return err
	}
	return r.writeFrom(ctx, func(ch *change.Change, backup *store.Tx) error {
		keys, ids, err := r.carried(ch.Tx)
		if err != nil {
			return err
		}
		logKey, err := r.logKeyOf(ch)
		if err != nil {
			return err
		}
		ch.Discard() // following the clock may have opened some rows
		if err := ch.Tx.ReplaceWith(backup); err != nil {
			return err
		}
		if logKey != nil {
			if err := ch.Tx.PutSecret(change.LogSecret, logKey); err != nil {
				return err
			}
		}
		return r.putRight(ch, keys, ids)
	})
}

// logKeyOf gives the sealed key that the followers of a state's revocation log know, if the restored state can open it.
func (r *restore) logKeyOf(ch *change.Change) ([]byte, error) {
	if ch.Head.MasterKey != r.head.MasterKey {
		return nil, nil
	}
	return ch.Tx.Secret(change.LogSecret)
}

// install dates the new database once more when it is in place, since a large one takes a while to copy.
func (r *restore) install(ctx context.Context) error {
	if err := r.staged.Store().Install(ctx, r.staged.Place, r.Aside); err != nil {
		return err
	}
	installed, err := state.Open(ctx, r.staged.Options, state.Existing)
	if err != nil {
		return err
	}
	defer installed.Close()
	return installed.Write(ctx, store.Urgent, func(ch *change.Change) error {
		ch.Head.Installed = ch.Now
		ch.Tx.TouchHead()
		return nil
	})
}

func (r *restore) dropTokens(ctx context.Context) error {
	if r.KeepTokens {
		return nil
	}
	return r.staged.Store().Write(ctx, store.Ordinary, func(tx *store.Tx) error {
		count, err := tx.DropTokens()
		if count > 0 {
			r.note("API tokens were left out (%d), since they may have been revoked or spent after the backup; make new ones", count)
		}
		return err
	})
}

// carried reads what outlasts the state that is replaced: its revocations, its serials and its exports.
func (r *restore) carried(tx *store.Tx) (keys []store.KeyUse, revoked []*store.Identity, err error) {
	zones, err := tx.Zones()
	if err != nil {
		return nil, nil, err
	}
	for _, z := range zones {
		if serial, ok := r.serials[z.Name()]; ok && z.Config.Served() {
			r.serials[z.Name()] = times.LaterSerial(serial, z.Serial)
		}
	}
	if r.exports, err = tx.Exports(); err != nil {
		return nil, nil, err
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
func (r *restore) putRight(ch *change.Change, keys []store.KeyUse, revoked []*store.Identity) error {
	if err := ch.Tx.MarkRestored(r.head, ch.Now); err != nil {
		return err
	}
	r.record(ch)
	ch.RestartLog("a backup has replaced the state")
	settings, err := ch.Tx.Settings()
	if err != nil {
		return err
	}
	settings = relocate(r, settings)
	settings.Dir, settings.MasterKeyFile = r.dir, r.masterFile
	if err := cmp.Or(ch.Tx.PutSettings(settings), r.keepExports(ch.Tx)); err != nil {
		return err
	}
	zones, err := ch.AllZones()
	if err != nil {
		return err
	}
	for _, z := range zones {
		z.Config, z.Signing, z.Tokens, z.Kept = relocate(r, z.Config), relocate(r, z.Signing), relocate(r, z.Tokens), relocate(r, z.Kept)
		if z.RestartWaits(); z.Leaving != nil {
			z.Leaving.TSIG = relocate(r, z.Leaving.TSIG)
		}
	}
	waiting, err := ch.WaitingIdentities()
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
		if err := z.Renew(r.serials[z.Name()]); err != nil {
			return err
		}
	}
	return nil
}

// relocateIdentity also has the key delivered again: its signer may hold a later one, or none.
func (r *restore) relocateIdentity(id *change.Identity) {
	id.Spec.Deliver, id.Spec.Token = relocate(r, id.Spec.Deliver), relocate(r, id.Spec.Token)
	for i := range id.Keys {
		id.Keys[i].Token = relocate(r, id.Keys[i].Token)
	}
	if id.Delivered.To = relocate(r, id.Delivered.To); id.Newest(selectors.Active) != nil {
		id.Delivered = selectors.Receipt{}
	}
	id.Touch()
}

func (r *restore) revokeAgain(ch *change.Change, keys []store.KeyUse, revoked []*store.Identity) error {
	ch.Urgent = true
	defer func() { ch.Urgent = false }()
	for _, old := range revoked {
		if err := carryRevocation(ch, old); err != nil {
			return err
		}
	}
	if _, err := ch.RevokeKeys(keys, "revoked after the backup was made"); err != nil {
		return err
	}
	if r.RevokeAbsent {
		if err := revokeAbsent(ch, r.Absent); err != nil {
			return err
		}
	}
	return ch.SaveIdentities()
}

// carryRevocation revokes an identity as the replaced state had. One that the backup lacks is added, so its name stays refused.
func carryRevocation(ch *change.Change, old *store.Identity) error {
	id, err := ch.Identity(old.Name)
	if err != nil {
		return err
	}
	if id == nil {
		home := ch.NoZone()
		if name := old.Spec.Home(); name != "" {
			home, err = ch.Home(name)
		}
		if err != nil || home == nil {
			return err
		}
		if holder, err := ch.HolderOf(old.Name); err != nil || holder != "" {
			return err
		}
		id = ch.NewIdentity(old.Name, old.Spec, home)
		id.Identity.Identity, id.Enrolled, id.Removed = old.Identity, old.Enrolled, old.Removed || !old.Enrolled
		id.Delivered = selectors.Receipt{}
		id.Republish()
		return ch.Publish(id)
	}
	reinstated := slices.ContainsFunc(id.Keys, func(key selectors.Key) bool {
		return key.State == selectors.Revoked && key.Ended.Equal(old.Revocation.At)
	})
	if id.Revocation == nil && !reinstated {
		_, err = ch.Revoke([]*change.Identity{id}, old.Revocation.Reason)
		id.Revocation, id.SignedUntil = old.Revocation, times.Later(id.SignedUntil, old.SignedUntil)
	}
	return err
}

func revokeAbsent(ch *change.Change, all []observe.Absent) error {
	const reason = "absent from DNS when an earlier state came back"
	var keys []store.KeyUse
	for _, absent := range all {
		id, err := ch.Holder(absent.Record)
		if err == nil && id != nil && id.Spec.Custody() == selectors.NoKey {
			_, err = ch.Revoke([]*change.Identity{id}, reason)
		}
		if err != nil {
			return err
		}
		for _, key := range absent.Keys {
			keys = append(keys, store.KeyUse{Key: key, Name: absent.Record})
		}
	}
	_, err := ch.RevokeKeys(keys, reason)
	return err
}

// republish has records read back anew, which starts their waits again.
func (r *restore) republish(ch *change.Change, ids []*change.Identity) error {
	if !r.RevokeAbsent {
		names := make([]zone.Name, len(r.Absent))
		for i, absent := range r.Absent {
			names[i] = absent.Record
		}
		// An enrolled identity with no step to come has no wait, but a provider must be sent its record.
		hosted, err := ch.Tx.HostedZones()
		if err != nil {
			return err
		}
		if len(hosted) > 0 {
			absent, err := ch.Identities(names...)
			if ids = append(ids, absent...); err != nil {
				return err
			}
		}
	}
	for _, id := range ids {
		id.Republish()
		if err := ch.Publish(id); err != nil {
			return err
		}
	}
	return ch.SaveIdentities()
}

// keepExports forgets no folder that holds keys, or a revocation would leave its key there.
func (r *restore) keepExports(tx *store.Tx) error {
	restored, err := tx.Exports()
	for _, export := range relocate(r, restored) {
		if !slices.ContainsFunc(r.exports, func(e store.Export) bool { return e.Dir == export.Dir && e.Domain == export.Domain }) {
			r.exports = append(r.exports, export)
		}
	}
	if err != nil || len(r.exports) == 0 {
		return err
	}
	return tx.PutExports(r.exports)
}
