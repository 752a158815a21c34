package schedule

import (
	"cmp"
	"context"
	"slices"

	"github.com/keyzone/keyzone/internal/wellknown"
)

// exportKeys brings the static hosts' folders into step with the state. A quick run has not compared that with DNS, so it adds nothing.
func (r *Run) exportKeys(ctx context.Context) error {
	exports, err := wellknown.Export(ctx, r.state, wellknown.Options{OnlyRemove: r.options.Quick, Priority: r.options.Priority})
	failures := []error{err}
	for _, export := range exports {
		failures = append(failures, cmp.Or(export.Stale, export.Incomplete))
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.failures = append(r.failures, slices.DeleteFunc(failures, func(err error) bool { return err == nil })...)
	return ctx.Err()
}
