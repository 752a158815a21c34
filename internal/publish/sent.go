package publish

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// noteSent marks what the provider has taken. Where the state has moved on
// meanwhile, the write may have undone another process's, so the RRset is pending anew.
func (s *sending) noteSent(ch *change.Change, pending []store.Pending, outcomes []providers.Outcome, judged bool) error {
	z, err := ch.Zone(s.zone.ID)
	if err != nil || z == nil || !z.Config.Provider.SamePlace(s.zone.Config.Provider) {
		return err
	}
	if !maps.Equal(z.Hosting.Rounding, s.opened.Rounding) {
		z.Hosting.Rounding = s.opened.Rounding
		z.Touch()
	}
	names := make([]zone.Name, len(pending))
	for i, p := range pending {
		names[i] = p.Name
	}
	stored, err := ch.Tx.PendingAt(z.ID, names...)
	if err != nil {
		return err
	}
	current := map[store.RRsetID]store.Pending{}
	for _, p := range stored {
		current[p.ID()] = p
	}
	var taken []store.Pending
	for i, outcome := range outcomes {
		p := pending[i]
		switch now := current[p.ID()]; {
		case now.Stamp != p.Stamp && outcome.Written:
			err = s.resendIfOvertaken(ch.Tx, z, p, outcome)
		case now.Stamp == p.Stamp && outcome.Err == nil && judged:
			now.Sent, now.TTL, now.Receipt = ch.Now, outcome.TTL, cmp.Or(outcome.Receipt, now.Receipt)
			now.Refused = ""
			taken = append(taken, now)
		case now.Stamp == p.Stamp && isRefusal(outcome.Err):
			now.Refused, now.Receipt = outcome.Err.Error(), cmp.Or(outcome.Receipt, now.Receipt)
			taken = append(taken, now)
		}
		if err == nil && outcome.Written {
			err = ch.NoteCached(p.Identity, p.Name, plainRecords(outcome.Edit.Old))
		}
		if err != nil {
			return err
		}
	}
	return ch.Tx.PutPending(taken)
}

func (s *sending) resendIfOvertaken(tx *store.Tx, z *change.Zone, p store.Pending, outcome providers.Outcome) error {
	node, err := z.Node(p.Name)
	wrote := zone.RRset{Name: p.Name, Type: p.Type, TTL: outcome.Want.TTL, Data: outcome.Want.Data}
	if now := node.Set(p.Type); err != nil || now.TTL == wrote.TTL && slices.EqualFunc(now.Data, wrote.Data, slices.Equal) {
		return err
	}
	revoked, err := keyrecord.RevokedAmong(tx, plainRecords(outcome.Edit.Add))
	if err != nil {
		return err
	}
	s.overtaken = true
	return z.AwaitUrgently(slices.ContainsFunc(plainRecords(outcome.Edit.Add), revoked.Has), p.Name, wrote, p.Identity)
}

// poll follows one write until the provider says that it is in sync.
type poll struct {
	inSync      bool
	next, pause time.Duration
}

// InSync reports whether the provider says that a write has reached all its servers. It asks less and less often.
func (s *Session) InSync(ctx context.Context, z *store.Zone, receipt string) (bool, error) {
	id := fmt.Sprint(z.ID, " ", receipt)
	s.mu.Lock()
	p := s.polls[id]
	s.mu.Unlock()
	if p.inSync || s.state.Uptime() < p.next {
		return p.inSync, nil
	}
	h, err := s.host(ctx, z)
	if err != nil {
		return false, err
	}
	limited, cancel := s.limit(s.spending(ctx, false), z)
	defer cancel()
	if p.inSync, err = h.Settled(limited, receipt); err != nil {
		return false, err
	}
	p.pause = min(max(2*p.pause, time.Second), 8*time.Second)
	p.next = s.state.Uptime() + p.pause
	s.mu.Lock()
	defer s.mu.Unlock()
	s.polls[id] = p
	return p.inSync, nil
}
