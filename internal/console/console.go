// Package console is what all commands share: the streams, the wording of results and
// errors, the kinds of flag, and the exit statuses. Whatever it prints is escaped, so
// that users' text stays text.
package console

import (
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/fault"
)

// Console holds a command's streams. Results go to Stdout, and everything else to Stderr.
type Console struct {
	Stdin          *os.File
	Stdout, Stderr io.Writer
	// JSON is true if results are wanted as JSON.
	JSON bool
}

// The exit statuses.
const (
	ExitFailed      = 1
	ExitUsage       = 2
	ExitOutstanding = 3
)

// Exit ends a command that has already said all there is to say.
type Exit int

func (e Exit) Error() string { return fmt.Sprintf("exit status %d", int(e)) }

// Group makes a command that only holds others.
func Group(name, short string, commands ...*cobra.Command) *cobra.Command {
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

// Takes checks the number of arguments, and names what is missing. most is -1 for no limit.
func Takes(least, most int) cobra.PositionalArgs {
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
