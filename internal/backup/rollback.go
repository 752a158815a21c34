package backup

import (
	"context"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// unmatched gives the identities of one state that are in force, and that the other lacks or has in another form.
// same says which forms count as alike.
func unmatched(one, other *store.Tx, same func(a, b *store.Identity) bool) (found []*store.Identity, err error) {
	err = one.EachIdentityPage(func(ids []*store.Identity) error {
		names := make([]zone.Name, len(ids))
		for i, id := range ids {
			names[i] = id.Name
		}
		others, err := other.Identities(names...)
		named := map[zone.Name]*store.Identity{}
		for _, id := range others {
			named[id.Name] = id
		}
		for _, id := range ids {
			if twin := named[id.Name]; !id.Removed && (twin == nil || !same(id, twin)) {
				found = append(found, id)
			}
		}
		return err
	})
	return found, err
}

// differing gives the backup's identities that are to be declared again, and the state's that are to go.
func (r *restore) differing(backup, current *store.Tx) (returning, leaving []*store.Identity, err error) {
	returning, err = unmatched(backup, current, func(then, now *store.Identity) bool {
		then.Spec.Deliver, then.Spec.Token = now.Spec.Deliver, now.Spec.Token // its signer is where it is now
		return now.Revocation != nil || !now.Removed && then.Enrolled == now.Enrolled && len(fields.Differing(then.Spec, now.Spec)) == 0
	})
	returning = slices.DeleteFunc(returning, func(id *store.Identity) bool {
		var revoked keyrecord.Revoked
		if err == nil && id.Spec.PublicKey != nil {
			revoked, err = current.RevokedKeys(store.FingerprintOf(records.PublicKey{Bytes: id.Spec.PublicKey}))
		}
		return id.Revocation != nil || len(revoked) > 0
	})
	if err != nil {
		return nil, nil, err
	}
	leaving, err = unmatched(current, backup, func(_, then *store.Identity) bool { return !then.Removed })
	r.Returning, r.Leaving = namesOf(returning), namesOf(leaving)
	return returning, leaving, err
}

func namesOf(ids []*store.Identity) (names []zone.Name) {
	for _, id := range ids {
		names = append(names, id.Name)
	}
	return names
}

func (r *restore) previewRollback(ctx context.Context) error {
	r.note("the state has gone on from this backup, so it keeps its revocations, keys in service, DNSSEC keys, API tokens and settings")
	return r.staged.Store().Read(ctx, func(backup *store.Tx) error {
		return r.target.Store().Read(ctx, func(current *store.Tx) error {
			_, _, err := r.differing(backup, current)
			return err
		})
	})
}

// rollBack declares the backup's zones, records and identities, much as an apply would.
func (r *restore) rollBack(ctx context.Context) error {
	return r.writeFrom(ctx, func(ch *change.Change, backup *store.Tx) error {
		r.record(ch)
		returning, leaving, err := r.differing(backup, ch.Tx)
		if err != nil {
			return err
		}
		p, err := r.rollBackZones(ch, backup)
		for i := 0; err == nil && i < len(leaving); i++ {
			err = ch.Dismiss(leaving[i].Name)
		}
		for i := 0; err == nil && i < len(returning); i++ {
			err = r.bringBack(p, returning[i], backup)
		}
		if err != nil {
			return err
		}
		return p.Complete()
	})
}

// rollBackZones gives the zones the backup's records, and serials above any that they have had.
func (r *restore) rollBackZones(ch *change.Change, backup *store.Tx) (*declare.Planner, error) {
	zones, err := backup.Zones()
	if err != nil {
		return nil, err
	}
	zones = slices.DeleteFunc(zones, func(z *store.Zone) bool { return z.Removed || z.Leaving != nil })
	slices.SortStableFunc(zones, func(a, b *store.Zone) int { return len(b.Name()) - len(a.Name()) }) // children first
	earlier, serials := make([]declare.EarlierZone, len(zones)), make([]uint32, len(zones))
	for i, then := range zones {
		if earlier[i], err = r.earlierZone(ch, then, backup); err != nil {
			return nil, err
		}
		if serials[i] = earlier[i].Zone.Serial; earlier[i].Zone.ID == 0 {
			serials[i] = r.guessSerial(then.Serial, ch.Now)
		}
	}
	p, err := declare.CompareEarlier(ch, earlier)
	if err == nil {
		err = p.CarryOut()
	}
	for i := 0; err == nil && i < len(earlier); i++ {
		z := earlier[i].Zone
		if z.Version == 0 {
			z.Serial = serials[i]
		}
		z.RaiseSerial(serials[i])
	}
	return p, err
}

// earlierZone reads a zone's records from the backup. Where it is published, how it
// is signed and who may transfer it stay as they are, since others depend on that.
func (r *restore) earlierZone(ch *change.Change, then *store.Zone, backup *store.Tx) (earlier declare.EarlierZone, err error) {
	z, err := ch.ZoneNamed(then.Name())
	if err != nil {
		return earlier, err
	}
	tree, sum := backup.Tree(then.ID), then.BaseSum
	if z == nil {
		z = ch.RestoredZone(&store.Zone{Config: relocate(r, then.Config), Keyring: then.Keyring, Tokens: relocate(r, then.Tokens), Signing: relocate(r, then.Signing)})
		secrets, err := backup.SecretNames("setting/provider/")
		for _, name := range slices.Concat(z.SealedKeys(), secrets) {
			if err == nil {
				err = copySecret(backup, ch.Tx, name)
			}
		}
		if err != nil {
			return earlier, err
		}
	} else if z.Config.Served() != then.Config.Served() {
		tree, sum = z.Tree, z.BaseSum // a provider's zone has no SOA or NS here
	}
	earlier = declare.EarlierZone{Zone: z, Sum: sum}
	nodes, err := tree.Declared()
	for i := 0; err == nil && i < len(nodes); i++ {
		var sets []zone.RRset
		sets, err = store.Share(nodes[i], store.FromBase)
		earlier.Sets = append(earlier.Sets, sets...)
	}
	return earlier, err
}

// copySecret adds a secret that the state lacks.
func copySecret(from, to *store.Tx, name string) error {
	if have, err := to.Secret(name); err != nil || have != nil {
		return err
	}
	sealed, err := from.Secret(name)
	if err != nil || sealed == nil {
		return err
	}
	return to.PutSecret(name, sealed)
}

func (r *restore) bringBack(p *declare.Planner, then *store.Identity, backup *store.Tx) error {
	id, err := p.Holder(then.Name)
	home := p.HomeFor(then.Spec)
	if err != nil || home == nil || id != nil && id.Name != then.Name {
		return err
	}
	if id == nil {
		then.Spec.Deliver, then.Spec.Token = relocate(r, then.Spec.Deliver), relocate(r, then.Spec.Token)
		id = p.NewIdentity(then.Name, then.Spec, home)
	}
	p.Audit("declared", id.Name, "as the backup has it", "")
	id.Declare(then.Spec)
	id.Enrolled = then.Enrolled
	if key := then.Newest(selectors.Active); key != nil && key.Custody == selectors.Generated && key.Fits(id.Spec) && !id.Published() {
		if err := reviveKey(p.Change, id, *key, backup); err != nil {
			return err
		}
	}
	if id.Zone != home.ID {
		return p.Move(id, home)
	}
	return p.Advance(id)
}

// reviveKey makes a key that has been erased pending again, unless it was revoked or its label is taken.
func reviveKey(ch *change.Change, id *change.Identity, old selectors.Key, backup *store.Tx) error {
	revoked, err := ch.Tx.RevokedKeys(store.FingerprintOf(old.PublicKey()))
	if err != nil || len(revoked) > 0 {
		return err
	}
	owner, err := id.Spec.Owner(old.Label)
	if err != nil {
		return err
	}
	if holder, err := ch.HolderOf(owner); err != nil || holder != "" && holder != id.Name {
		return err
	}
	lastDated := id.LastDated
	key, err := id.Add(old.PublicKey(), old.Label, ch.Now)
	if err != nil {
		return err
	}
	key.Expires, id.LastDated = ch.Expiry(id, key), max(lastDated, id.LastDated)
	return copySecret(backup, ch.Tx, change.SecretName(old.PublicKey()))
}
