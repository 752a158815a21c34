package serve

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/store"
)

const (
	// listEvery is how often each provider's zone is looked at for drift.
	listEvery = 3 * time.Minute
	// idleLimit bounds a sleep, in case the clock is stepped during it.
	idleLimit = 30 * time.Second
	// Work that is unconfirmed or has failed is tried again after a pause that doubles between these.
	firstRetry, lastRetry = 50 * time.Millisecond, 10 * time.Second
	// ownConfirmation leaves a command that has just written a moment to confirm its own change.
	ownConfirmation = 100 * time.Millisecond
)

// runSchedule does what is due for as long as this process holds the scheduler's
// lock. When the holder dies, another server takes over within a second.
func (d *Daemon) runSchedule(ctx context.Context) {
	for ctx.Err() == nil {
		if lock, err := d.state.Store().TryLock(ctx, store.SchedulerLock); err == nil && lock != nil {
			d.logger.Info("running the schedule")
			d.lead(ctx, lock)
			lock.Release()
		}
		_ = d.state.Clock.Sleep(ctx, time.Second)
	}
}

func (d *Daemon) lead(ctx context.Context, lock *store.Lock) {
	ctx, cancel := context.WithCancel(ctx)
	ran := make(chan struct{}, 1)
	var hooks sync.WaitGroup
	defer hooks.Wait()
	defer d.scheduler.Close()
	defer cancel()
	hooks.Go(func() { d.tellHook(ctx, ran) })
	hooks.Go(func() {
		defer cancel()
		d.keep(ctx, lock)
	})
	retry, lastTrouble := firstRetry, ""
	for ctx.Err() == nil {
		report, err := d.scheduler.RunDue(ctx, schedule.Options{ListEvery: listEvery, Detached: true})
		signal(ran)
		pause, failure := idleLimit, errors.Join(append(report.Failures, err)...)
		if failure != nil && failure.Error() != lastTrouble && ctx.Err() == nil {
			lastTrouble = failure.Error()
			d.logger.Error("some work failed, and is tried again", "error", failure)
		}
		if failure == nil && len(report.Unconfirmed) == 0 && !report.Delivering {
			retry, lastTrouble = firstRetry, ""
		} else {
			pause, retry = retry, min(2*retry, lastRetry)
		}
		if err != nil {
			_ = d.state.Clock.Sleep(ctx, pause)
			continue
		}
		// What has failed, or is still being delivered, stays due, so its time says nothing.
		var tried time.Time
		if failure != nil || report.Delivering {
			tried = report.Began
		}
		if d.await(ctx, pause, tried, failure == nil) {
			retry = firstRetry
		}
	}
}

// keep returns once the scheduler's lock is lost, since another server then takes it.
func (d *Daemon) keep(ctx context.Context, lock *store.Lock) {
	for d.state.Clock.Sleep(ctx, time.Second) == nil {
		if err := lock.Check(ctx); err != nil && ctx.Err() == nil {
			d.logger.Warn("lost the scheduler's lock", "error", err)
			return
		}
	}
}

// await sleeps until something comes due after tried, for limit at most. With onCommit, it reports whether a commit ended the sleep.
func (d *Daemon) await(ctx context.Context, limit time.Duration, tried time.Time, onCommit bool) (changed bool) {
	var commits <-chan struct{}
	if onCommit {
		commits = d.follower.changed
	}
	var next store.Moment
	if err := d.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		next, err = tx.NextDueAfter(tried)
		return err
	}); err == nil && next.Set {
		limit = min(limit, max(next.At.Sub(d.state.Now()), 10*time.Millisecond))
	}
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-ctx.Done():
	case <-timer.C:
	case <-commits:
		select {
		case <-timer.C:
		case <-time.After(ownConfirmation):
		}
		return true
	}
	return false
}

// tellHook runs beside the schedule, so that a slow hook delays nothing.
func (d *Daemon) tellHook(ctx context.Context, ran <-chan struct{}) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-ran:
		}
		if err := schedule.TellHook(ctx, d.state); err != nil && ctx.Err() == nil {
			d.logger.Warn("an event was not taken", "error", err)
			_ = d.state.Clock.Sleep(ctx, lastRetry)
		}
	}
}
