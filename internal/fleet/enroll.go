// Package fleet enrols SAIP agents that keep their own private keys: from a file,
// by dynamic update, and for the holder of an API token. It also keeps those tokens.
package fleet

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/parallel"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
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

// applicant is a device on its way into the state. There may be a million, so it is kept small.
type applicant struct {
	*roster.Device
	// place is the start of its name's NSEC3 hash.
	place uint64
	// known is true if the state has an identity of that name.
	known bool
	// draft is its identity, if that was made ahead of its batch.
	draft *change.Identity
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
// interrupted one stopped. The next run confirms the result.
func Enroll(ctx context.Context, s *state.State, domain zone.Name, devices []roster.Device, options EnrollOptions) (result Enrolment, err error) {
	e := &enrolment{EnrollOptions: options, domain: domain}
	var todo []applicant
	var ahead *drafter
	err = s.Read(ctx, func(ch *change.Change) error {
		applicants, err := e.begin(ch, devices)
		todo = applicants[:0]
		for batch := range slices.Chunk(applicants, checkBatch) {
			if err == nil {
				batch, err = e.check(ch, batch)
				todo = append(todo, batch...)
				ch.Discard()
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
	slices.SortFunc(todo, func(a, b applicant) int { return cmp.Compare(a.place, b.place) })
	all := len(todo)
	for rest, size := newBacklog(todo), newBatchSize(e.batch, all); rest.left() > 0; {
		var done Enrolment
		var head *store.Head
		var batch []applicant
		stopDrafting := func() {}
		err := s.Write(ctx, store.Ordinary, func(ch *change.Change) (err error) {
			stopDrafting()
			count := min(rest.left(), size.next(batch != nil))
			both := rest.first(2 * count)
			batch, head = both[:count], ch.Head
			next := both[count:]
			if err := ch.Tx.ExpectBulk(len(batch), len(next) > 0); err != nil {
				return err
			}
			if done, err = e.store(ch, batch); err == nil && len(next) > 0 && !e.recheck {
				ch.Busy, stopDrafting = &ahead.paused, ahead.start(ctx, next, ch.Now)
			}
			return err
		})
		stopDrafting()
		rest.drop(len(batch))
		if err != nil {
			return result, err
		}
		e.checkedAt, result = head.Claims, Enrolment{result.Added + done.Added, result.Changed + done.Changed, result.Unchanged + done.Unchanged}
		if options.Stored != nil {
			options.Stored(result.Added+result.Changed, all)
		}
	}
	return result, nil
}

// name gives the applicant's identity. begin has seen that it is a valid name.
func (a applicant) name(template *selectors.Spec) zone.Name {
	name, _ := template.Owner(a.Name)
	return name
}

func (e *enrolment) spec(a applicant) selectors.Spec { return a.spec(e.template) }

func (a applicant) spec(template selectors.Spec) selectors.Spec {
	if template.Name, template.PublicKey = a.Name, a.Key; a.Tags != nil {
		template.Tags.MAC, template.Tags.ASNs, template.Tags.IPs = a.Tags.MAC, a.Tags.ASNs, a.Tags.IPs
	}
	return template
}

// store enrols one batch. If any other writer has claimed or revoked a name or a
// key since the check, the batch is checked again, here where nothing can come between.
func (e *enrolment) store(ch *change.Change, batch []applicant) (done Enrolment, err error) {
	if ch.Head.Claims != e.checkedAt || e.recheck {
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
	} else if _, err := ch.Identities(e.knownNames(batch)...); err != nil {
		return done, err
	}
	home, err := ch.Zone(e.home)
	if err != nil || len(batch) == 0 {
		return done, err
	}
	var fresh []*applicant
	for i, a := range batch {
		if id := ch.Opened(a.name(&e.template)); id == nil {
			fresh = append(fresh, &batch[i])
		} else if err := reenroll(ch, id, e.spec(a), home, e.Source); err != nil {
			return done, err
		}
	}
	if done.Added, done.Changed = len(fresh), len(batch)-len(fresh); len(fresh) == 0 {
		return done, nil
	}
	return done, e.admit(ch, home, fresh)
}

func (e *enrolment) knownNames(batch []applicant) (names []zone.Name) {
	for _, a := range batch {
		if a.known {
			names = append(names, a.name(&e.template))
		}
	}
	return names
}

func reenroll(ch *change.Change, id *change.Identity, spec selectors.Spec, home *change.Zone, source string) error {
	ch.Audit("enrolled again", id.Name, strings.Join(fields.Differing(id.Spec, spec), ", "), source)
	id.Declare(spec)
	if id.Enrolled = true; id.Zone != home.ID {
		return ch.Move(id, home)
	}
	return ch.Advance(id)
}

// admit adds the identities of new applicants. Those without a draft are made here, on every core.
func (e *enrolment) admit(ch *change.Change, home *change.Zone, fresh []*applicant) error {
	drafts := make([]*change.Identity, len(fresh))
	err := parallel.Each(len(fresh), func(i int) (err error) {
		// A draft serves one attempt, and only the state that it was made for.
		if drafts[i], fresh[i].draft = fresh[i].draft, nil; drafts[i] == nil || e.recheck {
			drafts[i], err = change.Draft(fresh[i].name(&e.template), e.spec(*fresh[i]), home.ID, ch.Now)
		}
		return cmp.Or(err, ch.Tx.Interrupted())
	})
	if err != nil {
		return err
	}
	subject := drafts[0].Name
	if len(drafts) > 1 {
		subject, _ = e.template.Owner("")
	}
	entry, err := ch.AuditNumbered("enrolled", subject, fmt.Sprintf("a batch of %d", len(drafts)), e.Source)
	home.Admit(drafts, entry)
	return err
}

// checkBatch is how many applicants are held against the state at once.
const checkBatch = 2000
