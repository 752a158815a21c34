package controller

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

const (
	// lockPatience is how long a revocation waits for another process that is writing to the zone.
	lockPatience = 1500 * time.Millisecond
	// resendAfter is how long a scheduler leaves a provider to show a change, before it looks whether the change is still there.
	resendAfter = 30 * time.Second
)

// outbox is what one run has done at providers.
type outbox struct {
	accounts
	mu sync.Mutex
	// sent holds the stamp with which each RRset was converged.
	sent  map[sentID]int64
	polls map[string]*poll
	// strangers holds the names at which someone else's identity record stays.
	strangers map[zone.Name]bool
}

type sentID struct {
	zone int64
	rrsetID
}

func newOutbox() *outbox {
	return &outbox{sent: map[sentID]int64{}, polls: map[string]*poll{}, strangers: map[zone.Name]bool{}}
}

// isDue reports whether an RRset is to be converged: one that was sent and stays unconfirmed is, once in each run.
func (r *run) isDue(p store.Pending) bool {
	r.outbox.mu.Lock()
	defer r.outbox.mu.Unlock()
	return r.outbox.sent[sentID{p.Zone, rrsetID{p.Name, p.Type}}] != p.Stamp &&
		(r.SurveyEvery == 0 && !p.Sent.After(r.horizon) || r.Now().Sub(p.Sent).Abs() > resendAfter)
}

// send hands a zone's pending RRsets to its provider, revocations first.
func (r *run) send(ctx context.Context, z *store.Zone, onlyUrgent bool) error {
	if z.Config.Served() {
		return nil
	}
	s := &sending{run: r, zone: z}
	defer s.unlock()
	for _, urgent := range []bool{true, false} {
		for again := urgent || !onlyUrgent; again; again = s.overtaken {
			s.overtaken = false
			if err := s.sendAll(ctx, urgent); err != nil {
				return err
			}
		}
	}
	return s.failure
}

// sending is one call of send.
type sending struct {
	*run
	zone   *store.Zone
	opened *host
	lock   *store.Lock
	// impatient is true once a revocation has gone ahead without the lock.
	impatient bool
	// overtaken is true if something that was written is already out of date.
	overtaken bool
	// failure is the first that concerned only some names.
	failure error
}

func (s *sending) unlock() {
	if s.lock != nil {
		s.lock.Release()
	}
}

func (s *sending) takeLock(ctx context.Context, urgent bool) (err error) {
	if s.lock != nil || urgent && s.impatient {
		return nil
	}
	limited := ctx
	if urgent {
		var cancel context.CancelFunc
		limited, cancel = context.WithTimeout(ctx, lockPatience)
		defer cancel()
	}
	if s.lock, err = s.store.Lock(limited, sendLock(s.zone.ID)); err != nil && ctx.Err() == nil && limited.Err() != nil {
		s.impatient = true
		return nil
	}
	return err
}

func (s *sending) sendAll(ctx context.Context, urgent bool) error {
	var names []zone.Name
	if err := s.read(ctx, func(ch *change) (err error) {
		names, err = s.dueNames(ch, urgent)
		return err
	}); err != nil || len(names) == 0 {
		return err
	}
	if err := s.takeLock(ctx, urgent); err != nil {
		return err
	}
	for batch := range slices.Chunk(names, confirmBatch) {
		if err := s.sendBatch(ctx, batch, urgent); err != nil {
			return err
		}
	}
	return nil
}

// dueNames puts delegations first: records that move to a child zone leave only once it answers for them.
func (s *sending) dueNames(ch *change, urgent bool) (names []zone.Name, err error) {
	var cuts []zone.Name
	for after := zone.Name(""); ; {
		var pending []store.Pending
		if pending, after, err = ch.tx.PendingAfter(s.zone.ID, urgent, after, confirmBatch); err != nil || len(pending) == 0 {
			break
		}
		for _, p := range pending {
			if isCut(p.Type) && s.isDue(p) {
				cuts = append(cuts, p.Name)
			} else if s.isDue(p) {
				names = append(names, p.Name)
			}
		}
	}
	seen := map[zone.Name]bool{}
	return slices.DeleteFunc(append(cuts, names...), func(name zone.Name) (again bool) {
		again, seen[name] = seen[name], true
		return again
	}), err
}

// wantsAt gives the pending RRsets at the names, and what each should hold.
func (ch *change) wantsAt(zoneID int64, names []zone.Name) (pending []store.Pending, wants []providers.Want, err error) {
	z, err := ch.zone(zoneID)
	if err != nil || z == nil {
		return nil, nil, err
	}
	if pending, err = ch.tx.PendingAt(zoneID, names...); err != nil {
		return nil, nil, err
	}
	if err := z.edit().Load(names); err != nil {
		return nil, nil, err
	}
	for _, p := range pending {
		node, err := z.editor.Node(p.Name)
		if err != nil {
			return nil, nil, err
		}
		set := node.Set(p.Type)
		wants = append(wants, providers.Want{Key: providers.Key{Name: p.Name, Type: p.Type}, TTL: set.TTL, Data: set.Data, Withdrawn: p.Withdrawn})
	}
	return pending, wants, nil
}

func (s *sending) sendBatch(ctx context.Context, names []zone.Name, urgent bool) error {
	var pending []store.Pending
	var wants []providers.Want
	err := s.read(ctx, func(ch *change) error {
		// The zone may have moved while this waited for the lock; then it is the next run's.
		z, err := ch.zone(s.zone.ID)
		if err == nil && z != nil && z.Config.Provider.SamePlace(s.zone.Config.Provider) {
			s.zone.Hosting = z.Hosting
			pending, wants, err = ch.wantsAt(z.ID, names)
		}
		if !slices.ContainsFunc(pending, s.isDue) { // the lock's last holder has sent them
			wants = nil
		}
		return err
	})
	if err == nil && s.opened == nil && len(wants) > 0 {
		s.opened, err = s.host(ctx, s.zone)
	}
	if err != nil || len(wants) == 0 {
		return err
	}
	var signatures map[zone.Name]time.Time
	priority := store.Ordinary
	if urgent {
		priority, signatures = store.Urgent, s.readSignatures(ctx, s.zone, pending, wants)
	}
	var unjudged error
	limited, cancel := s.limit(ctx, s.zone)
	defer cancel()
	outcomes, failure := s.opened.Converge(limited, wants, providers.Options{Claim: s.claim(ctx, &unjudged), Urgent: urgent})
	// What was written is noted even if the run is interrupted.
	if err := s.write(context.WithoutCancel(ctx), priority, func(ch *change) error {
		if err := ch.noteSignatures(signatures); err != nil {
			return err
		}
		return s.noteSent(ch, pending, outcomes, unjudged == nil)
	}); err != nil {
		return err
	}
	s.remember(pending, outcomes)
	if s.failure = cmp.Or(s.failure, failure); !slices.ContainsFunc(outcomes, func(o providers.Outcome) bool { return o.Err == nil }) ||
		slices.ContainsFunc(outcomes, func(o providers.Outcome) bool { return o.Err != nil && isCut(o.Want.Type) }) {
		return cmp.Or(failure, unjudged)
	}
	return unjudged
}

func (s *sending) remember(pending []store.Pending, outcomes []providers.Outcome) {
	s.outbox.mu.Lock()
	defer s.outbox.mu.Unlock()
	for i, outcome := range outcomes {
		p := pending[i]
		if s.outbox.sent[sentID{p.Zone, rrsetID{p.Name, p.Type}}] = p.Stamp; slices.ContainsFunc(outcome.Foreign, isLive) {
			s.outbox.strangers[p.Name] = true
		}
	}
}
