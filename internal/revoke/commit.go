package revoke

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// One transaction takes at most batchSize identities, and makes keys for at most batchTime.
const (
	batchSize = 2000
	batchTime = 300 * time.Millisecond
)

func (r *revocation) commit(ctx context.Context, choice *Choice) error {
	if choice.key != nil {
		return r.commitKey(ctx, choice.key)
	}
	if r.Unmanaged {
		return r.commitUnmanaged(ctx, choice.unmanaged)
	}
	for batch := range slices.Chunk(choice.Names, batchSize) {
		if err := r.commitBatch(ctx, batch, len(choice.Names) == 1); err != nil {
			return err
		}
		if r.Committed != nil {
			r.Committed(len(r.result.Revoked))
		}
	}
	return nil
}

// commitBatch revokes a batch. If that fails, it tries each zone's part alone, so that one zone's trouble spares no other's keys.
// alone is true if one identity is named. Among several, one that was revoked before is not brought back by a rekey.
func (r *revocation) commitBatch(ctx context.Context, names []zone.Name, alone bool) error {
	var revoked, toRekey, kept, aliases []zone.Name
	var keys []Key
	byZone := map[int64][]zone.Name{}
	err := r.writeUrgently(ctx, func(ch *change.Change) error {
		ids, err := ch.Identities(names...)
		if err != nil {
			return err
		}
		for _, id := range ids {
			byZone[id.Zone] = append(byZone[id.Zone], id.Name)
		}
		var ending []*change.Identity
		for _, id := range ids {
			if r.Rekey && awaitsFirstDelivery(id) {
				if kept = append(kept, id.Name); err == nil {
					err = ch.ReadBackAll(id)
				}
				continue
			}
			if id.Revocation == nil || alone {
				toRekey = append(toRekey, id.Name)
			}
			if id.Revocation == nil && id.Target() != "" {
				aliases = append(aliases, id.Name)
			}
			ending, keys = append(ending, id), append(keys, liveKeys(id)...)
		}
		if err != nil {
			return err
		}
		revoked, err = ch.Revoke(ending, r.Reason)
		return err
	})
	switch {
	case err == nil:
		r.result.Revoked, r.result.Keys = append(append(r.result.Revoked, revoked...), kept...), append(r.result.Keys, keys...)
		r.rekeyed, r.aliases = append(r.rekeyed, kept...), append(r.aliases, aliases...)
		if r.Rekey {
			r.rekey(ctx, toRekey)
		}
	case len(byZone) == 0 || ctx.Err() != nil:
		return err
	case len(byZone) == 1:
		r.result.NotRevoked, r.result.Failures = append(r.result.NotRevoked, names...), append(r.result.Failures, err)
	default:
		for _, zoneID := range slices.Sorted(maps.Keys(byZone)) {
			if err := r.commitBatch(ctx, byZone[zoneID], alone); err != nil {
				return err
			}
		}
	}
	return nil
}

// commitFurtherKeys revokes what has come to light since the commit, and reports whether there was anything:
// copies of a key at providers, or later keys of an identity whose state went back in time.
func (r *revocation) commitFurtherKeys(ctx context.Context, choice *Choice) bool {
	if choice.key != nil {
		return r.commitCopies(ctx, choice.key)
	}
	return !r.Unmanaged && r.commitLaterKeys(ctx)
}

func (r *revocation) commitLaterKeys(ctx context.Context) bool {
	var later []zone.Name
	r.fail(r.state.Read(ctx, func(ch *change.Change) error {
		if ch.Head.Rollback == nil {
			return nil
		}
		ids, err := ch.Identities(r.result.Revoked...)
		for _, id := range ids {
			if id.Withheld != nil && !slices.Contains(r.revokedTwice, id.Name) {
				later = append(later, id.Name)
			}
		}
		return err
	}))
	if r.revokedTwice = append(r.revokedTwice, later...); len(later) == 0 {
		return false
	}
	r.rekeyed = slices.DeleteFunc(r.rekeyed, func(name zone.Name) bool { return slices.Contains(later, name) })
	r.fail(r.commitBatch(ctx, later, true))
	r.addRevoked(nil)
	return true
}

// writeUrgently commits fn ahead of other work, and notes the zones that it left something pending in.
func (r *revocation) writeUrgently(ctx context.Context, fn func(*change.Change) error) error {
	var committed *change.Change
	if err := r.state.Write(ctx, store.Urgent, func(ch *change.Change) error {
		ch.Urgent, committed = true, ch
		return fn(ch)
	}); err != nil {
		return err
	}
	for _, id := range committed.AwaitingZones() {
		r.touched[id] = true
	}
	if more, log := committed.Logged(), r.result.Log; more != nil && log != nil && log.Added > 0 {
		log.Added += more.Added
	} else if more != nil {
		r.result.Log = more
	}
	return nil
}

func (r *revocation) addRevoked(names []zone.Name) {
	r.result.Revoked = slices.Compact(slices.SortedFunc(slices.Values(append(r.result.Revoked, names...)), store.CompareNames))
}
