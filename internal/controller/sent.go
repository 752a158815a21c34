package controller

import (
	"cmp"
	"maps"
	"slices"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// noteSent marks what the provider has taken. Where the state has moved on
// meanwhile, the write may have undone another process's, so the RRset is pending anew.
func (s *sending) noteSent(ch *change, pending []store.Pending, outcomes []providers.Outcome, judged bool) error {
	z, err := ch.zone(s.zone.ID)
	if err != nil || z == nil || !z.Config.Provider.SamePlace(s.zone.Config.Provider) {
		return err
	}
	if !maps.Equal(z.Hosting.Rounding, s.opened.Rounding) {
		z.Hosting.Rounding, z.dirty = s.opened.Rounding, true
	}
	names := make([]zone.Name, len(pending))
	for i, p := range pending {
		names[i] = p.Name
	}
	stored, err := ch.tx.PendingAt(z.ID, names...)
	if err != nil {
		return err
	}
	current := map[rrsetID]store.Pending{}
	for _, p := range stored {
		current[rrsetID{p.Name, p.Type}] = p
	}
	var taken []store.Pending
	for i, outcome := range outcomes {
		p := pending[i]
		switch now := current[rrsetID{p.Name, p.Type}]; {
		case now.Stamp != p.Stamp && outcome.Written:
			err = s.resendIfOvertaken(z, p, outcome)
		case now.Stamp == p.Stamp && outcome.Err == nil && judged:
			now.Sent, now.TTL, now.Receipt = ch.now, outcome.TTL, cmp.Or(outcome.Receipt, now.Receipt)
			taken = append(taken, now)
		}
		if err == nil && outcome.Written {
			err = ch.noteCached(p.Identity, p.Name, outcome.Edit.Old)
		}
		if err != nil {
			return err
		}
	}
	return ch.tx.PutPending(taken)
}

func (s *sending) resendIfOvertaken(z *zoneEdit, p store.Pending, outcome providers.Outcome) error {
	node, err := z.edit().Node(p.Name)
	wrote := zone.RRset{Name: p.Name, Type: p.Type, TTL: outcome.Want.TTL, Data: outcome.Want.Data}
	if now := node.Set(p.Type); err != nil || now.TTL == wrote.TTL && slices.EqualFunc(now.Data, wrote.Data, slices.Equal) {
		return err
	}
	revoked, err := barredAmong(z.ch.tx, outcome.Edit.Add)
	if err != nil {
		return err
	}
	s.overtaken = true
	return z.awaitUrgently(slices.ContainsFunc(outcome.Edit.Add, revoked.has), p.Name, wrote, p.Identity)
}

// awaitUrgently is await for one old RRset, which is a revocation if urgent says so.
func (z *zoneEdit) awaitUrgently(urgent bool, name zone.Name, old zone.RRset, identity zone.Name) error {
	defer func(before bool) { z.ch.urgent = before }(z.ch.urgent)
	z.ch.urgent = z.ch.urgent || urgent
	return z.await(name, []zone.RRset{old}, identity)
}

// noteCached lengthens an identity's wait to the TTL that its RRset really had, which need not be the one that keyzone gave it.
func (ch *change) noteCached(identity, name zone.Name, old []providers.Record) error {
	if identity == "" || len(old) == 0 {
		return nil
	}
	id, err := ch.identity(identity)
	for i := 0; id != nil && i < len(id.Records); i++ {
		record := &id.Records[i]
		for _, served := range old {
			if owner, _ := id.Spec.Owner(record.Label); owner == name && record.Unseen && record.Hold < served.TTL {
				record.Hold, id.dirty = served.TTL, true
			}
		}
	}
	return err
}
