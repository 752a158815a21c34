package cli

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/keyzone/keyzone/internal/backup"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

// runFlags is shared by the commands that end by doing all that is due.
type runFlags struct {
	wait  console.DurationFlag
	flags *pflag.FlagSet
	// routine marks the run from cron, which must stay short.
	routine bool
	// plan is what apply has just stored.
	plan *plan.Plan
	// enrolment is what enroll has just stored.
	enrolment *fleet.Enrolment
	// restoration is what restore has just stored.
	restoration *backup.Restoration
	recovery    *backup.Recovery
}

func (f *runFlags) register(command *cobra.Command) {
	f.wait, f.flags = console.DurationFlag(10*time.Second), command.Flags()
	f.flags.Var(&f.wait, "wait", "how long to wait for nameservers to show a change; unless given, longer at a provider that needs it")
}

func (f *runFlags) options() schedule.Options {
	applied := f.plan != nil
	return schedule.Options{
		Wait: time.Duration(f.wait), FitWait: !f.routine && f.flags != nil && !f.flags.Changed("wait"), Patient: !f.routine, FinishSwaps: true,
		AskParents: applied, LookedBack: applied, ListAll: applied || f.restoration != nil || f.recovery != nil,
	}
}

// entries collects what a command has done, as the audit trail has it.
type entries struct {
	mu  sync.Mutex
	all []store.Entry
}

func collectEntries(s *state.State) *entries {
	done := &entries{all: []store.Entry{}}
	s.OnEntries = func(committed []store.Entry) {
		done.mu.Lock()
		defer done.mu.Unlock()
		done.all = append(done.all, committed...)
	}
	return done
}

type runResult struct {
	*plan.Plan
	*fleet.Enrolment
	*backup.Restoration
	Recovery    *backup.Recovery       `json:"recovery,omitempty"`
	Done        []store.Entry          `json:"done"`
	Unconfirmed []observe.Confirmation `json:"unconfirmed"`
	Failures    []string               `json:"failures"`
	PutOff      []string               `json:"put_off,omitempty"`
}

// runDue does all that is due, and reports it. It prints nothing if there was nothing to do, for cron's sake.
func (a *app) runDue(ctx context.Context, s *state.State, flags runFlags, done *entries) error {
	shown := a.ShowProgress("signing, publishing and confirming")
	report, err := newScheduler(s, a.Logger()).RunDue(ctx, flags.options())
	shown.Stop()
	if err != nil {
		report.Failures = append(report.Failures, err)
	}
	for i := 0; flags.plan != nil && i < len(flags.plan.Refused); i++ {
		report.Failures = append(report.Failures, errors.New(flags.plan.Refused[i]))
	}
	if a.JSON {
		result := runResult{flags.plan, flags.enrolment, flags.restoration, flags.recovery, done.all, append([]observe.Confirmation{}, report.Unconfirmed...), errorTexts(report.Failures), report.PutOff}
		if err := console.PrintJSON(a.Console, result); err != nil {
			return err
		}
	} else {
		a.printDone(done.all, flags.plan)
	}
	// Not on a run that has nothing else to say, for cron's sake.
	for i := 0; len(done.all) > 0 && i < min(len(report.Notes), console.Screenful); i++ {
		a.Remark("note: %s", report.Notes[i])
	}
	for _, zone := range report.Unconfirmed {
		a.Remark("%s: a change is stored, but not yet confirmed; every later run keeps trying", zone.Zone.Bare())
		for _, server := range zone.Lagging {
			a.Remark("  %s", server)
		}
	}
	if len(report.PutOff) > 0 {
		a.Remark("%s", report.PutOff[0])
	}
	if more := len(report.PutOff) - 1; more > 0 {
		a.Remark("and so are %d more; a later run goes on with them", more)
	}
	a.ComplainOfAll(report.Failures)
	a.tellHook(ctx, s)
	switch {
	case len(report.Failures) > 0:
		return console.Exit(console.ExitFailed)
	case len(report.Unconfirmed)+len(report.PutOff) > 0:
		return console.Exit(console.ExitOutstanding)
	}
	return nil
}

// plannedActions holds the actions that a plan has shown already. A failure is printed as an error.
var plannedActions = []string{"declared", "removed", "added zone", "changed zone", "removed zone", "changed records"}

func (a *app) printDone(done []store.Entry, planned *plan.Plan) {
	var rows [][]string
	for _, entry := range done {
		if entry.Action != "failed" && !slices.Contains(plannedActions, entry.Action) && (planned == nil || entry.Action != "made" || !activatedIn(done, entry)) {
			subject, _ := entry.Subject.MarshalText()
			rows = append(rows, []string{entry.Action, string(subject), entry.Detail})
		}
	}
	// A run from cron is mailed, so it stays short off a terminal too.
	if a.Table(rows[:min(len(rows), console.Screenful)]); len(rows) > console.Screenful {
		a.Say("and %d more; `keyzone log` lists all", len(rows)-console.Screenful)
	}
	if planned != nil && len(planned.Items)+len(planned.Refused)+len(rows) == 0 {
		a.Say("no changes")
	}
}

// activatedIn reports whether a key that was made also became active, which says it all.
func activatedIn(done []store.Entry, made store.Entry) bool {
	return len(done) > 100*console.Screenful || slices.ContainsFunc(done, func(entry store.Entry) bool {
		return entry.Action == "activated" && entry.Subject == made.Subject && entry.Detail == made.Detail
	})
}

// tellHook comes last, so that a slow or broken hook stands in the way of nothing.
func (a *app) tellHook(ctx context.Context, s *state.State) {
	if err := schedule.TellHook(ctx, s); err != nil && ctx.Err() == nil {
		a.Remark("warning: %v", err)
	}
}

func errorTexts(errs []error) []string {
	texts := make([]string, len(errs))
	for i, err := range errs {
		texts[i] = err.Error()
	}
	return texts
}
