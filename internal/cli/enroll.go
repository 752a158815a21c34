package cli

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

// largeFleet is the number of rows above which memory matters more than the time that frequent collections take.
const largeFleet = 300_000

func (a *app) enrollCommand() *cobra.Command {
	var from string
	var replace bool
	var run runFlags
	command := &cobra.Command{
		Use:   "enroll DOMAIN --from FILE",
		Short: "Add SAIP agents in bulk, from CSV",
		Long: `Add SAIP agents that keep their own private keys. The file is CSV with the columns
name and public_key, and optionally mac, asn and ip.

Every row is checked before any is stored. A repeat changes nothing, and goes on
where an interrupted run stopped. Enrolled agents live in the state, and apply
leaves them alone.`,
		Args: console.Takes(1, 1),
		RunE: a.onZone(func(ctx context.Context, s *state.State, domain zone.Name, _ []string) (err error) {
			if run.enrolment, err = a.enroll(ctx, s, domain, from, replace); err != nil {
				return a.listBadRows(from, err)
			}
			if result := run.enrolment; !a.JSON {
				a.Say("enrolled %s under _saip.%s; %d changed, %d unchanged", console.Count(result.Added, "agent"), domain.Bare(), result.Changed, result.Unchanged)
			}
			return a.runDue(ctx, s, run, collectEntries(s))
		}),
	}
	command.Flags().StringVar(&from, "from", "", "the CSV `FILE`; - is standard input")
	command.Flags().BoolVar(&replace, "replace", false, "let a known name take another key; the old one drains")
	_ = command.MarkFlagRequired("from")
	run.register(command)
	return command
}

func (a *app) enroll(ctx context.Context, s *state.State, domain zone.Name, from string, replace bool) (*fleet.Enrolment, error) {
	file, err := a.Input(from)
	if err != nil {
		return nil, fault.Input(err, "")
	}
	defer file.Close()
	shown := a.ShowProgress("reading")
	defer shown.Stop()
	read, err := roster.ReadCSV(file, domain, func(rows int) { shown.Set("checked %d rows", rows) })
	if err != nil {
		return nil, fault.Input(fmt.Errorf("%s: %w", from, err), "")
	}
	if len(read.Ignored) > 0 {
		a.Remark("warning: these columns are ignored: %s", strings.Join(read.Ignored, ", "))
	}
	if len(read.Devices) > largeFleet {
		tuneCollector(100)
	}
	result, err := fleet.Enroll(ctx, s, domain, read.Devices, fleet.EnrollOptions{
		Replace: replace, Source: "from " + filepath.Base(from), Problems: read.Problems,
		Stored: func(done, all int) { shown.Set("signed and stored %d of %d", done, all) },
	})
	if stored := result.Added + result.Changed; err != nil && stored > 0 && fault.Hint(err) == "" {
		err = fault.WithHint(err, fmt.Sprintf("%d are stored; the same command goes on with the rest", stored))
	}
	return &result, err
}

func (a *app) listBadRows(file string, err error) error {
	problems, ok := errors.AsType[roster.Problems](err)
	if !ok {
		return err
	}
	const listed = 200
	if a.JSON {
		if err := console.PrintJSON(a.Console, map[string]roster.Problems{"problems": problems}); err != nil {
			return err
		}
	}
	for _, problem := range problems[:min(len(problems), listed)] {
		a.Remark("%s:%d: %s", file, problem.Line, problem.Message(roster.FileTerms))
	}
	if len(problems) > listed {
		a.Remark("and %d more; --json lists all", len(problems)-listed)
	}
	summary := fmt.Errorf("%s has %s", file, console.Count(len(problems), "bad row"))
	if fault.IsInput(err) {
		return fault.Input(summary, fault.Hint(err))
	}
	return fault.WithHint(summary, fault.Hint(err))
}
