// Package cli is the command line. It parses arguments, calls one job, and
// prints results to standard output and everything else to standard error.
package cli

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/proofcli"
)

// app holds the global flags and the streams.
type app struct {
	*console.Console
	configPath string
	state      string
	// started is true once the arguments have been accepted.
	started bool
}

// Main runs the command in os.Args, and gives the exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	tuneCollector(usualGrowth)
	a := &app{Console: &console.Console{Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr}}
	command, err := a.root().ExecuteContextC(ctx)
	if code, ok := errors.AsType[console.Exit](err); ok || err == nil {
		return int(code)
	}
	if !a.started {
		err = fault.Input(err, fmt.Sprintf("see `%s --help`", command.CommandPath()))
	}
	a.Complain(err)
	if fault.IsInput(err) {
		return console.ExitUsage
	}
	return console.ExitFailed
}

// Root gives the command tree, for making the manual page and completions.
func Root() *cobra.Command { return (&app{Console: &console.Console{}}).root() }

func (a *app) root() *cobra.Command {
	root := &cobra.Command{
		Use:   "keyzone",
		Short: "Keep the public keys of agents, services and devices in DNS",
		Long: `keyzone keeps the public keys of agents, services and devices in DNS. It makes
keys, publishes SAIP, UASI, ApertoID and DKIM records, signs zones, rotates keys
with no gap, and revokes a key with one command.

Exit status: 0 done; 1 failed, or findings; 2 bad usage or configuration;
3 work is outstanding.`,
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(command *cobra.Command, _ []string) error {
			err := errors.Join(command.ValidateRequiredFlags(), command.ValidateFlagGroups())
			if a.started = err == nil; err != nil || command.DisableFlagParsing {
				return err
			}
			return a.checkRepeats(command, os.Args[1:])
		},
	}
	flags := root.PersistentFlags()
	flags.StringVarP(&a.configPath, "config", "c", "keyzone.yaml", "the configuration `FILE`")
	flags.StringVar(&a.state, "state", "", "the state's `FOLDER` or postgres:// URL, in place of the configuration's")
	flags.BoolVar(&a.JSON, "json", false, "print results as JSON")
	root.AddCommand(
		a.initCommand(),
		a.planCommand(),
		a.applyCommand(),
		a.rotateCommand(),
		a.revokeCommand(),
		a.reinstateCommand(),
		a.enrollCommand(),
		a.importCommand(),
		a.statusCommand(),
		a.checkCommand(),
		a.logCommand(),
		a.reportsCommand(),
		a.registryCommand(),
		a.serveCommand(),
		a.tokenCommand(),
		a.lintCommand(),
		a.zoneCommand(),
		a.backupCommand(),
		a.restoreCommand(),
		a.recoverCommand(),
		a.masterKeyCommand(),
		a.versionCommand(),
	)
	root.AddCommand(proofcli.Commands(a.Console, a.activeKey)...)
	return root
}
