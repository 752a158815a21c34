package cli

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) reportsCommand() *cobra.Command {
	last := console.DurationFlag(registry.Kept)
	command := &cobra.Command{
		Use:   "reports [DOMAIN]",
		Short: "Show what receivers have reported",
		Long: `Show what receivers have reported: who verifies a domain's UASI messages, what fails
and why, whether a revoked key is still in use, whether it is safe to go to enforce,
and which SAIP agents have broken their letters of intent.

Anyone can send a UASI report, under any name.`,
		Args: console.Takes(0, 1),
		RunE: func(command *cobra.Command, args []string) (err error) {
			var domain zone.Name
			if len(args) > 0 {
				if domain, err = parseName(args[0]); err != nil {
					return err
				}
			}
			if last <= 0 || time.Duration(last) > registry.Kept {
				return fault.Inputf("--last must be above 0, and at most the %s that reports are kept for", console.Span(registry.Kept))
			}
			return a.withState(command.Context(), func(s *state.State) error {
				summaries, err := registry.Summarise(command.Context(), s, domain, time.Duration(last))
				if err != nil {
					return err
				} else if a.JSON {
					return console.PrintJSON(a.Console, map[string][]registry.Summary{"domains": summaries})
				}
				a.printSummaries(summaries, time.Duration(last))
				return nil
			})
		},
	}
	command.Flags().Var(&last, "last", "take the reports that have come within this time")
	command.AddCommand(a.importReportsCommand())
	return command
}

func (a *app) printSummaries(summaries []registry.Summary, last time.Duration) {
	const inFull = 3
	switch {
	case len(summaries) == 0:
		a.Say("no report has come in the last %s", console.Span(last))
		a.Remark("hint: receivers send UASI reports to the `rua` of a domain's policy; `keyzone reports import` reads them from files and mails")
	case len(summaries) > inFull:
		rows := [][]string{{"DOMAIN", "VERIFIERS", "MESSAGES", "PASSED", "REVOKED KEYS IN USE", "SAFE TO ENFORCE", "VIOLATIONS"}}
		for _, s := range summaries {
			total := s.Results.Total()
			rows = append(rows, []string{s.Domain.Bare(), fmt.Sprint(len(s.Verifiers)), fmt.Sprint(total), registry.Share(s.Results.Pass, total), fmt.Sprint(len(s.Revoked)), s.Enforce.Answer, fmt.Sprint(len(s.Violations))})
		}
		a.ShortTable(rows)
		a.Remark("`keyzone reports DOMAIN` shows one in full")
	default:
		for i, s := range summaries {
			if i > 0 {
				a.Say("")
			}
			a.printSummary(s, last)
		}
	}
}

func (a *app) printSummary(s registry.Summary, last time.Duration) {
	if total := s.Results.Total(); s.Reports == 0 {
		a.Say("%s: no UASI report in the last %s", s.Domain.Bare(), console.Span(last))
	} else {
		a.Say("%s: %s in the last %s, on %d messages, of which %s passed", s.Domain.Bare(), console.Count(s.Reports, "UASI report"), console.Span(last), total, registry.Share(s.Results.Pass, total))
		a.printAggregates(s)
	}
	var rows [][]string
	for _, v := range s.Violations {
		rows = append(rows, []string{v.Record, v.Violation, fmt.Sprint(v.Reports), minute(v.Last), v.Reporter, v.Declared, v.Attempted})
	}
	if len(rows) > 0 {
		a.printSection("SAIP violations", "", []string{"AGENT", "VIOLATION", "REPORTS", "LAST (UTC)", "REPORTER", "DECLARED", "ATTEMPTED"}, rows)
	}
}

func (a *app) printAggregates(s registry.Summary) {
	var verifiers, failures, revoked [][]string
	for _, v := range s.Verifiers {
		total := v.Results.Total()
		verifiers = append(verifiers, []string{v.Org, fmt.Sprint(v.Reports), fmt.Sprint(total), registry.Share(v.Results.Pass, total), minute(v.Last), v.Contact})
	}
	for _, f := range s.Failures {
		failures = append(failures, []string{fmt.Sprint(f.Messages), f.Binding, cmp.Or(f.Selector, "-"), cmp.Or(f.Key, "-"), f.Cause, f.Meaning, strings.Join(f.Sources, " ")})
	}
	for _, r := range s.Revoked {
		revoked = append(revoked, []string{r.Record, minute(r.Revoked), r.Verdict(), strings.Join(r.Verifiers, ", "), strings.Join(r.Sources, " ")})
	}
	a.printSection("Who verifies", "", []string{"ORGANISATION", "REPORTS", "MESSAGES", "PASSED", "UNTIL (UTC)", "CONTACT"}, verifiers)
	a.printSection("What fails", "nothing", []string{"MESSAGES", "BINDING", "SELECTOR", "KEY", "CAUSE", "MEANING", "FROM"}, failures)
	a.printSection("Revoked keys in use", "none is reported", []string{"RECORD", "REVOKED (UTC)", "SINCE THEN", "SEEN BY", "FROM"}, revoked)
	a.Say("")
	a.Say("Safe to enforce: %s (the policy is now %s)", s.Enforce.Answer, cmp.Or(s.Enforce.Policy, "not in the state"))
	for _, reason := range s.Enforce.Reasons {
		a.Say("  %s", reason)
	}
}

// printSection indents its rows, so that a stranger's text never begins a line.
func (a *app) printSection(title, ifEmpty string, heading []string, rows [][]string) {
	if a.Say(""); len(rows) == 0 {
		a.Say("%s: %s", title, ifEmpty)
		return
	}
	a.Say("%s:", title)
	rows = append([][]string{heading}, rows...)
	for _, row := range rows {
		row[0] = "  " + row[0]
	}
	a.ShortTable(rows)
}

func minute(at time.Time) string { return at.UTC().Format("2006-01-02 15:04") }
