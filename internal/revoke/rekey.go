package revoke

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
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
		r.result.Rekeyed, r.result.Failures, names = append(r.result.Rekeyed, rekeyed...), append(r.result.Failures, failures...), names[done:]
	}
}

// Reinstate brings a revoked identity back with a new key. The next run publishes it.
// An identity whose holder keeps the private half needs the new public key, here or in its declaration.
func Reinstate(ctx context.Context, s *state.State, name zone.Name, key records.PublicKey, reason string) error {
	return s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		id, err := ch.KnownIdentity(name)
		if err != nil {
			return err
		}
		if !key.IsZero() {
			if id.Spec.Custody() != selectors.External {
				return fault.Inputf("keyzone makes the keys of %s, so it takes no public key", name.Bare())
			}
			if key.Algorithm != id.Spec.Algorithm {
				return fault.Inputf("%s takes an %s key, and this one is %s", name.Bare(), id.Spec.Algorithm, key.Algorithm)
			}
			id.Spec.PublicKey = key.Bytes
		}
		return ch.Reinstate(id, reason)
	})
}
