// Package revoke is the kill switch, and its report. It commits before it writes to
// anyone, and calls a revocation confirmed only once it has read it back.
package revoke

import (
	"context"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// Revoker revokes the keys of one state. It is safe for concurrent use.
type Revoker struct {
	state     *state.State
	scheduler *schedule.Scheduler
	publisher *publish.Publisher
	observer  *observe.Observer
}

// New gives a revoker.
func New(s *state.State, scheduler *schedule.Scheduler, publisher *publish.Publisher, observer *observe.Observer) *Revoker {
	return &Revoker{state: s, scheduler: scheduler, publisher: publisher, observer: observer}
}

// Request says what to revoke, and how.
type Request struct {
	// Patterns name identities within Scope, as package match takes them.
	Patterns []string
	Scope    config.Scope
	// Unmanaged has the patterns name records that keyzone did not publish, in full.
	Unmanaged bool
	// Key, in place of patterns, names one key: a file that holds its private or public half, that half's text, or its fingerprint.
	Key string
	// ListKeys has the choice list every key, also where no name is a label.
	ListKeys bool

	Reason string
	// Rekey puts a fresh key in place of the revoked ones.
	Rekey bool
	// Wait is how long to wait for servers that still show a key.
	Wait time.Duration

	// Agree, if set, is shown what was chosen. Nothing is revoked if it fails.
	Agree func(*Choice) error
	// Committed, if set, is called with the number of identities revoked so far.
	Committed func(int)
}

// revocation is one use of the kill switch.
type revocation struct {
	*Revoker
	Request
	run    *schedule.Run
	result Result
	// touched holds the zones that have something to confirm.
	touched map[int64]bool
	// rekeyed lists the identities that have a new key, and aliases those just revoked that send verifiers elsewhere.
	rekeyed, aliases []zone.Name
	// revokedTwice lists the identities that DNS showed later keys of.
	revokedTwice []zone.Name
	// unsearched is true if a provider that may hold a copy of the key could not be read.
	unsearched bool
	// copyTTL is the longest of the revoked records that belong to no identity, and protocols holds theirs.
	copyTTL   uint32
	protocols map[records.Protocol]bool
}

// Revoke is the kill switch. Once a name is in the result it stays revoked,
// whatever else fails, and every later run goes on with what is unconfirmed.
// The caller reports the result, and then calls its Complete.
func (k *Revoker) Revoke(ctx context.Context, request Request) (*Result, error) {
	// Choose.
	choice, err := k.choose(ctx, request)
	if err == nil && request.Agree != nil {
		err = request.Agree(choice)
	}
	if err != nil {
		return nil, err
	}
	r := &revocation{Revoker: k, Request: request, touched: map[int64]bool{}, protocols: map[records.Protocol]bool{}}
	r.result.rest, r.run = r, k.scheduler.Begin(schedule.Options{Wait: request.Wait, Priority: store.Urgent})

	// Commit, ahead of every other writer. A state that went back in time must not reuse a serial.
	r.fail(k.observer.LookForRollback(ctx, choice.zones, false))
	turn, err := k.state.Store().Hurry(ctx)
	if err != nil {
		return nil, err
	}
	release := sync.OnceFunc(turn.Release)
	defer release()
	if err := r.commit(ctx, choice); err != nil {
		return nil, err
	}
	defer time.AfterFunc(promptConfirmation, release).Stop()

	// Publish and observe, each zone on its own, until all its servers agree or the wait is over.
	start, awaitFiles, awaitDirectories := k.state.Uptime(), r.startRemovingFiles(ctx), r.startConfirmingDirectories(ctx)
	for more := true; more; more = r.commitFurtherKeys(ctx, choice) {
		r.fail(r.untilConfirmed(ctx))
	}
	awaitDirectories()
	r.result.Took = k.state.Uptime() - start
	awaitFiles()

	// Report what is committed, even if the wait was interrupted.
	return r.report(context.WithoutCancel(ctx)), nil
}

// promptConfirmation is how long other writers stand back after the commit. A slow server is no reason to hold them up.
const promptConfirmation = 400 * time.Millisecond

// untilConfirmed publishes and observes each touched zone that still has a revocation pending, again and again.
func (r *revocation) untilConfirmed(ctx context.Context) error {
	// It never reports progress, since one look covers every revoked RRset.
	return r.run.Repeat(ctx, func(ctx context.Context) (bool, error) {
		_, err := r.run.ConfirmRevocations(ctx, func(z *store.Zone) bool { return r.touched[z.ID] })
		return false, err
	})
}

// fail notes trouble that does not undo what is committed.
func (r *revocation) fail(err error) {
	if err != nil {
		r.result.Failures = append(r.result.Failures, err)
	}
}
