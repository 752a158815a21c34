// Package cli is the command line. It parses arguments, calls one job, and
// prints results to standard output and everything else to standard error.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime/debug"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/fault"
)

// The exit statuses.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitOutstanding = 3
)

// exit ends a command that has already said all there is to say.
type exit int

func (e exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// app holds the global flags and the streams.
type app struct {
	configPath string
	state      string
	json       bool

	stdin          *os.File
	stdout, stderr io.Writer
	// started is true once the arguments have been accepted.
	started bool
}

// Main runs the command in os.Args, and gives the exit status.
func Main() int {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once
	tuneCollector(130)           // a revocation then ends before the first collection
	a := &app{stdin: os.Stdin, stdout: os.Stdout, stderr: os.Stderr}
	command, err := a.root().ExecuteContextC(ctx)
	if code, ok := errors.AsType[exit](err); ok || err == nil {
		return int(code)
	}
	if !a.started {
		err = fault.Input(err, fmt.Sprintf("see `%s --help`", command.CommandPath()))
	}
	a.complain(err)
	if fault.IsInput(err) {
		return exitUsage
	}
	return exitFailed
}

// Root gives the command tree, for making the manual page and completions.
func Root() *cobra.Command { return (&app{}).root() }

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
			a.started = err == nil
			return err
		},
	}
	flags := root.PersistentFlags()
	flags.StringVarP(&a.configPath, "config", "c", "keyzone.yaml", "the configuration `FILE`")
	flags.StringVar(&a.state, "state", "", "the state's `FOLDER` or postgres:// URL, in place of the configuration's")
	flags.BoolVar(&a.json, "json", false, "print results as JSON")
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
		a.logCommand(),
		a.serveCommand(),
		a.tokenCommand(),
		a.lintCommand(),
		a.zoneCommand(),
		a.proofCommand(),
		a.gatewayCommand(),
		a.backupCommand(),
		a.restoreCommand(),
		a.recoverCommand(),
		a.versionCommand(),
	)
	return root
}

// group makes a command that only holds others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	var names []string
	for _, command := range commands {
		names = append(names, command.Name())
	}
	parent := &cobra.Command{Use: name, Short: short, RunE: func(_ *cobra.Command, args []string) error {
		if len(args) > 0 {
			return fault.Input(fmt.Errorf("unknown command %q for \"keyzone %s\"", args[0], name), "the commands are "+strings.Join(names, ", "))
		}
		return fault.Inputf("`keyzone %s` needs a command: %s", name, strings.Join(names, ", "))
	}}
	parent.AddCommand(commands...)
	return parent
}

// takes checks the number of arguments, and names what is missing. most is -1 for no limit.
func takes(least, most int) cobra.PositionalArgs {
	return func(command *cobra.Command, args []string) error {
		if most >= 0 && len(args) > most {
			return fmt.Errorf("unexpected argument %q; usage: %s", args[most], command.UseLine())
		}
		if len(args) < least {
			return fmt.Errorf("an argument is missing; usage: %s", command.UseLine())
		}
		return nil
	}
}

// tuneCollector sets how much the heap may grow between collections, unless the operator has.
func tuneCollector(percent int) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(percent)
	}
}
