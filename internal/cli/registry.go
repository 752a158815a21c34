package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/state"
)

func (a *app) registryCommand() *cobra.Command {
	return console.Group("registry", "Show the revocation log's key", &cobra.Command{
		Use:   "key",
		Short: "Print the key that the revocation log is signed with",
		Long: `Print the public key that the revocation log is signed with, in one line.
Receivers give it to ` + "`keyzone gateway --registry-key`" + `. With --json, the log's size comes too.`,
		Args: console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			return a.withState(command.Context(), func(s *state.State) error {
				status, err := registry.ReadStatus(command.Context(), s)
				if err == nil {
					status.Key, err = registry.PublicKey(command.Context(), s)
				}
				switch {
				case errors.Is(err, registry.ErrOff):
					return fault.Input(err, "add `registry: {name: re.example.com}` to the configuration, and apply it")
				case err != nil:
					return err
				case a.JSON:
					return console.PrintJSON(a.Console, status)
				}
				a.Say("%s", status.Key)
				return nil
			})
		},
	})
}
