package revoke

import (
	"cmp"
	"context"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// commitKey revokes one key in every identity and zone file that has it.
func (r *revocation) commitKey(ctx context.Context, key *chosenKey) error {
	var names, emptied []zone.Name
	if err := r.writeUrgently(ctx, func(ch *change.Change) error {
		for _, use := range key.uses {
			described, err := describeUse(ch, use)
			if r.result.Keys, names = append(r.result.Keys, described...), append(names, use.Name); err != nil {
				return err
			}
			if use.Zone != 0 {
				written, err := writtenCopies(ch, use)
				if err = cmp.Or(err, r.noteCopies(ch, use.Zone, written)); err != nil {
					return err
				}
				continue
			}
			id, err := ch.Identity(use.Name)
			if err != nil {
				return err
			} else if id == nil {
				continue
			}
			before := id.Revocation
			if err := ch.RevokeOnly(id, key.fingerprint, r.Reason); err != nil {
				return err
			}
			if id.Revocation == nil {
				r.result.Notes = append(r.result.Notes, "only this key of "+id.Name.Bare()+" is revoked; its others still work")
			} else if before == nil {
				emptied = append(emptied, id.Name)
			}
		}
		if len(key.uses) == 0 {
			return nil
		}
		_, err := ch.RevokeKeys([]store.KeyUse{{Key: key.fingerprint, Name: key.uses[0].Name}}, r.Reason)
		return err
	}); err != nil {
		return err
	}
	if r.addRevoked(names); r.Rekey {
		r.rekey(ctx, emptied)
	}
	return nil
}

// commitCopies revokes the copies at providers, once. It reports whether there were any.
func (r *revocation) commitCopies(ctx context.Context, key *chosenKey) bool {
	if !key.searched {
		if err := r.searchProviders(ctx, key, func(other store.Fingerprint) bool { return other == key.fingerprint }); err != nil {
			key.unread = append(key.unread, err)
		}
	}
	copies := key.copies
	r.result.Failures, r.unsearched = append(r.result.Failures, key.unread...), r.unsearched || len(key.unread) > 0
	if key.copies, key.unread = nil, nil; len(copies) == 0 {
		return false
	}
	var names []zone.Name
	err := r.writeUrgently(ctx, func(ch *change.Change) error {
		for zoneID, found := range copies {
			z, err := ch.Zone(zoneID)
			if err = cmp.Or(err, r.noteCopies(ch, zoneID, found)); err != nil {
				return err
			}
			for i := 0; z != nil && i < len(found); i++ {
				record := found[i]
				ch.Audit("revoked key", record.Name, "unmanaged TXT record"+keyrecord.DescribeKeys(record), r.Reason)
				ch.Event("revoked", record.Name, r.Reason)
				if err := z.Await(record.Name, []zone.RRset{{Type: record.Type, Data: [][]byte{record.Data}}}, record.Name); err != nil {
					return err
				}
				names = append(names, record.Name)
			}
			r.result.Keys = append(r.result.Keys, keysIn(found)...)
		}
		if len(names) == 0 {
			return nil
		}
		_, err := ch.RevokeKeys([]store.KeyUse{{Key: key.fingerprint, Name: names[0]}}, r.Reason)
		return err
	})
	if r.fail(err); err != nil {
		r.result.NotRevoked = append(r.result.NotRevoked, names...)
		return false
	}
	r.addRevoked(names)
	return true
}

// noteCopies widens the bounds to those of records that belong to no identity.
func (r *revocation) noteCopies(ch *change.Change, zoneID int64, found []zone.Record) error {
	z, err := ch.Zone(zoneID)
	for i := 0; err == nil && z != nil && i < len(found); i++ {
		var node *dnssec.Node
		if node, err = z.Node(found[i].Name); err == nil && node.SignedUntil != 0 {
			r.result.SignedUntil = times.Later(r.result.SignedUntil, time.Unix(node.SignedUntil, 0).UTC())
		}
		r.copyTTL, r.protocols[keyrecord.ProtocolOf(found[i])] = max(r.copyTTL, found[i].TTL), true
		r.result.Unsigned = r.result.Unsigned || z.Signing == nil && z.Hosting.Signing != store.Signed
	}
	return err
}
