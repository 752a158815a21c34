package cli

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/lint"
)

func (a *app) planCommand() *cobra.Command {
	var check bool
	var options plan.Options
	command := &cobra.Command{
		Use:   "plan",
		Short: "Show what apply would change",
		Long:  "Show what apply would change, drift at providers included. It changes nothing.",
		Args:  console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			declaration, err := a.declare()
			if err != nil {
				return err
			}
			s, err := a.open(command.Context(), declaration.Config, state.Preview)
			if err != nil {
				return err
			}
			defer s.Close()
			planned, err := newPlanner(s, a.Logger()).Preview(command.Context(), declaration, options)
			if err != nil {
				return err
			}
			a.warnOf(planned)
			if a.JSON {
				err = console.PrintJSON(a.Console, planned)
			} else if len(planned.Items) > 0 || len(planned.Unread)+len(planned.Refused) == 0 {
				a.printPlan(planned)
			}
			failures := planned.Unread
			for _, refusal := range planned.Refused {
				failures = append(failures, errors.New(refusal))
			}
			if a.ComplainOfAll(failures); err == nil && len(failures) > 0 {
				return console.Exit(console.ExitFailed)
			}
			if err == nil && check && len(planned.Items) > 0 {
				return console.Exit(console.ExitOutstanding)
			}
			return err
		},
	}
	command.Flags().BoolVar(&check, "check", false, "exit with status 3 if there is anything to change")
	command.Flags().BoolVar(&options.NoParentDS, "no-parent-ds", false, "plan as if apply were given this flag: stop signing at once where DNSSEC is turned off")
	command.Flags().BoolVar(&options.IgnoreParentDS, "ignore-parent-ds", false, "plan as if apply were given this flag: start a zone whose keys the parent's DS does not match")
	return command
}

func (a *app) applyCommand() *cobra.Command {
	var options plan.Options
	var run runFlags
	command := &cobra.Command{
		Use:   "apply",
		Short: "Store the configuration, then publish and do all that is due",
		Long: `Store the configuration, then publish it and do all that is due. A configuration
with an error changes nothing. A name that already holds someone else's record is
left out, with status 1. Exits with status 3 if a change is stored, but some
nameserver does not show it yet; any later run goes on with it.`,
		Args: console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			declaration, err := a.declare()
			if err == nil {
				err = plan.CheckSecrets(declaration.Config)
			}
			if err != nil {
				return err
			}
			s, err := a.open(ctx, declaration.Config, state.Create)
			if err != nil {
				return err
			}
			defer s.Close()
			done, shown := collectEntries(s), a.ShowProgress("storing the configuration")
			planned, err := newPlanner(s, a.Logger()).Apply(ctx, declaration, options)
			if shown.Stop(); err != nil {
				return err
			}
			a.warnOf(planned)
			if !a.JSON && len(planned.Items) > 0 {
				a.printPlan(planned)
			}
			run.plan = planned
			return a.runDue(ctx, s, run, done)
		},
	}
	flags := command.Flags()
	flags.BoolVar(&options.AllowDeletes, "allow-deletes", false, "go on even if over 30% of a zone's identities are removed")
	flags.BoolVar(&options.NoParentDS, "no-parent-ds", false, "stop signing at once where DNSSEC is turned off: the parent has never held a DS")
	flags.BoolVar(&options.IgnoreParentDS, "ignore-parent-ds", false, "start a zone even if the parent's DS matches none of its keys")
	flags.BoolVar(&options.TrustClock, "trust-clock", false, "take the clock as right, after it was wrongly set ahead")
	run.register(command)
	return command
}

var opSigns = map[declare.Op]string{declare.Add: "+", declare.Alter: "~", declare.Remove: "-", declare.Do: "!"}

func (a *app) printPlan(planned *plan.Plan) {
	if len(planned.Items) == 0 {
		a.Say("no changes")
		return
	}
	// Removals go first, so that a long plan cannot hide them.
	items := slices.Clone(planned.Items)
	if len(items) > console.Screenful {
		slices.SortStableFunc(items, func(x, y declare.Item) int { return rank(x) - rank(y) })
	}
	rows := make([][]string, len(items))
	for i, item := range items {
		name, _ := item.Name.MarshalText()
		rows[i] = []string{opSigns[item.Op] + " " + item.Kind, string(name), item.Detail}
	}
	a.ShortTable(rows)
}

func rank(item declare.Item) int {
	switch {
	case item.Op == declare.Remove:
		return 0
	case item.Kind == "record":
		return 2
	}
	return 1
}

// warnOf prints what is wrong with a plan, and does not stop it.
func (a *app) warnOf(planned *plan.Plan) {
	findings := slices.DeleteFunc(slices.Clone(planned.Findings), func(finding lint.Finding) bool { return finding.Severity == lint.Note })
	const shown = 10
	for _, finding := range findings[:min(len(findings), shown)] {
		a.Remark("%s", finding)
	}
	if len(findings) > shown {
		a.Remark("and %d more findings; `keyzone lint` lists all", len(findings)-shown)
	}
	for _, warning := range planned.Warnings[:min(len(planned.Warnings), shown)] {
		a.Remark("warning: %s", warning)
	}
	if len(planned.Warnings) > shown {
		a.Remark("and %d more warnings", len(planned.Warnings)-shown)
	}
}
