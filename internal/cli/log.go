package cli

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) logCommand() *cobra.Command {
	var last int
	command := &cobra.Command{
		Use:   "log [NAME]",
		Short: "Show the audit trail",
		Long:  "Show who did what, when and why, the oldest first. NAME picks one identity or zone.",
		Args:  console.Takes(0, 1),
		RunE: func(command *cobra.Command, args []string) error {
			if !command.Flags().Changed("last") && !a.JSON && console.IsTerminal(a.Stdout) {
				last = console.Screenful
			}
			return a.withState(command.Context(), func(s *state.State) error {
				entries, err := readLog(command.Context(), s, args, last)
				if err != nil {
					return err
				}
				if a.JSON {
					return console.PrintJSON(a.Console, map[string][]store.Entry{"entries": entries})
				}
				if len(entries) == last && last > 0 {
					a.Remark("the last %d entries; --last 0 shows all", last)
				}
				a.printLog(entries)
				return nil
			})
		},
	}
	command.Flags().IntVarP(&last, "last", "n", 0, "show only the last `N` entries; 0 shows all (default: a screenful on a terminal)")
	return command
}

func readLog(ctx context.Context, s *state.State, args []string, last int) ([]store.Entry, error) {
	const pageSize = 5000
	var subject zone.Name
	var unknown error
	if len(args) > 0 {
		subject, unknown = matchOne(ctx, s, args[0])
		if _, missing := errors.AsType[*match.NotFound](unknown); missing { // it may be a zone, or an identity that is long gone
			subject, _ = parseName(args[0])
		}
		if subject == "" {
			return nil, unknown
		}
	}
	entries := []store.Entry{}
	for before := int64(0); last <= 0 || len(entries) < last; before = entries[len(entries)-1].ID {
		page, err := status.Log(ctx, s, subject, before, pageSize)
		if entries = append(entries, page...); err != nil {
			return nil, err
		}
		if len(page) < pageSize {
			break
		}
	}
	if len(entries) == 0 {
		return entries, unknown
	}
	if last > 0 {
		entries = entries[:min(len(entries), last)]
	}
	slices.Reverse(entries)
	return entries, nil
}

func (a *app) printLog(entries []store.Entry) {
	rows := make([][]string, len(entries))
	for i, entry := range entries {
		subject, _ := entry.Subject.MarshalText()
		detail := entry.Detail
		if entry.Reason != "" && detail != "" {
			detail += "; "
		}
		if entry.Reason != "" {
			detail += "reason: " + entry.Reason
		}
		rows[i] = []string{entry.At.Format(time.RFC3339), entry.Actor, entry.Action, string(subject), detail}
	}
	a.Table(rows)
}
