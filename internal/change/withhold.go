package change

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Live holds the TXT and CNAME records that DNS shows, by name. A name that is not in it shows nothing.
type Live map[zone.Name][]zone.Record

// IdentityNames gives the identities whose records the zone holds.
func (z *Zone) IdentityNames() ([]zone.Name, error) {
	if z.Leaving != nil {
		return z.ch.Tx.NamesIn(z.Leaving.To)
	}
	return z.ch.Tx.NamesIn(z.ID)
}

// PossibleNames gives the names that the identity publishes under, and those that a later state of it may have used by now.
func (id *Identity) PossibleNames(now time.Time) (names []zone.Name) {
	const mostDays, perDay = 400, 4
	labels := slices.Concat(id.Labels(), id.Spec.Ring)
	if id.Spec.Dated && len(id.Keys) > 0 {
		from := times.Later(id.Keys[len(id.Keys)-1].Created, now.AddDate(0, 0, -mostDays))
		later := selectors.Identity{Spec: id.Spec, LastDated: id.LastDated}
		for day := from; day.Before(now.AddDate(0, 0, 1)); day = day.AddDate(0, 0, 1) {
			for range perDay {
				label, _, _ := later.NextLabel(day)
				later.SkipLabel(label)
				labels = append(labels, label)
			}
		}
	}
	for _, label := range labels {
		if name, err := id.Spec.Owner(label); err == nil && !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// WithholdIdentities compares identities with DNS, once the state is known to have gone back in time. Where
// they differ, the zone keeps what DNS shows: a key that it lacks may be revoked, and a later one in use.
func (z *Zone) WithholdIdentities(names []zone.Name, live Live) error {
	ids, err := z.ch.Identities(names...)
	for i := 0; err == nil && i < len(ids); i++ {
		err = z.withhold(ids[i], live)
	}
	return err
}

func (z *Zone) withhold(id *Identity, live Live) error {
	var withheld store.Withheld
	shown := map[zone.Name][]zone.Record{}
	for _, name := range id.PossibleNames(z.ch.Now) {
		own, err := z.Share(store.FromIdentity, name)
		if err != nil {
			return err
		}
		if len(own)+len(live[name]) == 0 {
			continue
		}
		written, err := z.Share(store.FromBase, name)
		if err != nil {
			return err
		}
		if holder, err := z.ch.HolderOf(name); err != nil {
			return err
		} else if holder != "" && holder != id.Name {
			continue
		}
		revoked, err := keyrecord.RevokedAmong(z.ch.Tx, live[name])
		if err != nil {
			return err
		}
		ours, found := keyrecord.Split(own), slices.DeleteFunc(slices.Clone(live[name]), func(record zone.Record) bool {
			return !keyrecord.IsIdentity(record) && !keyrecord.IsMCP(record) || revoked.Has(record) ||
				slices.ContainsFunc(written, func(set zone.RRset) bool { return holds(set.Data, record.Data) })
		})
		if id.Spec.Place() == selectors.AtDomain {
			if ours, found, err = z.sortShared(id, ours, found); err != nil {
				return err
			}
		}
		absent := slices.DeleteFunc(lacking(ours, found), func(a store.Absent) bool { return id.madeSince(a, z.ch.Head.Rollback.Noticed) })
		later := slices.DeleteFunc(lacking(found, ours), func(a store.Absent) bool { return id.knows(a) || id.Spec.Custody() == selectors.NoKey })
		if len(absent)+len(later) > 0 {
			withheld.Absent, withheld.Later, withheld.Names = append(withheld.Absent, absent...), append(withheld.Later, later...), append(withheld.Names, name)
			shown[name] = found
		}
	}
	if len(withheld.Names) == 0 {
		return nil
	}
	if id.dirty, id.changed = true, nil; id.Withheld == nil {
		id.Withheld = &withheld
		z.ch.Audit("withheld", id.Name, "DNS shows other keys than the state has", "")
	} else {
		id.Withheld.Add(withheld)
	}
	hosts, err := z.OtherHosts()
	for _, host := range append(hosts, z) {
		for name, found := range shown {
			// The other hosts of a moving zone are sent nothing, until they are compared themselves.
			if err == nil && host == z {
				err = z.accept(id, name, found)
			} else if err == nil {
				err = host.forgetPending(name)
			}
		}
	}
	return err
}

// lacking gives the key records of some whose keys are not among the others'.
func lacking(some, others []zone.Record) (absent []store.Absent) {
	var shown []store.Fingerprint
	for _, record := range others {
		shown = append(shown, keyrecord.Fingerprints(record)...)
	}
	for _, record := range some {
		keys := keyrecord.Fingerprints(record)
		if keyrecord.HoldsKey(record) && slices.ContainsFunc(keys, func(key store.Fingerprint) bool { return !slices.Contains(shown, key) }) {
			absent = append(absent, store.Absent{
				Record: record.Name, Detail: dns.Type(record.Type).String() + keyrecord.DescribeKeys(record), Keys: store.Packed(keys),
				Marked: slices.ContainsFunc(others, keyrecord.IsMarker),
			})
		}
	}
	return absent
}

func (id *Identity) keyOf(record store.Absent) *selectors.Key {
	for i, key := range id.Keys {
		if key.Custody != selectors.NoKey && slices.Contains(store.Unpacked(record.Keys), store.FingerprintOf(key.PublicKey())) {
			return &id.Keys[i]
		}
	}
	return nil
}

func (id *Identity) knows(record store.Absent) bool { return id.keyOf(record) != nil }

// madeSince reports whether keyzone made a record's key after a time, so that no lost state can have had it.
func (id *Identity) madeSince(record store.Absent, since time.Time) bool {
	key := id.keyOf(record)
	return key != nil && key.Custody.Delivered() && key.State == selectors.Pending && !key.Created.Before(since)
}

// accept makes what DNS shows at a name the identities' share of it, with nothing to publish.
func (z *Zone) accept(id *Identity, name zone.Name, found []zone.Record) (err error) {
	defer func(before bool) { z.arriving = before }(z.arriving)
	z.arriving = true
	sets := slices.Collect(maps.Values(keyrecord.Sets(found)))
	for i := range sets {
		sets[i].Sort()
	}
	if id.Spec.Place() == selectors.AtDomain {
		if sets, err = z.withOthersValues(id, sets); err != nil {
			return err
		}
	}
	if _, err := z.Put(store.FromIdentity, name, sets); err != nil {
		return err
	}
	return z.forgetPending(name)
}

// forgetPending drops what was to be published at a name, unless it is a revocation.
func (z *Zone) forgetPending(name zone.Name) error {
	pending, err := z.ch.Tx.PendingAt(z.ID, name)
	for i := 0; err == nil && i < len(pending); i++ {
		if !pending[i].Urgent {
			err = z.ch.Tx.DeletePending(pending[i])
		}
	}
	return err
}

// WrittenKeyNames gives the names at which the zone's file has a key.
func (z *Zone) WrittenKeyNames() (names []zone.Name, err error) {
	nodes, err := z.Tree.Declared()
	for i := 0; err == nil && i < len(nodes); i++ {
		var written []zone.RRset
		if written, err = store.Share(nodes[i], store.FromBase); slices.ContainsFunc(keyrecord.Split(written), keyrecord.HoldsKey) {
			names = append(names, nodes[i].Name)
		}
	}
	return names, err
}

// WithholdWritten leaves out the hand-written keys at the names that DNS lacks.
func (z *Zone) WithholdWritten(names []zone.Name, live Live) error {
	rollback := z.ch.Head.Rollback
	for _, name := range names {
		written, err := z.Share(store.FromBase, name)
		if err != nil {
			return err
		}
		absent := lacking(keyrecord.Split(written), live[name])
		if rollback.Written = append(rollback.Written, absent...); len(absent) == 0 {
			continue
		}
		kept, _, _, err := z.ch.WithoutRevoked(written)
		if err == nil {
			_, err = z.Put(store.FromBase, name, kept)
		}
		if z.BaseSum = ""; err != nil { // so that an apply can bring them back
			return err
		}
	}
	return nil
}

// Resume ends the withholding of an identity. Its names get its own records again, and its signer its key.
// With keepLater, a provider keeps the keys that the state has never had, as someone else's.
func (ch *Change) Resume(id *Identity, keepLater bool) error {
	withheld := id.Withheld
	if withheld == nil {
		return nil
	}
	home, err := ch.Zone(id.Zone)
	for _, name := range withheld.Names {
		later := slices.ContainsFunc(withheld.Later, func(a store.Absent) bool { return a.Record == name })
		if err == nil && home != nil && keepLater && later && !home.Config.Served() {
			err = home.accept(id, name, nil)
		}
		id.note(zone.RRset{Name: name})
	}
	if id.Withheld = nil; id.Newest(selectors.Active) != nil {
		id.Delivered.Fingerprint = ""
	}
	id.Republish()
	return cmp.Or(err, ch.Publish(id))
}
