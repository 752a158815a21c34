package controller

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// EnrollOptions says how to enrol.
type EnrollOptions struct {
	// Replace lets a known name take another key. That is a rotation: the old key drains.
	Replace bool
	// Source tells the audit trail where the devices come from.
	Source string
	// Problems holds what is already known to be wrong. Nothing is stored then, but the devices are still checked.
	Problems roster.Problems
	// Stored, if set, is called with the number of devices stored so far, and of all that are to be.
	Stored func(done, all int)
}

// Enrolment counts what an enrolment did.
type Enrolment struct {
	Added     int `json:"added"`
	Changed   int `json:"changed"`
	Unchanged int `json:"unchanged"`
}

// applicant is a device with its identity's name.
type applicant struct {
	*roster.Device
	name zone.Name
	hash string
	// known is true if the state has an identity of that name.
	known bool
	// draft is its identity, if that was made ahead of its batch.
	draft *tracked
}

// enrolment is one call of Enroll.
type enrolment struct {
	EnrollOptions
	domain zone.Name
	// template is the declaration that every device starts from, and home their zone's ID.
	template selectors.Spec
	home     int64
	batch    int
	// checkedAt is the state's count of claims after the check and this enrolment's own batches.
	// recheck is true once another writer has come between.
	checkedAt int64
	recheck   bool
}

// Enroll stores SAIP agents that keep their own private keys. Every device is
// checked before any is stored; the error is then roster.Problems. It commits in
// batches, each a valid version of the zone, and a repeat goes on where an
// interrupted one stopped. Run confirms the result.
func (c *Controller) Enroll(ctx context.Context, domain zone.Name, devices []roster.Device, options EnrollOptions) (result Enrolment, err error) {
	e := &enrolment{EnrollOptions: options, domain: domain}
	var todo []applicant
	var ahead *drafter
	err = c.read(ctx, func(ch *change) error {
		applicants, err := e.begin(ch, devices)
		for batch := range slices.Chunk(applicants, identityBatch) {
			if err == nil {
				batch, err = e.check(ch, batch)
				todo = append(todo, batch...)
				clear(ch.ids)
			}
		}
		if result.Unchanged = len(applicants) - len(todo); err == nil && len(todo) > e.batch {
			ahead, err = e.newDrafter(ch)
		}
		return err
	})
	if err != nil {
		return Enrolment{}, err
	}
	if len(e.Problems) > 0 {
		return Enrolment{}, fault.Input(e.Problems.Sorted(), "nothing was stored")
	}
	// In the order of the NSEC3 chain, a batch is one run of it, and disturbs few links that are signed already.
	slices.SortFunc(todo, func(a, b applicant) int { return strings.Compare(a.hash, b.hash) })
	for rest, size := todo, newBatchSize(e.batch, len(todo)); len(rest) > 0; {
		var done Enrolment
		var head *store.Head
		var batch []applicant
		stopDrafting := func() {}
		err := c.write(ctx, store.Ordinary, func(ch *change) (err error) {
			stopDrafting()
			batch, head = rest[:min(len(rest), size.next(batch != nil))], ch.head
			next := rest[len(batch):min(len(rest), 2*len(batch))]
			if err := ch.tx.ExpectBulk(len(batch), len(next) > 0); err != nil {
				return err
			}
			if done, err = e.store(ch, batch); err == nil && len(next) > 0 && !e.recheck {
				stopDrafting = ahead.start(ctx, next, ch.now)
			}
			return err
		})
		stopDrafting()
		rest = rest[len(batch):]
		if err != nil {
			return result, err
		}
		e.checkedAt, result = head.Claims, Enrolment{result.Added + done.Added, result.Changed + done.Changed, result.Unchanged + done.Unchanged}
		if options.Stored != nil {
			options.Stored(result.Added+result.Changed, len(todo))
		}
	}
	return result, nil
}

// begin finds the devices' zone, and gives them in order of name, without repeats.
func (e *enrolment) begin(ch *change, devices []roster.Device) ([]applicant, error) {
	if err := e.locate(ch); err != nil {
		return nil, err
	}
	e.checkedAt = ch.head.Claims
	applicants := make([]applicant, 0, len(devices))
	for i := range devices {
		name, err := e.template.Owner(devices[i].Name)
		if err != nil {
			e.refuse(&devices[i], "%v", err)
			continue
		}
		applicants = append(applicants, applicant{&devices[i], name, dnssec.Hash(name), false, nil})
	}
	slices.SortFunc(applicants, func(a, b applicant) int { return cmp.Or(bytes.Compare(a.Key, b.Key), a.Line-b.Line) })
	for i := 1; i < len(applicants); i++ {
		if a, b := applicants[i-1], applicants[i]; bytes.Equal(a.Key, b.Key) && a.name != b.name {
			e.refuse(b.Device, "%s has the same public key as %s, on line %d", b.Name, a.Name, a.Line)
		}
	}
	slices.SortFunc(applicants, func(a, b applicant) int { return cmp.Or(strings.Compare(a.Name, b.Name), a.Line-b.Line) })
	return slices.CompactFunc(applicants, func(a, b applicant) bool {
		if a.name == b.name && len(differences(e.spec(a), e.spec(b))) > 0 {
			e.refuse(a.Device, "%s is also on line %d, with another key or other tags", a.Name, b.Line)
		}
		return a.name == b.name
	}), nil
}

func (e *enrolment) locate(ch *change) error {
	settings, err := ch.tx.Settings()
	if err != nil {
		return err
	}
	e.template = settings.EnrolledSpec(e.domain)
	vendor, err := e.template.Owner("")
	if err != nil {
		return fault.Input(err, "")
	}
	home, err := ch.home(vendor)
	if err != nil {
		return err
	}
	if home == nil {
		return fault.Input(fmt.Errorf("no zone of the state holds %s", vendor.Bare()), "declare the zone, and run `keyzone apply` first")
	}
	if agent, err := vendor.Child("a"); err == nil {
		if hidden, err := home.edit().Hidden(agent); err != nil {
			return err
		} else if hidden {
			return fault.Input(fmt.Errorf("the zone %s delegates %s away, so agents there would not be served", home.Name().Bare(), vendor.Bare()),
				"declare the delegated zone too")
		}
	}
	e.home, e.batch = home.ID, home.signingBatch()
	return nil
}

func (e *enrolment) refuse(device *roster.Device, format string, args ...any) {
	e.Problems = append(e.Problems, roster.Problem{Line: device.Line, Message: fmt.Sprintf(format, args...)})
}

func (e *enrolment) spec(a applicant) selectors.Spec { return a.spec(e.template) }

func (a applicant) spec(template selectors.Spec) selectors.Spec {
	if template.Name, template.PublicKey = a.Name, a.Key; a.Tags != nil {
		template.Tags.MAC, template.Tags.ASNs, template.Tags.IPs = a.Tags.MAC, a.Tags.ASNs, a.Tags.IPs
	}
	return template
}

// check holds a batch against the state. It notes the problems, and gives the applicants that change anything.
func (e *enrolment) check(ch *change, batch []applicant) (todo []applicant, err error) {
	names, keys := make([]zone.Name, len(batch)), make([]store.Fingerprint, len(batch))
	for i, a := range batch {
		names[i], keys[i] = a.name, store.FingerprintOf(records.PublicKey{Bytes: a.Key})
	}
	if _, err := ch.identities(names...); err != nil {
		return nil, err
	}
	taken, err := ch.tx.Claims(e.home, names, keys)
	if err != nil {
		return nil, err
	}
	for i, a := range batch {
		switch id := ch.ids[a.name]; {
		case id != nil && id.Revocation != nil:
			e.refuse(a.Device, "%s is revoked; `keyzone reinstate` brings it back with a new key", a.Name)
		case taken.Revoked[keys[i]] != "":
			e.refuse(a.Device, "%s: this public key was revoked, as %s", a.Name, taken.Revoked[keys[i]].Bare())
		case taken.Live[keys[i]] != "" && taken.Live[keys[i]] != a.name:
			e.refuse(a.Device, "%s: this public key belongs to %s", a.Name, taken.Live[keys[i]].Bare())
		case id == nil && taken.Names[a.name] != "":
			e.refuse(a.Device, "%s: %s", a.Name, taken.Names[a.name])
		case id == nil:
			todo = append(todo, a)
		case !id.Removed && len(differences(id.Spec, e.spec(a))) == 0:
		case !id.Enrolled && !id.Removed && bytes.Equal(id.Spec.PublicKey, a.Key):
		case !id.Enrolled && !id.Removed:
			e.refuse(a.Device, "%s is declared in the configuration; change it there", a.Name)
		case !bytes.Equal(id.Spec.PublicKey, a.Key) && !e.Replace && id.Published():
			e.refuse(a.Device, "%s is already enrolled with another key; --replace rotates it", a.Name)
		default:
			a.known = true
			todo = append(todo, a)
		}
	}
	return todo, nil
}

// store enrols one batch. If any other writer has claimed or revoked a name or a
// key since the check, the batch is checked again, here where nothing can come between.
func (e *enrolment) store(ch *change, batch []applicant) (done Enrolment, err error) {
	if ch.head.Claims != e.checkedAt || e.recheck {
		e.recheck, e.Problems, done.Unchanged = true, nil, len(batch)
		if err := e.locate(ch); err != nil {
			return done, err
		}
		if batch, err = e.check(ch, batch); err != nil {
			return done, err
		}
		if len(e.Problems) > 0 {
			return done, fault.WithHint(e.Problems.Sorted(), "this changed while the enrolment ran; the batches before it are stored")
		}
		done.Unchanged -= len(batch)
	} else if _, err := ch.identities(knownNames(batch)...); err != nil {
		return done, err
	}
	home, err := ch.zone(e.home)
	if err != nil || len(batch) == 0 {
		return done, err
	}
	entry := store.Entry{At: ch.now, Actor: ch.Actor, Action: "enrolled", Subject: batch[0].name, Reason: e.Source}
	if err := ch.tx.NumberEntry(&entry); err != nil {
		return done, err
	}
	var fresh []*applicant
	for i, a := range batch {
		if id := ch.ids[a.name]; id == nil {
			fresh = append(fresh, &batch[i])
		} else if err := ch.reenroll(id, e.spec(a), home, e.Source); err != nil {
			return done, err
		}
	}
	added, err := e.admit(home, fresh, entry.ID)
	if done.Changed = len(batch) - len(fresh); err != nil {
		return done, err
	}
	if done.Added = len(added); done.Added == 1 {
		entry.Subject = added[0].Name
	} else {
		entry.Subject, _ = e.template.Owner("")
	}
	if entry.Detail = fmt.Sprintf("a batch of %d", done.Added); done.Added > 0 {
		ch.entries = append(ch.entries, entry)
	}
	return done, nil
}

func knownNames(batch []applicant) (names []zone.Name) {
	for _, a := range batch {
		if a.known {
			names = append(names, a.name)
		}
	}
	return names
}

func (ch *change) reenroll(id *tracked, spec selectors.Spec, home *zoneEdit, source string) error {
	ch.audit("enrolled again", id.Name, strings.Join(differences(id.Spec, spec), ", "), source)
	id.Declare(spec)
	if id.Enrolled = true; id.Zone != home.ID {
		return ch.move(id, home)
	}
	return ch.advance(id)
}

// admit adds the identities of new applicants. Those without a draft are made here, on every core.
func (e *enrolment) admit(home *zoneEdit, fresh []*applicant, entry int64) ([]*tracked, error) {
	ch, ids := home.ch, make([]*tracked, len(fresh))
	err := inParallel(len(fresh), func(i int) (err error) {
		// A draft serves one attempt, and only the state that it was made for.
		if ids[i], fresh[i].draft = fresh[i].draft, nil; ids[i] == nil || e.recheck {
			ids[i], err = newAgent(*fresh[i], e.template, home.ID, ch.now)
		}
		return cmp.Or(err, ch.tx.Interrupted())
	})
	if err != nil {
		return nil, err
	}
	home.signedAhead = make(map[zone.Name]zone.RRset, len(ids))
	for _, id := range ids {
		id.Entry, ch.ids[id.Name], home.signedAhead[id.Name] = entry, id, id.changed[0]
	}
	return ids, nil
}

// newAgent gives an enrolled identity with its first key pending, and its record rendered.
func newAgent(a applicant, template selectors.Spec, home int64, now time.Time) (*tracked, error) {
	id := &tracked{Identity: &store.Identity{Name: a.name, Zone: home, Enrolled: true}, dirty: true, bulk: true}
	id.Spec = a.spec(template)
	_, err := id.Add(records.PublicKey{Algorithm: id.Spec.Algorithm, Bytes: a.Key}, a.Name, now)
	if err == nil {
		id.changed, err = id.Publish(now)
	}
	if err != nil {
		return nil, err
	}
	return id, nil
}
