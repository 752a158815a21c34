package schedule

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// Failures gives what has gone wrong so far.
func (r *Run) Failures() []error {
	r.mu.Lock()
	defer r.mu.Unlock()
	failures := slices.Clone(r.failures)
	for _, id := range slices.Sorted(maps.Keys(r.refusals)) {
		failures = append(failures, r.refusals[id])
	}
	return failures
}

// IdentityFailed leaves an identity alone for the rest of the run.
func (r *Run) IdentityFailed(name zone.Name, cause error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedIDs[name], r.failures = true, append(r.failures, fmt.Errorf("%s: %w", name.Bare(), cause))
}

// ZoneFailed notes that a zone's work failed, and leaves the zone alone for the rest of the run.
func (r *Run) ZoneFailed(ctx context.Context, zoneID int64, cause error) error {
	named, err := r.storeFailure(ctx, zoneID, cause)
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failedZones[zoneID], r.failures = true, append(r.failures, named)
	return nil
}

// zoneStopped is ZoneFailed, unless the cause is only that a rate limit has no room.
func (r *Run) zoneStopped(ctx context.Context, z *store.Zone, cause error) error {
	if !errors.Is(cause, budget.ErrSpent) || r.options.Priority == store.Urgent {
		return r.ZoneFailed(ctx, z.ID, cause)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.putOff[z.ID] = observe.Confirmation{Zone: z.Name(), Lagging: []string{z.Host() + ": " + cause.Error()}}
	return nil
}

// zoneIsHeld reports whether a zone's other work must wait: it has failed, or is yet to be compared with its provider.
func (r *Run) zoneIsHeld(zoneID int64) bool {
	if r.crew.has(task{zoneID, listing}) { // asked first, since that may end in a failure
		return true
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	_, putOff := r.putOff[zoneID]
	return r.failedZones[zoneID] || putOff
}

// namesRefused notes that a provider has refused some names. The work on the zone's others goes on.
func (r *Run) namesRefused(ctx context.Context, z *store.Zone, refusal error) error {
	r.mu.Lock()
	known := r.refusals[z.ID] != nil && z.Failure == refusal.Error()
	r.mu.Unlock()
	if known {
		return nil
	}
	named, err := r.storeFailure(ctx, z.ID, refusal)
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.refusals[z.ID] = named
	}
	return err
}

// storeFailure gives the cause with the zone's name. Its error is for a run that cannot go on.
func (r *Run) storeFailure(ctx context.Context, zoneID int64, cause error) (named, err error) {
	if ctx.Err() != nil {
		return nil, context.Cause(ctx)
	}
	named = cause
	if err := r.state.Write(ctx, store.Urgent, func(ch *change.Change) error {
		z, err := ch.Zone(zoneID)
		if err != nil || z == nil {
			return err
		}
		if r.OnZoneFailure != nil {
			r.OnZoneFailure(z.Name())
		}
		if named = fmt.Errorf("%s: %w", z.Name().Bare(), cause); z.Leaving != nil {
			named = fault.WithHint(fmt.Errorf("%s, at its former host (%s): %w", z.Name().Bare(), z.Host(), cause),
				"once no resolver is led to that host, `keyzone zone moved "+z.Name().Bare()+"` gives it up")
		}
		z.Fail(cause)
		return nil
	}); err != nil {
		return nil, cause // the state itself is in trouble
	}
	return named, nil
}

func (r *Run) zoneHasFailed(zoneID int64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failedZones[zoneID]
}

func (r *Run) identityHasFailed(name zone.Name) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.failedIDs[name]
}

func (r *Run) zonesThatFailed() map[int64]bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return maps.Clone(r.failedZones)
}

// noteRecoveries ends the outage of each zone that has come through the whole run without a failure.
func (r *Run) noteRecoveries(ctx context.Context) error {
	recovered := false
	end := func(ch *change.Change) error {
		for _, id := range slices.Clone(ch.Head.Failing) {
			z, err := ch.Zone(id)
			if err != nil {
				return err
			}
			r.mu.Lock()
			refused := r.refusals[id] != nil
			r.mu.Unlock()
			if z != nil && z.Failure == "" && !r.zoneIsHeld(id) && !refused {
				recovered = true
				z.Succeed()
			}
		}
		return nil
	}
	if err := r.state.Read(ctx, end); err != nil || !recovered || r.options.Quick {
		return err
	}
	return r.state.Write(ctx, store.Ordinary, end)
}
