package change

import (
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// tally is what an identity accounts for outside its own row.
type tally struct {
	zone   int64
	counts store.Counts
	live   []selectors.Key
	labels []string
}

func tallyOf(id *store.Identity) tally {
	one := func(counted bool) int {
		if counted {
			return 1
		}
		return 0
	}
	f := tally{zone: id.Zone, counts: store.Counts{
		Declared: one(!id.Enrolled && !id.Removed), Enrolled: one(id.Enrolled && !id.Removed),
		Revoked: one(id.Revocation != nil), Published: one(id.Published()),
	}}
	for _, key := range id.Keys {
		if key.Live() && key.Custody != selectors.NoKey {
			f.live = append(f.live, key)
		}
		if key.Label != id.Spec.Name && !slices.Contains(f.labels, key.Label) {
			f.labels = append(f.labels, key.Label)
		}
	}
	return f
}

// SaveIdentities puts the altered identities' records in their zones, and stores the identities.
func (ch *Change) SaveIdentities() error {
	if err := ch.stageIdentities(); err != nil {
		return err
	}
	return ch.writeIdentities()
}

// stageIdentities does all of SaveIdentities but write the rows, which can be done while a zone is signed.
func (ch *Change) stageIdentities() error {
	altered := func() []*Identity {
		return slices.DeleteFunc(slices.Collect(maps.Values(ch.ids)), func(id *Identity) bool { return !id.dirty })
	}
	if err := ch.putRecords(altered()); err != nil {
		return err
	}
	for _, id := range altered() { // that can have told others of a shared TTL
		if id.Spec.Place() == selectors.InDirectory {
			if _, err := ch.Directory(id.Spec.Domain); err != nil {
				return err
			}
		}
		if id.bulk && ch.Head.Rollback != nil {
			return errRolledBack
		}
		after := tallyOf(id.Identity)
		if id.deleted {
			after = tally{}
			if err := ch.Tx.DeleteIdentity(id.Name); err != nil {
				return err
			}
		} else {
			id.Due, id.Deliver = moment(rotation.Next(&id.Identity.Identity, ch.Now)), moment(rotation.NextDelivery(&id.Identity.Identity))
			if id.deferred {
				id.Due = store.At(time.Time{})
			}
			if id.Withheld != nil {
				id.Due, id.Deliver = store.Moment{}, store.Moment{}
			}
			ch.unwritten = append(ch.unwritten, id.Identity)
		}
		for _, key := range keysOnlyIn(after.live, id.stored.live) {
			ch.newKeys = append(ch.newKeys, KeyUse(id, key))
		}
		if err := ch.updateTally(id, after); err != nil {
			return err
		}
		id.stored, id.dirty = after, false
	}
	return nil
}

func (ch *Change) writeIdentities() error {
	if ch.Busy != nil {
		ch.Busy.Lock()
		defer ch.Busy.Unlock()
	}
	rows, newKeys := ch.unwritten, ch.newKeys
	ch.unwritten, ch.newKeys = nil, nil
	if err := ch.Tx.AddLiveKeys(newKeys); err != nil {
		return err
	}
	return ch.Tx.PutIdentities(rows)
}

func moment(step rotation.Step) store.Moment {
	return store.Moment{At: step.At, Set: step.Action != ""}
}

// KeyUse gives one of the identity's keys as the indexes have it.
func KeyUse(id *Identity, key selectors.Key) store.KeyUse {
	return store.KeyUse{Key: store.FingerprintOf(key.PublicKey()), Name: id.Name}
}

func keysOnlyIn(keys, others []selectors.Key) []selectors.Key {
	return slices.DeleteFunc(slices.Clone(keys), func(key selectors.Key) bool {
		return slices.ContainsFunc(others, func(other selectors.Key) bool { return other.PublicKey().Equal(key.PublicKey()) })
	})
}

func (ch *Change) putRecords(ids []*Identity) error {
	names := map[int64][]zone.Name{}
	for _, id := range ids {
		for _, set := range id.changed {
			names[id.Zone] = append(names[id.Zone], set.Name)
		}
	}
	for zoneID, names := range names {
		if z, err := ch.Zone(zoneID); err != nil {
			return err
		} else if z != nil {
			if err := z.edit().Load(names); err != nil {
				return err
			}
		}
	}
	for _, id := range ids {
		for _, zoneID := range []int64{id.Zone, id.Former} {
			z, err := ch.Zone(zoneID)
			for i := 0; err == nil && z != nil && i < len(id.changed); i++ {
				err = z.putIdentity(id, id.changed[i])
			}
			if err != nil {
				return err
			}
		}
		id.changed = nil
	}
	return nil
}

func (z *Zone) putIdentity(id *Identity, set zone.RRset) error {
	node, err := z.edit().Node(set.Name)
	if err != nil {
		return err
	}
	var sets []zone.RRset
	if len(set.Data) > 0 {
		sets = []zone.RRset{set}
	}
	if id.Spec.Place() == selectors.AtDomain {
		if sets, err = z.withOthersValues(id, sets); err != nil {
			return err
		}
	}
	old, err := z.Put(store.FromIdentity, set.Name, sets)
	if err != nil {
		return err
	}
	if node.SignedUntil != 0 && len(old) > 0 && !SameSets(old, sets) {
		id.SignedUntil = times.Later(id.SignedUntil, time.Unix(node.SignedUntil, 0).UTC())
	}
	hosts, err := z.FormerHosts()
	for i := 0; err == nil && i < len(hosts); i++ {
		err = hosts[i].putIdentity(id, set)
	}
	if err != nil || z.Leaving != nil && !z.ch.Urgent && SameSets(old, sets) {
		return err
	}
	if id.bulk && z.Config.Served() && !z.Moving() {
		id.Version = z.Version + 1
		return nil
	}
	id.Version = 0
	return z.Await(set.Name, old, id.Name)
}

// updateTally brings the zones' counts, the key index and the label index in line with an identity.
func (ch *Change) updateTally(id *Identity, after tally) error {
	before := id.stored
	if before.zone != after.zone || before.counts != after.counts {
		if err := ch.count(before, -1); err != nil {
			return err
		}
		if err := ch.count(after, +1); err != nil {
			return err
		}
	}
	for _, key := range keysOnlyIn(before.live, after.live) {
		if err := ch.Tx.DropLiveKey(KeyUse(id, key)); err != nil {
			return err
		}
		if err := ch.erasePrivateKey(key); err != nil {
			return err
		}
	}
	for _, label := range slices.Concat(before.labels, after.labels) {
		owner, err := id.Spec.Owner(label)
		switch {
		case err != nil:
		case !slices.Contains(after.labels, label):
			err = ch.Tx.ReleaseLabel(owner, id.Name)
		case !slices.Contains(before.labels, label):
			err = ch.Tx.HoldLabel(owner, id.Name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (ch *Change) count(f tally, sign int) error {
	z, err := ch.Zone(f.zone)
	if z != nil {
		z.Counts.Declared += sign * f.counts.Declared
		z.Counts.Enrolled += sign * f.counts.Enrolled
		z.Counts.Revoked += sign * f.counts.Revoked
		z.Counts.Published += sign * f.counts.Published
		if z.dirty = true; z.Removed {
			z.MaintainSoon()
		}
	}
	return err
}
