package declare

import (
	"cmp"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

func (p *Planner) declaredIdentities() ([]*change.Identity, error) {
	if p.identities != nil {
		return p.identities, nil
	}
	stored, err := p.Tx.DeclaredIdentities()
	if err == nil {
		p.identities, err = p.Open(stored)
	}
	for _, id := range p.identities {
		if id.Adopted != nil {
			owner, _ := id.Spec.Owner(id.Adopted.Label) // it was published there
			p.adopted[owner] = append(p.adopted[owner], id.Adopted.Fingerprint)
		}
	}
	return p.identities, err
}

func (p *Planner) planIdentities() error {
	ids, err := p.declaredIdentities()
	if err != nil {
		return err
	}
	if err := p.checkClaims(); err != nil {
		return err
	}
	declared := map[zone.Name]bool{}
	for _, identity := range p.declaration.Config.Identities {
		if err := p.Tx.Interrupted(); err != nil {
			return err
		}
		declared[identity.Name] = true
		p.planIdentity(identity)
	}
	removals := map[int64]int{}
	for _, id := range ids {
		if !declared[id.Name] && !id.Removed {
			removals[id.Zone]++
			p.planRemoval(id)
		}
	}
	for _, zoneID := range slices.Sorted(maps.Keys(removals)) {
		z, err := p.Zone(zoneID)
		if err != nil {
			return err
		}
		place, all := "directories", len(slices.DeleteFunc(slices.Clone(ids), func(id *change.Identity) bool { return id.Zone != 0 || id.Removed }))
		if z != nil {
			place, all = z.Name().Bare(), z.Counts.Declared
		}
		if count := removals[zoneID]; (z != nil || zoneID == 0) && isLargeLoss(count, all) {
			if err := p.needsAllowDeletes("this removes %d of the %d identities in %s", count, all, place); err != nil {
				return err
			}
		}
	}
	return p.planEnrolledMoves()
}

// isLargeLoss reports whether removing so many of a zone's identities needs --allow-deletes.
func isLargeLoss(removed, all int) bool {
	const fewest, percent = 3, 30
	return removed > fewest && 100*removed > percent*all
}

// checkClaims refuses a declared name, label or key that the state has for something else.
func (p *Planner) checkClaims() error {
	claims := map[zone.Name]config.Identity{}
	keys := map[store.Fingerprint]config.Identity{}
	for _, identity := range p.declaration.Config.Identities {
		id, spec := p.Opened(identity.Name), identity.Spec
		if id == nil || !slices.Equal(id.Spec.Ring, spec.Ring) {
			for _, label := range spec.NamedLabels() {
				owner, _ := spec.NameOf(label) // the configuration has checked it
				claims[owner] = identity
			}
		}
		if spec.PublicKey != nil && (id == nil || id.Revocation == nil) {
			keys[store.FingerprintOf(records.PublicKey{Bytes: spec.PublicKey})] = identity
		}
	}
	names := slices.Collect(maps.Keys(claims))
	holders, err := p.Tx.LabelHolders(names...)
	if err != nil {
		return err
	}
	named, err := p.Tx.Identities(names...)
	if err != nil {
		return err
	}
	var errs []error
	for _, id := range named {
		if holders[id.Name] = id.Name; id.Enrolled {
			delete(holders, id.Name)
			errs = append(errs, claims[id.Name].At.Blame(fmt.Errorf("%s is an enrolled identity", id.Name.Bare()), "choose another name, or change it with `keyzone enroll --replace`"))
		}
	}
	for name, holder := range holders {
		if holder != claims[name].Name {
			errs = append(errs, claims[name].At.Blame(fmt.Errorf("%s belongs to the identity %s", name.Bare(), holder.Bare()), "a label is free 30 days after its identity has drained"))
		}
	}
	revoked, err := p.Tx.RevokedKeys(slices.Collect(maps.Keys(keys))...)
	for key, name := range revoked {
		errs = append(errs, keys[key].At.Blame(fmt.Errorf("this public key was revoked, as %s, and is never published again", name.Bare()), "declare a new key"))
	}
	slices.SortFunc(errs, func(a, b error) int { return strings.Compare(a.Error(), b.Error()) })
	return cmp.Or(err, fault.All(errs...))
}

// stepsInline is how many identities take their steps in the transaction that
// declares them. The next run takes the others' in batches.
const stepsInline = 500

func (p *Planner) step(id *change.Identity) error {
	if id.Spec.Algorithm == records.RS256 {
		p.inlineSteps += stepsInline / 4 // RSA keys are slow to make
	}
	if p.inlineSteps++; p.inlineSteps > stepsInline {
		id.Defer()
		return nil
	}
	return p.Advance(id)
}

func (p *Planner) planIdentity(identity config.Identity) {
	id, home, adopted := p.Opened(identity.Name), p.HomeFor(identity.Spec), p.adoptions[identity.Name]
	if adopted != nil && adopted.refused {
		return
	}
	identity.Spec = p.withAdoptedKind(identity.Spec, id, adopted)
	if adopted == nil && (id == nil || !id.Published() && id.Removed) {
		if name, taken := p.isTaken(identity); taken {
			p.Refused = append(p.Refused, keyrecord.Taken(name))
			return
		}
		if err := p.obstacleAtDomain(identity); err != nil {
			p.Refused = append(p.Refused, err)
			return
		}
	}
	if id == nil {
		p.note(Add, "identity", identity.Name, describeSpec(identity.Spec))
		p.then(func() error {
			p.Audit("declared", identity.Name, describeSpec(identity.Spec), "")
			id := p.NewIdentity(identity.Name, identity.Spec, home)
			if adopted == nil {
				return p.step(id)
			}
			// It is never put off, since the file's record leaves in this transaction.
			return cmp.Or(p.Adopt(id, adopted.key, adopted.ttl), p.Advance(id))
		})
		return
	}
	if id.Revocation != nil {
		p.warn("%s is revoked, and stays so; `keyzone reinstate` brings it back with a new key", id.Name.Bare())
	}
	changed := fields.Differing(id.Spec, identity.Spec)
	if id.Zone != p.publishing(home).ID {
		changed = append(changed, "zone")
	}
	lost := p.deliveryLost(id)
	if lost {
		changed = append(changed, "the delivered key is missing")
	}
	op, detail := Alter, strings.Join(changed, ", ")
	if active := id.Newest(selectors.Active); len(changed) > 0 && adopted == nil && active != nil && active.Fits(id.Spec) && !active.Fits(identity.Spec) {
		detail += " (a rotation)"
	}
	if id.Removed {
		op, detail = Add, describeSpec(identity.Spec)
	} else if len(changed) == 0 {
		return
	}
	p.note(op, "identity", id.Name, detail)
	p.then(func() error {
		p.Audit("declared", id.Name, detail, "")
		// While it was not declared, another identity may have had its folder or its command.
		lost = lost || id.Removed
		if id.Declare(identity.Spec); lost && id.Newest(selectors.Active) != nil && id.Newest(selectors.Active).Custody.Delivered() {
			id.Delivered.Fingerprint = ""
		}
		if adopted != nil {
			if err := p.Adopt(id, adopted.key, 0); err != nil {
				return err
			}
		}
		if p.relocated && id.Delivered.To.Dir != "" && id.Delivered.To.Dir != identity.Spec.Deliver.Dir {
			id.Delivered.To.Dir, id.Delivered.To.Format = "", "" // the old folder is the original's, and is not to be emptied
		}
		if id.Zone != home.ID {
			return p.Move(id, home)
		}
		return p.step(id)
	})
}

// deliveryLost reports whether an active key's folder has been emptied, or holds another's key. A key
// that a command takes onwards may be meant to leave no file.
func (p *Planner) deliveryLost(id *change.Identity) bool {
	active := id.Newest(selectors.Active)
	if id.Delivered.Fingerprint == "" || len(id.Spec.Deliver.Run) > 0 && id.Delivered.To.Format == "" || active == nil || !active.Custody.Delivered() {
		return false
	}
	return keyfolder.For(p.options.StateFolder, id.Name, id.Delivered.To).Lacks(id.Name.Bare())
}

func describeSpec(spec selectors.Spec) string {
	switch spec.Custody() {
	case selectors.NoKey:
		if spec.Tags.Delegate != "" {
			return "CNAME to " + spec.Tags.Delegate.Bare()
		}
		return "a record with no key"
	case selectors.External:
		return fmt.Sprintf("%s key, kept by its holder", spec.Algorithm)
	}
	text := fmt.Sprintf("%s key, %s", spec.Algorithm, spec.Custody())
	if spec.Adopt.File != "" {
		text = fmt.Sprintf("%s key, taken in from %s", spec.Algorithm, filepath.Base(spec.Adopt.File))
	}
	if spec.Rotate != "" {
		text += ", rotate " + spec.Rotate
	}
	return text
}

func describeRemoval(spec selectors.Spec) string {
	if spec.Home() == "" {
		return "drains, then leaves its directory"
	}
	return "drains, then leaves DNS"
}

func (p *Planner) planRemoval(id *change.Identity) {
	p.note(Remove, "identity", id.Name, describeRemoval(id.Spec))
	p.then(func() error {
		p.Audit("removed", id.Name, "no longer declared; its keys drain", "")
		id.Remove(p.Now)
		return p.step(id)
	})
}

// planEnrolledMoves finds enrolled identities that a new or a removed zone gives another home, or none.
func (p *Planner) planEnrolledMoves() error {
	for _, origin := range slices.Sorted(maps.Keys(p.old)) {
		z, affected := p.old[origin], p.homes[origin] == nil && !p.old[origin].Removed
		if z.Counts.Enrolled == 0 {
			continue
		}
		for name, home := range p.homes {
			affected = affected || (p.publishing(home).ID == 0 || home.Removed) && name.Within(origin)
		}
		if !affected {
			continue
		}
		ids, err := z.Identities()
		if err != nil {
			return err
		}
		ids = slices.DeleteFunc(ids, func(id *change.Identity) bool {
			return !id.Enrolled || p.homeOf(id.Name) != nil && p.homeOf(id.Name).Name() == origin
		})
		if len(ids) == 0 {
			continue
		}
		p.note(Alter, "zone", origin, fmt.Sprintf("%d enrolled identities leave it", len(ids)))
		if slices.ContainsFunc(ids, func(id *change.Identity) bool { return p.homeOf(id.Name) == nil }) {
			if err := p.needsAllowDeletes("this removes the zone %s, and with it its enrolled identities", origin.Bare()); err != nil {
				return err
			}
		}
		p.then(func() (err error) {
			for i := 0; err == nil && i < len(ids); i++ {
				if home := p.homeOf(ids[i].Name); home != nil {
					err = p.Move(ids[i], home)
				} else {
					ids[i].Remove(p.Now)
					err = p.step(ids[i])
				}
			}
			return err
		})
	}
	return nil
}
