package change

import (
	"maps"
	"slices"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Sharing gives the identities of a domain whose keys stand together in one place, in order of name.
func (ch *Change) Sharing(place selectors.Place, domain zone.Name) (ids []*Identity, _ error) {
	if ch.sharers == nil {
		stored, err := ch.Tx.DeclaredIdentities()
		if err != nil {
			return nil, err
		}
		ch.sharers = slices.DeleteFunc(stored, func(id *store.Identity) bool { return id.Spec.Place() == selectors.AtOwnName })
		ch.sharers = append([]*store.Identity{}, ch.sharers...)
	}
	there := func(spec selectors.Spec) bool { return spec.Place() == place && spec.Domain == domain }
	if _, err := ch.Open(slices.DeleteFunc(slices.Clone(ch.sharers), func(id *store.Identity) bool { return !there(id.Spec) })); err != nil {
		return nil, err
	}
	for id := range maps.Values(ch.ids) {
		if there(id.Spec) && !id.deleted {
			ids = append(ids, id)
		}
	}
	slices.SortFunc(ids, func(a, b *Identity) int { return store.CompareNames(a.Name, b.Name) })
	return ids, nil
}

// withSharers adds to some names, of identities or of records, all others that stand for the same RRset. A pending RRset
// names only one of those that wait for it.
func (ch *Change) withSharers(names ...zone.Name) ([]zone.Name, error) {
	all := slices.Clone(names)
	for _, name := range names {
		domain := name
		if owner, ok := records.ClassifyIdentity(name); ok && selectors.PlaceOf(owner.Protocol) == selectors.AtDomain {
			domain = owner.Domain
		} else if ok || name == "" {
			continue
		}
		ids, err := ch.Sharing(selectors.AtDomain, domain)
		if all = append(all, domain); err != nil {
			return nil, err
		}
		for _, id := range ids {
			all = append(all, id.Name)
		}
	}
	return all, nil
}

// Waiting opens the identities that pending RRsets with these names under Identity stand for.
func (ch *Change) Waiting(names ...zone.Name) ([]*Identity, error) {
	names, err := ch.withSharers(names...)
	if err != nil {
		return nil, err
	}
	return ch.Identities(names...)
}

// PendingFor gives the RRsets that identities, or hand-written records, wait for.
func (ch *Change) PendingFor(names ...zone.Name) ([]store.Pending, error) {
	names, err := ch.withSharers(names...)
	if err != nil {
		return nil, err
	}
	return ch.Tx.PendingFor(names...)
}

// owns reports whether a TXT value holds one of the identity's keys, or one that a lost state gave it.
func (id *Identity) owns(rdata []byte) bool {
	return slices.ContainsFunc(keyrecord.Keys(rdata), func(held store.Fingerprint) bool {
		return slices.ContainsFunc(id.Keys, func(key selectors.Key) bool { return store.FingerprintOf(key.PublicKey()) == held }) ||
			id.Withheld != nil && slices.ContainsFunc(id.Withheld.Later, func(a store.Absent) bool { return slices.Contains(store.Unpacked(a.Keys), held) })
	})
}

// othersOwn gives a test for the values of the domain's other identities.
func (ch *Change) othersOwn(id *Identity) (func(rdata []byte) bool, error) {
	all, err := ch.Sharing(selectors.AtDomain, id.Spec.Domain)
	return func(rdata []byte) bool {
		return slices.ContainsFunc(all, func(other *Identity) bool { return other != id && other.owns(rdata) })
	}, err
}

// withOthersValues gives the identities' whole share of the RRset at a domain, with own as that of id.
func (z *Zone) withOthersValues(id *Identity, own []zone.RRset) ([]zone.RRset, error) {
	share, err := z.Share(store.FromIdentity, id.Spec.Domain)
	if err != nil || len(share) == 0 {
		return own, err
	}
	theirs, err := z.ch.othersOwn(id)
	set := share[0]
	if set.Data = slices.DeleteFunc(slices.Clone(set.Data), func(rdata []byte) bool { return !theirs(rdata) }); len(set.Data) == 0 {
		return own, err
	}
	for _, ours := range own {
		set.TTL, set.Data = min(set.TTL, ours.TTL), slices.Concat(ours.Data, slices.DeleteFunc(set.Data, func(rdata []byte) bool { return holds(ours.Data, rdata) }))
	}
	set.Sort()
	return []zone.RRset{set}, err
}

// sortShared gives those of the state's records at a domain, and of those that DNS shows, that may be the identity's.
// At a provider, a key that the state has never had counts as someone else's.
func (z *Zone) sortShared(id *Identity, stored, shown []zone.Record) (ours, found []zone.Record, _ error) {
	theirs, err := z.ch.othersOwn(id)
	return slices.DeleteFunc(stored, func(record zone.Record) bool { return !id.owns(record.Data) }),
		slices.DeleteFunc(shown, func(record zone.Record) bool {
			return theirs(record.Data) || !z.Config.Served() && !id.owns(record.Data)
		}), err
}

// Holders opens the identities that publish at a DNS name.
func (ch *Change) Holders(name zone.Name) ([]*Identity, error) {
	if id, err := ch.Holder(name); err != nil || id != nil {
		return []*Identity{id}, err
	}
	return ch.Sharing(selectors.AtDomain, name)
}

// noteSharedTTL tells the identities at a domain the TTL that their RRset has had so far, which is not theirs to choose.
func (ch *Change) noteSharedTTL(domain zone.Name, ttl uint32) error {
	if _, own := records.Classify(domain); own {
		return nil
	}
	ids, err := ch.Sharing(selectors.AtDomain, domain)
	for _, id := range ids {
		id.dirty = id.ServedWith(ttl) || id.dirty
	}
	return err
}
