package controller

import (
	"context"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/config"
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
func (r *restore) differing(backup, state *store.Tx) (returning, leaving []*store.Identity, err error) {
	returning, err = unmatched(backup, state, func(then, now *store.Identity) bool {
		then.Spec.Deliver, then.Spec.Token = now.Spec.Deliver, now.Spec.Token // its signer is where it is now
		return now.Revocation != nil || !now.Removed && then.Enrolled == now.Enrolled && len(differences(then.Spec, now.Spec)) == 0
	})
	returning = slices.DeleteFunc(returning, func(id *store.Identity) bool {
		var revoked barred
		if err == nil && id.Spec.PublicKey != nil {
			revoked, err = state.RevokedKeys(store.FingerprintOf(records.PublicKey{Bytes: id.Spec.PublicKey}))
		}
		return id.Revocation != nil || len(revoked) > 0
	})
	if err != nil {
		return nil, nil, err
	}
	leaving, err = unmatched(state, backup, func(_, then *store.Identity) bool { return !then.Removed })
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
	return r.staged.store.Read(ctx, func(backup *store.Tx) error {
		return r.target.store.Read(ctx, func(state *store.Tx) error {
			_, _, err := r.differing(backup, state)
			return err
		})
	})
}

// rollBack declares the backup's zones, records and identities, much as an apply would.
func (r *restore) rollBack(ctx context.Context) error {
	return r.writeFrom(ctx, func(ch *change, backup *store.Tx) error {
		r.record(ch)
		returning, leaving, err := r.differing(backup, ch.tx)
		if err != nil {
			return err
		}
		p, err := r.rollBackZones(ch, backup)
		for i := 0; err == nil && i < len(leaving); i++ {
			err = ch.dismiss(leaving[i].Name)
		}
		for i := 0; err == nil && i < len(returning); i++ {
			err = r.bringBack(p, returning[i], backup)
		}
		if err != nil {
			return err
		}
		return p.finishZones()
	})
}

func (r *restore) rollBackZones(ch *change, backup *store.Tx) (*planner, error) {
	zones, err := backup.Zones()
	if err != nil {
		return nil, err
	}
	zones = slices.DeleteFunc(zones, func(z *store.Zone) bool { return z.Removed })
	slices.SortStableFunc(zones, func(a, b *store.Zone) int { return len(b.Name()) - len(a.Name()) }) // children first
	p := &planner{
		change: ch, declaration: &Declaration{Config: &config.Config{}}, options: ApplyOptions{AllowDeletes: true},
		homes: map[zone.Name]*zoneEdit{}, old: map[zone.Name]*zoneEdit{},
	}
	current, err := ch.allZones()
	for _, z := range current {
		p.old[z.Name()] = z
	}
	for i := 0; err == nil && i < len(zones); i++ {
		err = r.planZoneBack(p, zones[i], backup)
	}
	for _, step := range []func() error{p.planEnrolledMoves, p.planZoneRemovals} {
		if err == nil {
			err = step()
		}
	}
	for i := 0; err == nil && i < len(p.actions); i++ {
		err = p.actions[i]()
	}
	return p, err
}

// planZoneBack gives a zone the backup's records. Where it is published, how it
// is signed and who may transfer it stay as they are, since others depend on that.
func (r *restore) planZoneBack(p *planner, then *store.Zone, backup *store.Tx) error {
	z, tree, sum := p.old[then.Name()], backup.Tree(then.ID), then.BaseSum
	above := r.guessSerial(then.Serial, p.now)
	if z == nil {
		z = newZoneEdit(p.change, &store.Zone{Config: relocate(r, then.Config), Keyring: then.Keyring, Tokens: relocate(r, then.Tokens)})
		z.signWhole, z.Signing = true, relocate(r, then.Signing)
		z.restartWaits()
		secrets, err := backup.SecretNames("setting/provider/")
		for _, name := range slices.Concat(z.privateKeys, secrets) {
			if err == nil && !strings.HasPrefix(name, tokenPrefix) {
				err = copySecret(backup, p.tx, name)
			}
		}
		if err != nil {
			return err
		}
	} else if above = z.Serial; z.Config.Served() != then.Config.Served() {
		tree, sum = z.tree, z.BaseSum // a provider's zone has no SOA or NS here
	}
	b := &base{config: z.Config, sum: sum}
	nodes, err := tree.Declared()
	if err != nil {
		return err
	}
	for _, node := range nodes {
		sets, err := store.Share(node, store.FromBase)
		if b.sets = append(b.sets, sets...); err != nil {
			return err
		}
	}
	if p.declaration.Config.Zones = append(p.declaration.Config.Zones, b.config); !b.config.Catalog {
		p.homes[b.config.Name] = z
	}
	if err := p.planZone(z, b.config); err != nil {
		return err
	}
	err = p.planBase(z, b)
	p.then(func() error {
		if z.Version == 0 {
			z.Serial = above
		}
		z.raiseSerial(above)
		return nil
	})
	return err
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

// dismiss ends an identity that the backup lacks. A declared one drains, so the next apply
// can still take it back with its key. An enrolled one holds its own key, and goes at once.
func (ch *change) dismiss(name zone.Name) error {
	id, err := ch.knownIdentity(name)
	if err != nil || id.Enrolled && id.Revocation != nil {
		return err
	}
	ch.audit("removed", name, "the backup does not have it", "")
	id.Remove(ch.now)
	for key := id.Newest(selectors.Draining); id.Enrolled && key != nil; key = id.Newest(selectors.Draining) {
		if err := id.Retire(key, ch.now); err != nil {
			return err
		}
	}
	id.deleted = id.Enrolled && !id.Published()
	return ch.advance(id)
}

func (r *restore) bringBack(p *planner, then *store.Identity, backup *store.Tx) error {
	id, err := p.holder(then.Name)
	home := homeIn(p.homes, then.Name)
	if err != nil || home == nil || id != nil && id.Name != then.Name {
		return err
	}
	if id == nil {
		then.Spec.Deliver, then.Spec.Token = relocate(r, then.Spec.Deliver), relocate(r, then.Spec.Token)
		id = p.newIdentity(then.Name, then.Spec, home)
	}
	p.audit("declared", id.Name, "as the backup has it", "")
	id.Declare(then.Spec)
	id.Enrolled = then.Enrolled
	if key := then.Newest(selectors.Active); key != nil && key.Custody == selectors.Generated && key.Fits(id.Spec) && !id.Published() {
		if err := p.reviveKey(id, *key, backup); err != nil {
			return err
		}
	}
	if id.Zone != home.ID {
		return p.move(id, home)
	}
	return p.advance(id)
}

// reviveKey makes a key that has been erased pending again, unless it was revoked or its label is taken.
func (ch *change) reviveKey(id *tracked, old selectors.Key, backup *store.Tx) error {
	revoked, err := ch.tx.RevokedKeys(store.FingerprintOf(old.PublicKey()))
	if err != nil || len(revoked) > 0 {
		return err
	}
	owner, err := id.Spec.Owner(old.Label)
	if err != nil {
		return err
	}
	if holder, err := ch.holderOf(owner); err != nil || holder != "" && holder != id.Name {
		return err
	}
	lastDated := id.LastDated
	key, err := id.Add(old.PublicKey(), old.Label, ch.now)
	if err != nil {
		return err
	}
	key.Expires, id.LastDated = ch.expiry(id, key), max(lastDated, id.LastDated)
	return copySecret(backup, ch.tx, secretName(old.PublicKey()))
}
