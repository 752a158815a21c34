package cli

import (
	"io"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/state"
)

func (a *app) importCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "import ZONE",
		Short: "Print configuration that adopts identity records already published",
		Long: `Read a configured zone from its provider or its file, and print the domains:
section that declares the identity records and policies in it. It writes nothing,
and leaves out what keyzone already manages.

Each key is declared with public_key, so its holder keeps the private half. Once
applied, the records are keyzone's: it repairs them, and revoke works on them.`,
		Example: "  keyzone import example.com",
		Args:    console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			origin, err := parseName(args[0])
			if err != nil {
				return err
			}
			cfg, err := config.Load(a.configPath)
			if err != nil {
				return err
			}
			s, err := a.open(command.Context(), cfg, state.Preview)
			if err != nil {
				return err
			}
			defer s.Close()
			result, err := newPlanner(s, a.Logger()).Import(command.Context(), cfg, origin)
			if err != nil {
				return err
			}
			if a.JSON {
				return console.PrintJSON(a.Console, result)
			}
			for _, note := range result.Notes {
				a.Remark("note: %s", note)
			}
			if len(result.Adopted) == 0 {
				a.Remark("%s has no identity record to adopt", origin.Bare())
			}
			_, err = io.WriteString(a.Stdout, result.Config)
			return err
		},
	}
}
