package schedule

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// fewZones is how many zones a quick run confirms in any case, so that a small site's status is sound
// once its server answers. Each takes a commit. Of more, it leaves to the server those that nothing waits for.
const fewZones = 20

// isAwaited reports whether a key or a delegation waits for the zone's confirmation.
func isAwaited(z *store.Zone) bool {
	return z.Counts.Declared > 0 || len(z.Children) > 0 || z.Delegation.Parent != 0 || z.Delegation.Waiting
}

// finishRevocations pushes on with unconfirmed revocations before any other work is begun.
func (r *Run) finishRevocations(ctx context.Context) (bool, error) {
	return r.ConfirmRevocations(ctx, func(z *store.Zone) bool {
		_, tried := r.Observed(z.ID)
		return !tried
	})
}

func (r *Run) confirmZones(ctx context.Context) (bool, error) {
	return r.confirmAll(ctx, confirming, func(*store.Zone) bool { return true })
}

// ConfirmRevocations publishes and observes the pending revocations of the zones that wanted picks.
func (r *Run) ConfirmRevocations(ctx context.Context, wanted func(*store.Zone) bool) (progressed bool, err error) {
	return r.confirmAll(ctx, revoking, wanted)
}

// confirm hands a zone's pending RRsets to its provider, if it has one, and reads
// them back. What the provider has taken is confirmed even if it refused the rest.
func (r *Run) confirm(ctx context.Context, z *store.Zone, onlyUrgent bool) (observe.Confirmation, error) {
	refusal := r.providers.Send(ctx, z, onlyUrgent)
	result, err := r.observer.Confirm(ctx, z, observe.ConfirmOptions{
		OnlyUrgent: onlyUrgent, Refused: refusal != nil,
		InSync: func(ctx context.Context, receipt string) (bool, error) { return r.providers.InSync(ctx, z, receipt) },
	})
	if _, byName := errors.AsType[*publish.Refusal](refusal); byName {
		return result, cmp.Or(err, refusal)
	}
	return result, cmp.Or(refusal, err)
}

// Observed gives how far a zone's servers had come at this run's last look, if it has taken one.
func (r *Run) Observed(zoneID int64) (observe.Confirmation, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	result, looked := r.zones[zoneID]
	return result, looked
}

// Strangers gives the names that the run has written to, and at which someone else's identity record stays.
func (r *Run) Strangers() []zone.Name { return r.providers.Strangers() }

// confirmAll confirms, each by itself, the unconfirmed zones that wanted picks. One that fails is left alone afterwards.
func (r *Run) confirmAll(ctx context.Context, kind taskKind, wanted func(*store.Zone) bool) (progressed bool, err error) {
	var zones []*store.Zone
	err = r.state.Read(ctx, func(ch *change.Change) error {
		list := ch.Tx.ZonesUnconfirmed
		if kind == revoking {
			list = ch.Tx.ZonesRevoking
		}
		unconfirmed, err := list()
		for i := 0; err == nil && i < len(unconfirmed); i++ {
			z := unconfirmed[i]
			want := wanted(z)
			if want && r.options.Quick {
				if want = len(unconfirmed) <= fewZones || isAwaited(z); want {
					want, err = observe.IsTrial(ch, z)
				}
			}
			if want && r.mayStart(task{z.ID, kind}) {
				zones = append(zones, z)
			}
		}
		return err
	})
	if err != nil {
		return false, err
	}
	r.mu.Lock()
	for id, result := range r.zones {
		result.Lagging = nil // another process may have confirmed it
		r.zones[id] = result
	}
	r.mu.Unlock()
	return r.crew.do(ctx, kind, zones, func(z *store.Zone) (bool, error) {
		result, err := r.confirm(ctx, z, kind == revoking)
		r.mu.Lock()
		if r.zones[z.ID] = result; r.waits[z.ID] == nil {
			r.waits[z.ID] = r.waitFor(z)
		}
		r.mu.Unlock()
		// The rest of the zone's work may have waited for its revocations.
		progressed := result.Progressed || kind == revoking && r.options.Priority != store.Urgent
		if _, byName := errors.AsType[*publish.Refusal](err); byName {
			return progressed, r.namesRefused(ctx, z, err)
		} else if err != nil {
			return result.Progressed, r.zoneStopped(ctx, z, err)
		}
		return progressed, nil
	})
}

// mayStart lets revocations pass a zone's listing, and has its other changes wait for both. A server's do not
// wait for the revocations: each of its runs begins with those, so one slow nameserver would hold the rest for ever.
func (r *Run) mayStart(t task) bool {
	if t.kind == revoking {
		return !r.zoneHasFailed(t.zone)
	}
	return (r.options.Detached || !r.crew.has(task{t.zone, revoking})) && !r.zoneIsHeld(t.zone)
}

// RunFor takes the steps that are due for some identities, and reads their records
// back for as long as wait. It touches no other zone. What it leaves, any run finishes.
func (s *Scheduler) RunFor(ctx context.Context, names []zone.Name, wait time.Duration) (confirmed bool, err error) {
	const leastPatience = 5 * time.Second
	ctx, cancel := context.WithTimeout(ctx, max(wait, leastPatience))
	defer cancel()
	r, start := s.Begin(Options{}), s.state.Uptime()
	for pause, looked := 2*time.Millisecond, false; ; looked = true {
		var due []zone.Name
		unseen := map[int64]bool{}
		if err := s.state.Read(ctx, func(ch *change.Change) error {
			ids, err := ch.Identities(names...)
			for _, id := range ids {
				if id.RotateNow {
					due = append(due, id.Name)
				}
				if id.RotateNow || id.Unseen() {
					unseen[id.Zone] = true
				}
			}
			return err
		}); err != nil || len(unseen) == 0 {
			return err == nil, err
		}
		if looked {
			if len(r.Failures()) > 0 || s.state.Uptime()-start >= wait {
				return false, nil
			}
			if err := s.state.Clock.Sleep(ctx, pause); err != nil {
				return false, err
			}
			pause = min(2*pause, time.Second)
		}
		if len(due) > 0 {
			if _, err := r.stepBatch(ctx, due); err != nil {
				return false, err
			}
		}
		_, err := r.confirmAll(ctx, confirming, func(z *store.Zone) bool { return unseen[z.ID] })
		if err == nil && unseen[0] { // they have no zone
			_, err = r.publishDirectories(ctx)
		}
		if err := cmp.Or(err, r.crew.drain()); err != nil {
			return false, err
		}
	}
}
