package change

import (
	"cmp"
	"slices"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// RevokeOnly ends one key of an identity, whose others stay as they are. With no other left, it revokes the identity.
// The caller bars the key with RevokeKeys.
func (ch *Change) RevokeOnly(id *Identity, fingerprint store.Fingerprint, reason string) error {
	isIt := func(key selectors.Key) bool { return store.FingerprintOf(key.PublicKey()) == fingerprint }
	// A remote key that this one has offered may be the thief's, and ends with it.
	offered := func(key selectors.Key) bool {
		parent := id.Find(key.Parent)
		return key.State == selectors.Pending && parent != nil && isIt(*parent)
	}
	others := slices.ContainsFunc(id.Keys, func(key selectors.Key) bool { return key.Live() && !isIt(key) && !offered(key) }) || id.Withheld != nil && len(id.Withheld.Later) > 0
	if !others && slices.ContainsFunc(id.Keys, selectors.Key.Live) {
		_, err := ch.Revoke([]*Identity{id}, reason)
		return err
	}
	for i := range id.Keys {
		if key := &id.Keys[i]; isIt(*key) && key.Live() {
			ch.Audit("revoked key", id.Name, DescribeKey(id.Spec, *key), reason)
			ch.Event("revoked", id.Name, reason)
			id.RevokeKey(key, ch.Now)
		}
	}
	if id.Withheld != nil {
		return ch.dropWithheld(id, fingerprint)
	}
	return cmp.Or(ch.urgeOtherZones([]*Identity{id}), ch.ReadBackAll(id))
}

// dropWithheld takes one key out of what a withheld identity's names hold, and leaves the rest as DNS shows it.
func (ch *Change) dropWithheld(id *Identity, fingerprint store.Fingerprint) error {
	home, err := ch.Zone(id.Zone)
	if err != nil || home == nil {
		return err
	}
	for _, name := range slices.Concat(id.Withheld.Names, id.PossibleNames(ch.Now)) {
		sets, err := home.Share(store.FromIdentity, name)
		if err != nil {
			return err
		}
		for _, set := range sets {
			if kept := slices.DeleteFunc(slices.Clone(set.Data), func(rdata []byte) bool { return slices.Contains(keyrecord.Keys(rdata), fingerprint) }); len(kept) < len(set.Data) {
				id.note(zone.RRset{Name: name, Type: set.Type, TTL: set.TTL, Data: kept})
				id.CopyTTL = max(id.CopyTTL, set.TTL)
			}
		}
	}
	id.dirty = true
	return nil
}
