package rotation

import (
	"time"

	"github.com/keyzone/keyzone/selectors"
)

// NextRemote gives the next step that only a signer with remote custody can take. Nothing
// that could cut its key off happens without it, so one that is offline loses nothing.
func NextRemote(id *selectors.Identity, now time.Time) (step Step) {
	key, active := id.Newest(selectors.Pending), id.Newest(selectors.Active)
	switch {
	case !id.Spec.Remote || id.Revocation != nil || id.Removed:
	case key != nil && key.Custody != selectors.Remote:
	case key != nil && key.InPlace && !key.Swapped:
		if at, seen := id.Settles(key.Label); seen {
			return afterFailure(id, Step{AwaitSwap, key, at})
		}
	case key != nil:
		if at, ok := usable(id, key); ok || key.Released {
			return Step{AwaitSwitch, key, at}
		}
	case active == nil || active.Custody != selectors.Remote:
		return Step{Action: AwaitJoin}
	default:
		if step = newKeyStep(id, now); step.Action != "" {
			step.Action = AwaitKey
		}
	}
	return step
}

// offeredStep gives what becomes of a remote signer's pending key without that signer.
func offeredStep(id *selectors.Identity, key *selectors.Key) Step {
	switch parent := id.Find(key.Parent); {
	// Whoever stole the key that vouched for it may have made it.
	case parent != nil && parent.State == selectors.Revoked:
		return Step{Action: Retire, Key: key}
	case key.Fits(id.Spec):
	case !key.Released && !key.Swapped:
		return Step{Action: Retire, Key: key}
	// The signer may have switched, and can no longer say so.
	case !id.Spec.Remote:
		return Step{Action: Activate, Key: key}
	}
	return Step{}
}
