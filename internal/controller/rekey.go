package controller

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// rekey runs after the revocation is committed, so that its failure cannot undo that.
func (r *revocation) rekey(ctx context.Context, names []zone.Name) {
	for len(names) > 0 {
		var rekeyed []zone.Name
		var failures []error
		done := 0
		err := r.writeUrgently(ctx, func(ch *change) error {
			for start := time.Now(); done < len(names) && time.Since(start) < batchTime; done++ {
				id, err := ch.knownIdentity(names[done])
				switch {
				case err != nil:
					return err
				case id.Removed || id.Spec.Custody() == selectors.NoKey:
					err = fmt.Errorf("%s has no key to make anew", id.Name.Bare())
				default:
					if err = ch.reinstate(id, r.Reason); err != nil && !errors.Is(err, errNeedsNewKey) {
						return err
					}
				}
				if err == nil && id.stuck {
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
			r.failures = append(r.failures, fmt.Errorf("revoked, but not rekeyed: %w", err))
			return
		}
		r.result.Rekeyed, r.failures, names = append(r.result.Rekeyed, rekeyed...), append(r.failures, failures...), names[done:]
	}
}
