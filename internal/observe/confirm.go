package observe

import (
	"context"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// confirmBatch is how many names are read back and recorded together.
const confirmBatch = 1000

// Confirmation is how far a zone's servers have come.
type Confirmation struct {
	Zone zone.Name `json:"zone"`
	// Servers counts those that must show a change. With none, the commit itself confirms it.
	Servers int `json:"servers"`
	// Lagging names each that does not yet, with the reason.
	Lagging []string `json:"lagging,omitempty"`

	// File is set if reading that file back is the confirmation, and no server is asked.
	File string `json:"file,omitempty"`

	// Confirmed is true if none of them lacks the change.
	Confirmed bool `json:"confirmed"`

	// Progressed is true if something new was confirmed.
	Progressed bool `json:"-"`
}

// ConfirmOptions says what to confirm, and what else is known of it.
type ConfirmOptions struct {
	// OnlyUrgent leaves out all but the revocations.
	OnlyUrgent bool
	// Refused is true if the provider has not taken all that is pending.
	Refused bool
	// InSync asks the provider whether a write has reached all its servers.
	InSync func(ctx context.Context, receipt string) (bool, error)
}

// Confirm reads a zone's pending RRsets back from every server, and starts the
// waits of those that all show. Revocations go first.
func (o *Observer) Confirm(ctx context.Context, z *store.Zone, options ConfirmOptions) (Confirmation, error) {
	result := Confirmation{Zone: z.Name()}
	servers, err := o.Servers(ctx, z)
	if err != nil {
		return result, err
	}
	look := newReadback(z, servers, o.networkOf(z))
	look.readSOA(ctx)
	priority, kinds := store.Ordinary, []bool{true, false}
	if options.OnlyUrgent {
		priority, kinds = store.Urgent, kinds[:1]
	}
	for i, urgent := range kinds {
		for after, more := zone.Name(""), true; more; {
			var batch []*expectation
			if err := o.state.Read(ctx, func(ch *change.Change) (err error) {
				batch, after, err = expectations(ch, z.ID, urgent, after)
				return err
			}); err != nil {
				return result, err
			}
			look.readRecords(ctx, batch)
			if err := look.requireInSync(ctx, batch, options.InSync); err != nil {
				return result, err
			}
			more = len(batch) >= confirmBatch && len(look.serials) == len(look.servers)
			if len(batch) == 0 && i < len(kinds)-1 {
				continue
			}
			if err := o.state.Write(ctx, priority, func(ch *change.Change) error { return look.record(ch, batch, options.Refused, &result) }); err != nil {
				return result, err
			}
		}
	}
	return result, nil
}

// requireInSync holds back what the servers show until the provider, too, says
// that all its servers have it: from here, anycast shows only the nearest ones.
// It asks only then, so that a write mostly takes one such call.
func (r *readback) requireInSync(ctx context.Context, batch []*expectation, inSync func(context.Context, string) (bool, error)) (err error) {
	for _, e := range batch {
		if !e.shown || e.Receipt == "" || r.zone.Config.Served() {
			continue
		}
		if e.shown, err = inSync(ctx, e.Receipt); err != nil {
			return err
		} else if !e.shown {
			r.lag(r.zone.Config.Provider.Type, "the change is not yet INSYNC")
		}
	}
	return nil
}

// expectations gives the next batch of a zone's pending RRsets, and its last name.
func expectations(ch *change.Change, zoneID int64, urgent bool, after zone.Name) (batch []*expectation, last zone.Name, err error) {
	pending, last, err := ch.Tx.PendingAfter(zoneID, urgent, after, confirmBatch)
	if err != nil || len(pending) == 0 {
		return nil, "", err
	}
	z, err := ch.Zone(zoneID)
	if err != nil {
		return nil, "", err
	}
	names := make([]zone.Name, len(pending))
	for i, p := range pending {
		names[i] = p.Name
	}
	if err := z.Load(names); err != nil {
		return nil, "", err
	}
	for _, p := range pending {
		node, err := z.Node(p.Name)
		if err != nil {
			return nil, "", err
		}
		cut, err := z.DelegatesAway(p.Name)
		if err != nil {
			return nil, "", err
		}
		elsewhere := cut && p.Identity != "" && (!p.Urgent || z.Config.Served())
		batch = append(batch, &expectation{Pending: p, want: node.Set(p.Type), elsewhere: elsewhere, serial: z.Serial})
	}
	return batch, last, nil
}
