package schedule

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
)

const (
	// compareEvery spares the servers of a registry, which cron would otherwise ask every minute.
	compareEvery = time.Hour
	// compareAtMost bounds how often one process asks about a zone.
	compareAtMost = time.Minute
)

// parentWatch is what a process remembers of its looks at the zones' parents.
type parentWatch struct {
	running atomic.Bool
	done    sync.WaitGroup
	// asked holds the uptime of the last look, by zone. Only the look that is running uses it.
	asked map[int64]time.Duration
}

// compareWithParents finds the zones whose parent holds a DS that matches none of their keys.
// A server does that beside its other work, which a slow parent must not hold up.
func (r *Run) compareWithParents(ctx context.Context) error {
	if r.options.Quick || !r.parents.running.CompareAndSwap(false, true) {
		return nil
	}
	if !r.options.Detached {
		defer r.parents.running.Store(false)
		return r.askParents(ctx)
	}
	r.parents.done.Go(func() {
		defer r.parents.running.Store(false)
		if err := r.askParents(ctx); err != nil && ctx.Err() == nil {
			r.logger.Warn("cannot compare the zones' keys with their parents' DS", "error", err)
		}
	})
	return nil
}

func (r *Run) askParents(ctx context.Context) error {
	var due []*store.Zone
	var resolver string
	if err := r.state.Read(ctx, func(ch *change.Change) error {
		zones, err := r.servedZones(ch.Tx)
		for i := 0; err == nil && i < len(zones); i++ {
			trial := true
			if r.parentIsDue(zones[i], ch.Now) {
				trial, err = observe.IsTrial(ch, zones[i])
			}
			if !trial {
				due = append(due, zones[i])
			}
		}
		if err != nil || len(due) == 0 {
			return err
		}
		settings, err := ch.Tx.Settings()
		resolver = settings.Resolver
		return err
	}); err != nil {
		return err
	}
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for _, z := range due {
		r.parents.asked[z.ID] = r.state.Uptime()
		group.Go(func() error { return r.askParent(ctx, z, resolver) })
	}
	return group.Wait()
}

func (r *Run) parentIsDue(z *store.Zone, now time.Time) bool {
	if !z.Config.Served() || z.Config.Catalog || z.Removed || z.Leaving != nil || z.Delegation.Waiting {
		return false
	}
	if r.options.AskParents {
		return true
	}
	// Such a zone is a trial unless its server is public, and then that server compares it.
	if !r.options.Detached && z.Parent.Compared.IsZero() && !z.Config.Transfer.Allowed() && len(z.Config.Witnesses())+len(z.Config.Parent) == 0 {
		return false
	}
	pause := compareAtMost
	if z.Signing != nil {
		pause = min(pause, times.Seconds(z.Signing.DNSKEYTTL))
	}
	if last, asked := r.parents.asked[z.ID]; asked && r.state.Uptime()-last < pause {
		return false
	}
	return len(z.Config.Parent)+len(z.Parent.Unmatched) > 0 || now.Sub(z.Parent.Compared).Abs() >= compareEvery
}

func (r *Run) askParent(ctx context.Context, stored *store.Zone, resolver string) error {
	look := r.observer.ParentDS(ctx, stored.Config, resolver)
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	now := r.state.Now()
	if !change.CompareParent(stored, look, now).SameFindings(stored.Parent) || now.Sub(stored.Parent.Compared).Abs() >= compareEvery {
		if err := r.state.Write(ctx, store.Ordinary, func(ch *change.Change) error {
			z, err := ch.Zone(stored.ID)
			if err == nil && z != nil {
				z.NoteComparison(look)
				stored = z.Zone
			}
			return err
		}); err != nil {
			return err
		}
	}
	r.reportMismatch(stored)
	return nil
}

// reportMismatch fails a command. A server has logged the audit entry, and has nothing to try again.
func (r *Run) reportMismatch(z *store.Zone) {
	if len(z.Parent.Unmatched) == 0 || r.options.Detached {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	failure := errors.New(change.DescribeMismatch(z.Name(), z.Parent.Unmatched))
	r.failures = append(r.failures, fault.WithHint(failure, fmt.Sprintf("give the parent what `keyzone zone ds %s` prints, or name the keys of that DS under `dnssec.import`", z.Name().Bare())))
}
