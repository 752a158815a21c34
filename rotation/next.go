// Package rotation decides what an identity needs next, and when. Every decision
// is a pure function of the identity's state and a time that the caller gives,
// so cron, a long-running server and a simulation all reach the same one.
package rotation

import (
	"fmt"
	"time"

	"github.com/keyzone/keyzone/selectors"
)

// Action is one kind of step in an identity's life.
type Action string

// The actions. Deliver, Withdraw and Tell reach outside the state, to the signer.
const (
	MakeKey  Action = "make a new key"
	Swap     Action = "put the new key in place of the old"
	Activate Action = "activate the new key"
	Retire   Action = "retire the key"
	Renew    Action = "renew the expiry"
	Unmark   Action = "remove the revocation marker"
	Forget   Action = "forget the identity"
	Deliver  Action = "deliver the key"
	Withdraw Action = "remove the delivered key"
	Tell     Action = "tell the signer that its key is gone"
)

// The actions that wait for a signer with remote custody.
const (
	AwaitJoin   Action = "wait for a signer to join"
	AwaitKey    Action = "wait for the signer to make a new key"
	AwaitSwap   Action = "wait for the signer to begin the change in place"
	AwaitSwitch Action = "wait for the signer to switch to the new key"
)

// Step is an action, the key that it concerns if any, and when it is due.
// The zero time means at once.
type Step struct {
	Action Action
	Key    *selectors.Key
	At     time.Time
}

// Due reports whether there is a step, and its time has come.
func (s Step) Due(now time.Time) bool { return s.Action != "" && !s.At.After(now) }

func (s *Step) consider(other Step) {
	if other.Action != "" && (s.Action == "" || other.At.Before(s.At)) {
		*s = other
	}
}

// Next gives the identity's earliest step that changes only the state and DNS.
// It has no Action if there is none, or none until a change is seen or a key delivered.
func Next(id *selectors.Identity, now time.Time) Step {
	var next Step
	for i := range id.Keys {
		key := &id.Keys[i]
		switch {
		// The last key in service stays until its successor is active, however long that takes.
		case key.State == selectors.Draining && (id.Removed || id.Newest(selectors.Active) != nil):
			next.consider(Step{Retire, key, key.DrainEnd()})
		case key.Marked && id.Removed:
			next.consider(Step{Unmark, key, key.Ended.Add(selectors.CoolingOff)})
		}
		if at, ok := renewal(id, key, now); ok {
			next.consider(Step{Renew, key, at})
		}
	}
	switch {
	case id.Revocation != nil:
	case id.Removed:
		next.consider(forgetting(id))
	case id.Newest(selectors.Pending) != nil:
		next.consider(afterFailure(id, pendingStep(id)))
	case !id.Spec.Remote:
		next.consider(afterFailure(id, newKeyStep(id, now)))
	}
	return next
}

func afterFailure(id *selectors.Identity, step Step) Step {
	if id.Failure != nil && step.At.Before(id.Failure.RetryAt) {
		step.At = id.Failure.RetryAt
	}
	return step
}

// usable gives the time from which a signer may have a pending key: when no
// cache can hide it. With no key in service there is nothing to protect by waiting.
func usable(id *selectors.Identity, key *selectors.Key) (time.Time, bool) {
	if key.InPlace && !key.Swapped {
		return time.Time{}, false
	}
	at, seen := id.Settles(key.Label)
	if !id.InService() {
		at = time.Time{}
	}
	return at, seen
}

func pendingStep(id *selectors.Identity) Step {
	key := id.Newest(selectors.Pending)
	if key.Custody == selectors.Remote {
		return offeredStep(id, key)
	}
	// Once a key could have been delivered, a signer may hold it, so it goes
	// through service like any other. After a failed delivery none does.
	_, published := usable(id, key)
	if !key.Fits(id.Spec) && (!published && !key.Swapped || id.Failure != nil) {
		return Step{Action: Retire, Key: key}
	}
	if at, seen := id.Settles(key.Label); key.InPlace && !key.Swapped && seen {
		return Step{Swap, key, at}
	}
	if at, ok := usable(id, key); ok && !key.Custody.Delivered() {
		return Step{Activate, key, at}
	}
	return Step{}
}

func newKeyStep(id *selectors.Identity, now time.Time) Step {
	step := Step{Action: MakeKey}
	if active := id.Newest(selectors.Active); active != nil && active.Fits(id.Spec) && !id.RotateNow {
		var scheduled bool
		if step.At, scheduled = Scheduled(id); !scheduled {
			return Step{}
		}
	}
	_, free, ok := id.NextLabel(now)
	if !ok {
		return Step{}
	}
	if free.After(step.At) {
		step.At = free
	}
	return step
}

// Scheduled gives the time at which the schedule replaces the active key.
func Scheduled(id *selectors.Identity) (time.Time, bool) {
	active := id.Newest(selectors.Active)
	if active == nil || id.Spec.Rotate == "" {
		return time.Time{}, false
	}
	schedule, err := ParseSchedule(id.Spec.Rotate)
	if err != nil {
		return time.Time{}, false // Check has refused it before it could be stored
	}
	return schedule.After(active.Activated), true
}

// forgetting keeps a removed identity until its labels have cooled off.
func forgetting(id *selectors.Identity) Step {
	if id.Published() || id.Unseen() || id.Delivered.Fingerprint != "" || id.Untold != nil {
		return Step{}
	}
	step := Step{Action: Forget}
	for _, key := range id.Keys {
		if at := key.Ended.Add(selectors.CoolingOff); at.After(step.At) {
			step.At = at
		}
	}
	return step
}

// Check refuses a schedule that does not parse, or that comes round to a ring's
// label before that has drained and cooled off.
func Check(spec selectors.Spec) error {
	if spec.Rotate == "" {
		return nil
	}
	schedule, err := ParseSchedule(spec.Rotate)
	if err != nil || len(spec.Ring) == 0 {
		return err
	}
	need := time.Duration(spec.TTL)*time.Second + spec.Drain + selectors.CoolingOff
	if have := schedule.shortestSpan(len(spec.Ring) - 1); have < need {
		return fmt.Errorf("a ring of %d labels is too short for this schedule: a label is needed again %.1f days after its key is replaced, but takes %.1f days to drain and cool off",
			len(spec.Ring), have.Hours()/24, need.Hours()/24)
	}
	return nil
}
