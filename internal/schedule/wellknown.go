package schedule

import (
	"cmp"
	"context"
	"slices"

	"github.com/keyzone/keyzone/internal/observe"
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

// publishDirectories leaves them to a later run than a quick one, whose server does not listen yet.
func (r *Run) publishDirectories(ctx context.Context) (progressed bool, err error) {
	if !r.options.Quick {
		r.published, err = r.directories.Publish(ctx)
	}
	return slices.ContainsFunc(r.published, func(outcome wellknown.Outcome) bool { return outcome.Progressed }), err
}

func (r *Run) reportDirectories(report *Report) {
	for _, outcome := range r.published {
		if outcome.Failure != nil {
			report.Failures = append(report.Failures, outcome.Failure)
		}
		if outcome.Lagging != "" {
			report.Unconfirmed = append(report.Unconfirmed, observe.Confirmation{Zone: outcome.Domain, Host: "its directory", Servers: 1, Lagging: []string{outcome.Lagging}})
		}
	}
}
