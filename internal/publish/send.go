package publish

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

const (
	// sendBatch is how many names are sent together.
	sendBatch = 1000
	// lockPatience is how long a revocation waits for another process that is writing to the zone.
	lockPatience = 1500 * time.Millisecond
	// resendAfter is how long a scheduler leaves a provider to show a change, before it looks whether the change is still there.
	resendAfter = 30 * time.Second
)

type sentID struct {
	zone int64
	store.RRsetID
}

// isDue reports whether an RRset is to be converged: one that was sent and stays unconfirmed is, once in each run.
// The kill switch leaves what an earlier run was refused to the next ordinary one.
func (s *Session) isDue(p store.Pending) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.sent[sentID{p.Zone, p.ID()}] != p.Stamp && (!s.options.Urgent || p.Refused == "") &&
		(s.options.ListEvery == 0 && !p.Sent.After(s.began) || s.state.Now().Sub(p.Sent).Abs() > resendAfter)
}

// Send hands a zone's pending RRsets to its provider, revocations first. If it takes all but some names, the error is a *Refusal.
func (s *Session) Send(ctx context.Context, z *store.Zone, onlyUrgent bool) error {
	if z.Config.Served() {
		return nil
	}
	one := &sending{Session: s, zone: z, cuts: map[zone.Name]error{}}
	defer one.unlock()
	for _, urgent := range []bool{true, false} {
		for again := urgent || !onlyUrgent; again; again = one.overtaken {
			one.overtaken = false
			if err := one.sendAll(s.spending(ctx, urgent), urgent); err != nil {
				return err
			}
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.refused[z.ID]) > 0 {
		return &Refusal{maps.Clone(s.refused[z.ID])}
	}
	return nil
}

// sending is one call of Send.
type sending struct {
	*Session
	zone   *store.Zone
	opened *host
	lock   *store.Lock
	// impatient is true once a revocation has gone ahead without the lock.
	impatient bool
	// overtaken is true if something that was written is already out of date.
	overtaken bool
	// cuts holds the delegations that were refused, and why. The records below them stay.
	cuts map[zone.Name]error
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
	if s.lock, err = s.state.Store().Lock(limited, sendLock(s.zone.ID)); err != nil && ctx.Err() == nil && limited.Err() != nil {
		s.impatient = true
		return nil
	}
	return err
}

func (s *sending) sendAll(ctx context.Context, urgent bool) error {
	var names []zone.Name
	if err := s.state.Read(ctx, func(ch *change.Change) (err error) {
		names, err = s.dueNames(ch, urgent)
		return err
	}); err != nil || len(names) == 0 {
		return err
	}
	return s.unlessDown(s.zone, func() error { return s.sendDue(ctx, names, urgent) })
}

func (s *sending) sendDue(ctx context.Context, names []zone.Name, urgent bool) error {
	if !urgent {
		if err := s.checkCounter(ctx, s.zone); err != nil {
			return err
		}
	}
	if err := s.takeLock(ctx, urgent); err != nil {
		return err
	}
	for batch := range slices.Chunk(names, sendBatch) {
		if err := s.sendNames(ctx, batch, urgent); err != nil {
			return err
		}
	}
	return nil
}

// dueNames puts delegations first: records that move to a child zone leave only once it answers for them.
func (s *sending) dueNames(ch *change.Change, urgent bool) (names []zone.Name, err error) {
	var cuts []zone.Name
	for after := zone.Name(""); ; {
		var pending []store.Pending
		if pending, after, err = ch.Tx.PendingAfter(s.zone.ID, urgent, after, sendBatch); err != nil || len(pending) == 0 {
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
func wantsAt(ch *change.Change, zoneID int64, names []zone.Name) (pending []store.Pending, wants []providers.Want, err error) {
	z, err := ch.Zone(zoneID)
	if err != nil || z == nil {
		return nil, nil, err
	}
	if pending, err = ch.Tx.PendingAt(zoneID, names...); err != nil {
		return nil, nil, err
	}
	if err := z.Load(names); err != nil {
		return nil, nil, err
	}
	for _, p := range pending {
		node, err := z.Node(p.Name)
		if err != nil {
			return nil, nil, err
		}
		set := node.Set(p.Type)
		wants = append(wants, providers.Want{Key: providers.Key{Name: p.Name, Type: p.Type}, TTL: set.TTL, Data: set.Data, Withdrawn: p.Withdrawn})
	}
	return pending, wants, nil
}

func (s *sending) sendNames(ctx context.Context, names []zone.Name, urgent bool) error {
	var pending []store.Pending
	var wants []providers.Want
	inService := map[zone.Name]bool{}
	if !urgent {
		names = slices.DeleteFunc(names, func(name zone.Name) bool {
			_, held := config.Home(name, func(cut zone.Name) bool { return s.cuts[cut] != nil })
			return held
		})
	}
	err := s.state.Read(ctx, func(ch *change.Change) error {
		// The zone may have moved while this waited for the lock; then it is the next run's.
		z, err := ch.Zone(s.zone.ID)
		if err == nil && z != nil && z.Config.Provider.SamePlace(s.zone.Config.Provider) {
			s.zone.Hosting, s.zone.Leaving = z.Hosting, z.Leaving
			pending, wants, err = wantsAt(ch, z.ID, names)
		}
		if !slices.ContainsFunc(pending, s.isDue) { // the lock's last holder has sent them
			wants = nil
		}
		if err == nil && len(wants) > 0 {
			err = noteInService(ch, pending, inService)
		}
		return err
	})
	if err == nil && s.opened == nil && len(wants) > 0 {
		s.opened, err = s.host(ctx, s.zone)
	}
	if err == nil {
		err = s.takeServedTTLs(ctx, s.zone, wants, urgent)
	}
	if err != nil || len(wants) == 0 {
		return err
	}
	var signatures map[zone.Name]time.Time
	priority := store.Ordinary
	if urgent {
		priority, signatures = store.Urgent, s.nameservers.SignatureExpiries(ctx, s.zone, pending, wants)
	}
	var unjudged error
	limited, cancel := s.limit(ctx, s.zone)
	defer cancel()
	refusals := map[providers.Key]error{}
	outcomes, failure := s.opened.Converge(limited, wants, providers.Options{
		Claim: s.claim(ctx, &unjudged), Urgent: urgent,
		Review: func(outcome providers.Outcome) (want providers.Want) {
			want, refusals[outcome.Want.Key] = review(outcome, urgent, inService[outcome.Want.Name])
			return want
		},
	})
	if s.shareRounding(s.zone, s.opened.Rounding); len(outcomes) == 0 {
		return failure
	}
	failure = nil
	for i := range outcomes {
		outcome := &outcomes[i]
		if outcome.Err == nil && len(outcome.Foreign) > 0 && refusals[outcome.Want.Key] != nil {
			outcome.Err = refused{refusals[outcome.Want.Key]}
		}
		if !isRefusal(outcome.Err) {
			failure = cmp.Or(failure, outcome.Err)
		} else if isCut(outcome.Want.Type) {
			s.cuts[outcome.Want.Name] = outcome.Err
		}
	}
	// What was written is noted even if the run is interrupted.
	if err := s.state.Write(context.WithoutCancel(ctx), priority, func(ch *change.Change) error {
		if err := ch.NoteSignatures(signatures); err != nil {
			return err
		}
		return s.noteSent(ch, pending, outcomes, unjudged == nil)
	}); err != nil {
		return err
	}
	s.remember(pending, outcomes)
	return cmp.Or(failure, unjudged)
}

// noteInService marks the names whose identities have a key in service.
func noteInService(ch *change.Change, pending []store.Pending, inService map[zone.Name]bool) error {
	var names []zone.Name
	for _, p := range pending {
		if p.Identity != "" && keyrecord.Overlaps(p.Name) {
			names = append(names, p.Identity)
		}
	}
	ids, err := ch.Identities(names...)
	for _, id := range ids {
		inService[id.Name] = id.InService()
	}
	return err
}

func (s *sending) remember(pending []store.Pending, outcomes []providers.Outcome) {
	s.mu.Lock()
	defer s.mu.Unlock()
	refused := s.refused[s.zone.ID]
	if refused == nil {
		refused = map[zone.Name]error{}
		s.refused[s.zone.ID] = refused
	}
	for _, p := range pending {
		delete(refused, p.Name)
	}
	for i, outcome := range outcomes {
		p := pending[i]
		if isRefusal(outcome.Err) {
			refused[p.Name] = outcome.Err
		}
		if s.sent[sentID{p.Zone, p.ID()}] = p.Stamp; slices.ContainsFunc(plainRecords(outcome.Foreign), keyrecord.Admits) {
			s.strangers[p.Name] = true
		}
	}
}

func sendLock(zoneID int64) string { return fmt.Sprint("send-", zoneID) }

func isCut(rrtype uint16) bool { return rrtype == dns.TypeNS || rrtype == dns.TypeDS }
