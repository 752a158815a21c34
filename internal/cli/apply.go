package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/controller"
	"github.com/keyzone/keyzone/lint"
)

func (a *app) planCommand() *cobra.Command {
	var check bool
	var options controller.ApplyOptions
	command := &cobra.Command{
		Use:   "plan",
		Short: "Show what apply would change",
		Long:  "Show what apply would change, drift at providers included. It writes nothing.",
		Args:  takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			declaration, err := a.declare()
			if err != nil {
				return err
			}
			c, err := a.open(command.Context(), declaration.Config, controller.Preview)
			if err != nil {
				return err
			}
			defer c.Close()
			plan, err := c.Plan(command.Context(), declaration, options)
			if err != nil {
				return err
			}
			a.warnOf(plan)
			if a.json {
				err = printJSON(a, plan)
			} else if len(plan.Items) > 0 || len(plan.Unread) == 0 {
				a.printPlan(plan)
			}
			if a.complainOfAll(plan.Unread); err == nil && len(plan.Unread) > 0 {
				return exit(exitFailed)
			}
			if err == nil && check && len(plan.Items) > 0 {
				return exit(exitOutstanding)
			}
			return err
		},
	}
	command.Flags().BoolVar(&check, "check", false, "exit with status 3 if there is anything to change")
	command.Flags().BoolVar(&options.NoParentDS, "no-parent-ds", false, "plan as if apply were given this flag: stop signing at once where DNSSEC is turned off")
	return command
}

func (a *app) applyCommand() *cobra.Command {
	var options controller.ApplyOptions
	var run runFlags
	command := &cobra.Command{
		Use:   "apply",
		Short: "Store the configuration, then publish and do all that is due",
		Long: `Store the configuration, then publish it and do all that is due. A configuration
with an error changes nothing. Exits with status 3 if a change is stored, but
some nameserver does not show it yet; any later run goes on with it.`,
		Args: takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			ctx := command.Context()
			declaration, err := a.declare()
			if err == nil {
				err = controller.CheckSecrets(declaration.Config)
			}
			if err != nil {
				return err
			}
			c, err := a.open(ctx, declaration.Config, controller.Create)
			if err != nil {
				return err
			}
			defer c.Close()
			done, shown := collectEntries(c), a.showProgress("storing the configuration")
			plan, err := c.Apply(ctx, declaration, options)
			if shown.stop(); err != nil {
				return err
			}
			a.warnOf(plan)
			if !a.json && len(plan.Items) > 0 {
				a.printPlan(plan)
			}
			run.plan = plan
			return a.runDue(ctx, c, run, done)
		},
	}
	flags := command.Flags()
	flags.BoolVar(&options.AllowDeletes, "allow-deletes", false, "go on even if over 30% of a zone's identities are removed")
	flags.BoolVar(&options.NoParentDS, "no-parent-ds", false, "stop signing at once where DNSSEC is turned off: the parent has never held a DS")
	flags.BoolVar(&options.TrustClock, "trust-clock", false, "take the clock as right, after it was wrongly set ahead")
	run.register(command)
	return command
}

var opSigns = map[controller.Op]string{controller.Add: "+", controller.Change: "~", controller.Remove: "-", controller.Do: "!"}

func (a *app) printPlan(plan *controller.Plan) {
	if len(plan.Items) == 0 {
		a.say("no changes")
		return
	}
	// Removals go first, so that a long plan cannot hide them.
	items := slices.Clone(plan.Items)
	if len(items) > screenful {
		slices.SortStableFunc(items, func(x, y controller.Item) int { return rank(x) - rank(y) })
	}
	rows := make([][]string, len(items))
	for i, item := range items {
		name, _ := item.Name.MarshalText()
		rows[i] = []string{opSigns[item.Op] + " " + item.Kind, string(name), item.Detail}
	}
	a.shortTable(rows)
}

func rank(item controller.Item) int {
	switch {
	case item.Op == controller.Remove:
		return 0
	case item.Kind == "record":
		return 2
	}
	return 1
}

// warnOf prints what is wrong with a plan, and does not stop it.
func (a *app) warnOf(plan *controller.Plan) {
	findings := slices.DeleteFunc(slices.Clone(plan.Findings), func(finding lint.Finding) bool { return finding.Severity == lint.Note })
	const shown = 10
	for _, finding := range findings[:min(len(findings), shown)] {
		a.remark("%s", finding)
	}
	if len(findings) > shown {
		a.remark("and %d more findings; `keyzone lint` lists all", len(findings)-shown)
	}
	for _, warning := range plan.Warnings[:min(len(plan.Warnings), shown)] {
		a.remark("warning: %s", warning)
	}
	if len(plan.Warnings) > shown {
		a.remark("and %d more warnings", len(plan.Warnings)-shown)
	}
}
