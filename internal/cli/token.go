package cli

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
)

func (a *app) tokenCommand() *cobra.Command {
	return console.Group("token", "Make, list and revoke tokens for the HTTP API", a.tokenCreateCommand(), a.tokenListCommand(), a.tokenRevokeCommand())
}

func (a *app) tokenCreateCommand() *cobra.Command {
	var token store.Token
	var actions, patterns []string
	var lifetime console.DurationFlag
	command := &cobra.Command{
		Use:   "create NAME --allow ACTIONS --names PATTERN",
		Short: "Make a token, and print it",
		Long: `Make a token that allows some actions on some identities. It is printed once;
the state keeps only its hash. NAME is what the audit trail calls it.

A pattern is for full names. Its wildcards stay inside one label, except that a
first label of * stands for any labels; '*' alone is every identity.`,
		Example: `  keyzone token create prometheus --allow status --names '*'
  keyzone token create factory --allow enroll,revoke --names 'washer-*._saip.example.com'
  keyzone token create washer-4471 --single-use --names washer-4471._saip.example.com --expires 30d
  keyzone token create hooks-host --allow join --names hooks._uasi.example.com`,
		Args: console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			if token.Name = args[0]; len(actions) == 0 && (token.Device || token.SingleUse) {
				token.Actions = []store.Action{store.ActionEnroll}
			}
			for _, action := range actions {
				token.Actions = append(token.Actions, store.Action(strings.TrimSpace(action)))
			}
			for _, text := range patterns {
				pattern, err := config.ParsePattern(text)
				if err != nil {
					return fault.Input(err, "")
				}
				token.Names = append(token.Names, pattern)
			}
			return a.withState(command.Context(), func(s *state.State) error {
				if slices.Equal(token.Actions, []store.Action{store.ActionJoin}) && len(token.Names) == 1 && !match.IsGlob(token.Names[0]) {
					if command.Flags().Changed("expires") && lifetime == 0 {
						return fault.Inputf("a join token must expire")
					}
					if _, err := matchOne(command.Context(), s, token.Names[0]); err != nil { // it may be declared later
						a.Remark("warning: %v", err)
					}
				}
				bearer, err := fleet.CreateToken(command.Context(), s, token, time.Duration(lifetime))
				if err != nil {
					return err
				}
				if a.JSON {
					return console.PrintJSON(a.Console, map[string]string{"name": token.Name, "token": bearer})
				}
				a.Say("%s", bearer)
				return nil
			})
		},
	}
	set := command.Flags()
	set.StringSliceVar(&actions, "allow", nil, "the `ACTIONS` that it allows: status, enroll, rotate, revoke; or join alone")
	set.StringSliceVar(&patterns, "names", nil, "a `PATTERN` of the identities that it reaches; may repeat")
	set.BoolVar(&token.Device, "device", false, "make a device token: it only enrols, one agent at a time, with proof of the private key")
	set.BoolVar(&token.SingleUse, "single-use", false, "make a device token that its first enrolment spends")
	set.Var(&lifetime, "expires", "how long it lasts, such as 90d; 0 never expires (default: never; 24h for join)")
	return command
}

func (a *app) tokenListCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "list",
		Short: "List the tokens",
		Args:  console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			return a.withState(command.Context(), func(s *state.State) error {
				return s.Store().Read(command.Context(), func(tx *store.Tx) error {
					tokens, err := tx.Tokens()
					if err != nil {
						return err
					}
					return a.printTokens(tokens, s.Now())
				})
			})
		},
	}
}

func (a *app) printTokens(tokens []store.Token, now time.Time) error {
	rows, shown := [][]string{{"TOKEN", "ALLOWS", "NAMES", "STATE"}}, []store.Token{}
	for _, token := range tokens {
		allows := strings.Trim(fmt.Sprint(token.Actions), "[]")
		if token.SingleUse && !token.Device {
			allows += " (once)"
		} else if token.SingleUse {
			allows += " (device, once)"
		} else if token.Device {
			allows += " (device)"
		}
		token.Hash, token.SpentOn = nil, nil
		rows, shown = append(rows, []string{token.Name, allows, strings.Join(token.Names, " "), tokenState(token, now)}), append(shown, token)
	}
	if a.JSON {
		return console.PrintJSON(a.Console, map[string][]store.Token{"tokens": shown})
	}
	a.ShortTable(rows)
	return nil
}

func tokenState(token store.Token, now time.Time) string {
	switch {
	case !token.Revoked.IsZero():
		return "revoked"
	case !token.Spent.IsZero():
		return "spent"
	case token.Expires.IsZero():
		return "valid"
	case token.Expires.After(now):
		return "valid until " + console.Until(token.Expires, now)
	}
	return "expired"
}

func (a *app) tokenRevokeCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "revoke NAME",
		Short: "End a token, for good",
		Long:  "End a token, for good. Every server refuses it from its next request on.\nThe agents that it enrolled stay.",
		Args:  console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			name := args[0]
			if claimed := fleet.TokenName(name); claimed != "" { // the token itself, as found where it leaked
				name = claimed
			}
			return a.withState(command.Context(), func(s *state.State) error {
				if err := fleet.RevokeToken(command.Context(), s, name); err != nil {
					return err
				}
				if a.JSON {
					return console.PrintJSON(a.Console, map[string]string{"revoked": name})
				}
				a.Say("revoked the token %s", name)
				return nil
			})
		},
	}
}
