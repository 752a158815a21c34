package fleet

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/zone"
)

// drafter renders and signs an enrolment's next batch while the one before it is
// written, which keeps one core waiting for the disk. A draft is only a head
// start: a signature that no longer fits the zone is made again.
type drafter struct {
	*enrolment
	origin zone.Name
	policy dnssec.Policy
	// paused is held while the batch before needs every core. Work done then would leave none for the wait.
	paused sync.Mutex
}

// newDrafter opens the zone's keys, since it works outside any transaction.
func (e *enrolment) newDrafter(ch *change.Change) (*drafter, error) {
	home, err := ch.Zone(e.home)
	if err != nil {
		return nil, err
	}
	policy, err := home.DetachedPolicy()
	return &drafter{enrolment: e, origin: home.Name(), policy: policy}, err
}

// start drafts the applicants in order, until stop is called.
func (d *drafter) start(ctx context.Context, applicants []applicant, now time.Time) (stop func()) {
	const step = 200
	ctx, cancel := context.WithCancel(ctx)
	template, home, policy := d.template, d.home, d.policy
	policy.Now = now
	var worker sync.WaitGroup
	worker.Go(func() {
		for some := range slices.Chunk(applicants, step) {
			if !d.mayGoOn(ctx) {
				return
			}
			var sets []*zone.RRset
			for i := range some {
				if a := &some[i]; !a.known && a.draft == nil {
					if a.draft, _ = change.Draft(a.name(&template), a.spec(template), home, now); a.draft != nil { // the batch itself reports a failure
						sets = append(sets, a.draft.DraftedSet())
					}
				}
			}
			if dnssec.SignAhead(d.origin, policy, sets) != nil {
				for _, set := range sets {
					set.Sigs = nil
				}
				return
			}
		}
	})
	return func() {
		cancel()
		worker.Wait()
	}
}

// mayGoOn waits for the end of a pause. The drafter holds the lock no longer, so that a slow key keeps no transaction waiting.
func (d *drafter) mayGoOn(ctx context.Context) bool {
	d.paused.Lock()
	defer d.paused.Unlock()
	return ctx.Err() == nil
}
