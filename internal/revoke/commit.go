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
	var revoked, toRekey []zone.Name
	byZone := map[int64][]zone.Name{}
	err := r.writeUrgently(ctx, func(ch *change.Change) error {
		ids, err := ch.Identities(names...)
		if err != nil {
			return err
		}
		for _, id := range ids {
			if byZone[id.Zone] = append(byZone[id.Zone], id.Name); id.Revocation == nil || alone {
				toRekey = append(toRekey, id.Name)
			}
		}
		revoked, err = ch.Revoke(ids, r.Reason)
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
	return nil
}
