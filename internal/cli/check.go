package cli

import (
	"context"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/probe"
	"github.com/keyzone/keyzone/internal/state"
)

func (a *app) checkCommand() *cobra.Command {
	wait := console.DurationFlag(time.Minute)
	command := &cobra.Command{
		Use:   "check ZONE",
		Short: "Prove that a revocation could go out, with a probe record",
		Long: `Write a TXT record at _keyzone-check under each prefix that the zone's identities
have, such as _saip and _domainkey, and wait until every nameserver shows it. Then
remove it, wait again, and print how long each took. It uses the credentials that
revoke would, and touches no key. Exits with status 1 if any step fails.`,
		Example: "  keyzone check example.com",
		Args:    console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			origin, err := parseName(args[0])
			if err != nil {
				return err
			}
			var given *time.Duration
			if command.Flags().Changed("wait") {
				given = new(time.Duration(wait))
			}
			ctx := command.Context()
			return a.withState(ctx, func(s *state.State) error {
				shown := a.ShowProgress("checking")
				results, err := newProber(s, a.Logger()).Check(ctx, origin, given)
				if shown.Stop(); err != nil {
					return err
				}
				return a.reportCheck(ctx, results)
			})
		},
	}
	command.Flags().Var(&wait, "wait", "how long to wait for every nameserver, after the write and again after the removal; unless given, longer at a provider that needs it")
	return command
}

func (a *app) reportCheck(ctx context.Context, results []probe.Result) error {
	ok := ctx.Err() == nil && !slices.ContainsFunc(results, func(result probe.Result) bool { return !result.OK })
	if a.JSON {
		if err := console.PrintJSON(a.Console, struct {
			OK    bool           `json:"ok"`
			Hosts []probe.Result `json:"hosts"`
		}{ok, results}); err != nil {
			return err
		}
	}
	for i := 0; !a.JSON && i < len(results); i++ {
		a.printCheck(results[i])
	}
	if !ok {
		return console.Exit(console.ExitFailed)
	}
	return nil
}

func (a *app) printCheck(result probe.Result) {
	switch title := result.Zone.Bare() + " at " + result.Host; {
	case !result.OK:
		a.Say("%s: FAILED", title)
	case result.Servers == 0:
		a.Say("%s: ok, by reading %s back; no nameserver was asked", title, result.File)
	default:
		a.Say("%s: ok on %s", title, console.Count(result.Servers, "nameserver"))
	}
	took := func(what string, ms *int64) string {
		if ms == nil {
			return "not " + what
		}
		return what + " in " + console.Span(time.Duration(*ms)*time.Millisecond)
	}
	// Failures go first, so that a long list cannot hide them.
	probes := slices.Clone(result.Probes)
	slices.SortStableFunc(probes, func(x, y *probe.Probe) int { return min(len(y.Problems), 1) - min(len(x.Problems), 1) })
	var rows [][]string
	for _, p := range probes {
		if rows = append(rows, []string{"  " + p.Name.Bare(), took("shown", p.ShownMS)}); p.ShownMS != nil || p.Left {
			rows[len(rows)-1] = append(rows[len(rows)-1], took("removed", p.RemovedMS))
		}
	}
	a.ShortTable(rows)
	for _, p := range probes[:min(len(probes), console.Screenful)] {
		for _, problem := range p.Problems {
			a.Say("  %s: %s", p.Name.Bare(), problem)
		}
		if p.Left {
			a.Say("  %s may still be there; it is harmless, and the next check removes it", p.Name.Bare())
		}
	}
	for _, note := range result.Notes {
		a.Say("  note: %s", note)
	}
}
