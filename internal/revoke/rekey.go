package revoke

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// rekey runs after the revocation is committed, so that its failure cannot undo that.
func (r *revocation) rekey(ctx context.Context, names []zone.Name) {
	for len(names) > 0 {
		var rekeyed []zone.Name
		var failures []error
		done := 0
		err := r.writeUrgently(ctx, func(ch *change.Change) error {
			for start := time.Now(); done < len(names) && time.Since(start) < batchTime; done++ {
				id, err := ch.KnownIdentity(names[done])
				switch {
				case err != nil:
					return err
				case id.Removed || id.Spec.Custody() == selectors.NoKey:
					err = fmt.Errorf("%s has no key to make anew", id.Name.Bare())
				case id.Spec.Remote:
					err = fmt.Errorf("the signer of %s makes its keys; run `keyzone reinstate`, and let a signer join with a new token", id.Name.Bare())
				default:
					if err = ch.Reinstate(id, r.Reason); err != nil && !errors.Is(err, change.ErrNeedsNewKey) {
						return err
					}
				}
				if err == nil && id.Stuck {
					err = fmt.Errorf("%s: %s", id.Name.Bare(), id.Failure.Cause)
				}
				if err != nil {
					failures = append(failures, fmt.Errorf("revoked, but not rekeyed: %w", err))
				} else {
					rekeyed = append(rekeyed, id.Name)
				}
			}
			return nil
		})
		if err != nil {
			r.result.Failures = append(r.result.Failures, fmt.Errorf("revoked, but not rekeyed: %w", err))
			return
		}
		r.rekeyed, r.result.Failures, names = append(r.rekeyed, rekeyed...), append(r.result.Failures, failures...), names[done:]
	}
}

// awaitsFirstDelivery reports whether an identity's only key was made after a revocation, and cannot have reached
// a signer: no run delivers a key before every server has shown it. Revoking that key would protect nobody.
func awaitsFirstDelivery(id *change.Identity) bool {
	key := id.Newest(selectors.Pending)
	if key == nil || id.InService() || !key.Custody.Delivered() || id.Newest(selectors.Revoked) == nil || id.Withheld != nil {
		return false
	}
	_, seen := id.Settles(key.Label)
	return !seen && id.Failure == nil && id.Delivered.Fingerprint != key.PublicKey().Fingerprint()
}

// sortRekeyed tells the identities whose signers have the new key from those that are still to get it.
func (r *revocation) sortRekeyed(ctx context.Context) error {
	r.result.Rekeyed, r.result.RekeyPending = nil, nil
	for batch := range slices.Chunk(r.rekeyed, batchSize) {
		if err := r.state.Read(ctx, func(ch *change.Change) error {
			ids, err := ch.Identities(batch...)
			for _, id := range ids {
				if id.Newest(selectors.Active) != nil {
					r.result.Rekeyed = append(r.result.Rekeyed, id.Name)
				} else {
					r.result.RekeyPending = append(r.result.RekeyPending, id.Name)
				}
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}
