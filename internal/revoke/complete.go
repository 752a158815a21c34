package revoke

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"
)

// gather brings the result up to date with the deliveries.
func (r *revocation) gather(ctx context.Context) {
	r.fail(r.sortRekeyed(ctx))
	for _, failure := range r.run.Failures() {
		if !slices.ContainsFunc(r.result.Failures, func(known error) bool { return known.Error() == failure.Error() }) {
			r.fail(failure)
		}
	}
}

// AwaitDeliveries gives the commands that deliver new keys a moment, for a caller that can report only once.
func (result *Result) AwaitDeliveries(ctx context.Context) {
	const moment = time.Second
	limited, cancel := context.WithTimeout(ctx, moment)
	defer cancel()
	_ = result.rest.run.AwaitCommands(limited) // what is not delivered is listed as pending
	result.rest.gather(context.WithoutCancel(ctx))
}

// Complete does what the report did not have to wait for, and updates the result. It reports whether it revoked more keys:
// a provider's counter may show that the state went back in time, and the identities then have later ones.
func (result *Result) Complete(ctx context.Context) (revokedMore bool) {
	r := result.rest
	var beside sync.WaitGroup
	var counted, noted error
	beside.Go(func() { counted = r.run.WriteCounters(ctx, slices.Collect(maps.Keys(r.touched))) })
	beside.Go(func() { noted = r.noteTargets(ctx) })
	beside.Wait()
	r.fail(errors.Join(counted, noted))
	if revokedMore = r.Key == "" && !r.Unmanaged && r.commitLaterKeys(ctx); revokedMore {
		r.fail(r.untilConfirmed(ctx))
		r.report(context.WithoutCancel(ctx))
	}
	r.fail(r.run.AwaitCommands(ctx))
	ctx = context.WithoutCancel(ctx)
	r.fail(r.run.DestroyEndedKeys(ctx))
	r.gather(ctx)
	return revokedMore
}
