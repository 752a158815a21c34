package observe

import (
	"context"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// confirmBatch is how many names are read back and recorded together.
const confirmBatch = 1000

// Confirmation is how far a zone's servers have come.
type Confirmation struct {
	Zone zone.Name `json:"zone"`
	// Host tells the hosts of a moving zone apart.
	Host string `json:"host,omitempty"`
	// Servers counts those that must show a change. With none, the commit itself confirms it.
	Servers int `json:"servers"`
	// Lagging names each that does not yet, with the reason.
	Lagging []string `json:"lagging,omitempty"`
	// Open says, by name, what stands in the way that waiting will not remove, and what to do.
	Open []string `json:"open,omitempty"`
	// Notes names the servers that could not be checked.
	Notes []string `json:"notes,omitempty"`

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
	servers, err := o.serversOf(ctx, z)
	if err != nil {
		return result, err
	}
	look := newReadback(z, servers, o.networkOf(z))
	if err := o.addUnlisted(ctx, look, options.OnlyUrgent); err != nil {
		return result, err
	}
	look.readSOA(ctx)
	if err := o.noticeAhead(ctx, look); err != nil {
		return result, err
	}
	follower := o.newFollower()
	priority, kinds := store.Ordinary, []bool{true, false}
	if options.OnlyUrgent {
		priority, kinds = store.Urgent, kinds[:1]
	}
	for i, urgent := range kinds {
		for after, more := zone.Name(""), true; more; {
			var batch []*expectation
			if err := o.state.Read(ctx, func(ch *change.Change) (err error) {
				batch, after, err = expectations(ch, z.ID, urgent, len(look.servers) == 0, after)
				return err
			}); err != nil {
				return result, err
			}
			if urgent && len(batch) > 0 && !look.revoking { // it was committed after the servers were found
				return o.Confirm(ctx, z, options)
			}
			look.readRecords(ctx, batch, follower)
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

// Count gives what Confirm would say of a zone's servers, without asking them about any record.
func (o *Observer) Count(ctx context.Context, z *store.Zone) Confirmation {
	servers, _ := o.serversOf(ctx, z) // whoever confirmed the zone has found them
	look := newReadback(z, servers, o.networkOf(z))
	_ = o.addUnlisted(ctx, look, true)
	return Confirmation{Zone: z.Name(), Servers: len(look.servers), Notes: look.notes}
}

// requireInSync holds back what the servers show until the provider, too, says
// that all its servers have it: from here, anycast shows only the nearest ones.
// It asks only then, so that a write mostly takes one such call.
func (r *readback) requireInSync(ctx context.Context, batch []*expectation, inSync func(context.Context, string) (bool, error)) error {
	for _, e := range batch {
		if !e.gone || !e.shown && e.Refused == "" || e.Receipt == "" || r.zone.Config.Served() {
			continue
		}
		if synced, err := inSync(ctx, e.Receipt); err != nil {
			return err
		} else if !synced {
			e.miss()
			r.lag(r.zone.Config.Provider.Type, notInSync(r.zone))
		}
	}
	return nil
}

// notInSync says so in the provider's own word.
func notInSync(z *store.Zone) string {
	if z.Config.Provider.Type == config.Route53 {
		return "the change is not yet INSYNC"
	}
	return "the change is not yet done"
}
