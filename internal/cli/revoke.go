package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

type revokeFlags struct {
	from, key, reason  string
	rekey, dryRun, yes bool
	unmanaged          bool
	wait               console.DurationFlag
}

func (a *app) revokeCommand() *cobra.Command {
	flags := revokeFlags{wait: console.DurationFlag(time.Minute)}
	command := &cobra.Command{
		Use:   "revoke NAME...",
		Short: "Take keys out of service: the kill switch",
		Long: `Revoke every published key of the named identities, for good. A name is a full
name, a bare name where that is unique, or a glob pattern. With --key, only that
one key is revoked, wherever it is used.

The revocation is committed first, then published, then read back from every
authoritative nameserver, and through any alias or delegation at the name. If a
verifier can still get a key after --wait, the exit status is 3, and every later
run keeps trying. It needs only the state, so it works with --state alone, and
when the configuration no longer validates.`,
		Example: `  keyzone revoke crawler-01 --reason "key found in a public log"
  keyzone revoke webhooks --rekey
  keyzone revoke --key leaked.pem
  keyzone revoke '*._saip.example.com' --dry-run`,
		RunE: func(command *cobra.Command, patterns []string) error {
			go revoke.Warm()
			listed, err := a.readNames(flags.from)
			if patterns = append(patterns, listed...); err != nil {
				return fault.Input(err, "")
			}
			if len(patterns) > 0 && flags.key != "" {
				return fault.Inputf("--key finds the identities itself, so it takes no names")
			}
			if len(patterns) == 0 && flags.key == "" {
				return fault.Input(errors.New("no identity is named"), "usage: keyzone revoke NAME..., --from FILE, or --key FILE")
			}
			return a.withState(command.Context(), func(s *state.State) error { return a.revoke(command.Context(), s, patterns, flags) })
		},
	}
	set := command.Flags()
	set.StringVar(&flags.from, "from", "", "read names from `FILE`, one on each line; - is standard input")
	set.StringVar(&flags.key, "key", "", "revoke the one key in `FILE`, which may be its private half, or with this fingerprint")
	set.StringVar(&flags.reason, "reason", "", "`TEXT` for the audit trail")
	set.BoolVar(&flags.rekey, "rekey", false, "put a fresh key in place of the revoked ones")
	set.BoolVar(&flags.dryRun, "dry-run", false, "list what would be revoked, and change nothing")
	set.BoolVar(&flags.unmanaged, "unmanaged", false, "revoke records that keyzone did not publish, by their full names")
	command.MarkFlagsMutuallyExclusive("unmanaged", "rekey")
	command.MarkFlagsMutuallyExclusive("unmanaged", "key")
	set.BoolVarP(&flags.yes, "yes", "y", false, "do not ask when more than one identity matches, or more than the named label's key would end")
	set.Var(&flags.wait, "wait", "how long to wait for every nameserver to show the revocation")
	return command
}

// errDryRun ends a revocation once its choice has been printed.
const errDryRun = console.Exit(0)

func (a *app) revoke(ctx context.Context, s *state.State, patterns []string, flags revokeFlags) error {
	shown, chosen := &console.Progress{Stop: func() {}}, 0
	result, err := newRevoker(s, a.Logger()).Revoke(ctx, revoke.Request{
		Patterns: patterns, Scope: config.Everything(), Unmanaged: flags.unmanaged, Key: flags.key, ListKeys: flags.dryRun,
		Reason: flags.reason, Rekey: flags.rekey, Wait: time.Duration(flags.wait),
		Agree: func(choice *revoke.Choice) error {
			if err := a.agreeToRevoke(ctx, choice, flags); err != nil {
				return err
			}
			shown, chosen = a.ShowProgress("revoking"), len(choice.Names)
			return nil
		},
		Committed: func(done int) { shown.Set("committed %d of %d; confirming comes next", done, chosen) },
	})
	if shown.Stop(); err != nil {
		return err
	}
	return a.reportRevocation(ctx, s, result, flags.key != "")
}

func (a *app) agreeToRevoke(ctx context.Context, choice *revoke.Choice, flags revokeFlags) error {
	for _, warning := range choice.Warnings[:min(len(choice.Warnings), console.Screenful)] {
		a.Remark("warning: %s", warning)
	}
	switch {
	case flags.dryRun:
		return cmp.Or[error](a.printDryRun(choice), errDryRun)
	case flags.yes || flags.key != "": // one key is what was asked for, at however many names
		return nil
	case len(choice.Names) > 1:
		for _, name := range choice.Names[:min(len(choice.Names), 10)] {
			a.Remark("  %s", name.Bare())
		}
		return a.Ask(ctx, fmt.Sprintf("revoke %d identities", len(choice.Names)), "--dry-run lists them all")
	case len(choice.Warnings) > 0 && console.IsTerminal(a.Stdin) && console.IsTerminal(a.Stderr):
		for _, key := range choice.Keys {
			a.Remark("  %s", describeKey(key))
		}
		return a.Ask(ctx, "revoke "+console.Count(len(choice.Keys), "key"), "")
	}
	return nil
}

func (a *app) printDryRun(choice *revoke.Choice) error {
	if a.JSON {
		return console.PrintJSON(a.Console, choice)
	}
	out, keys := bufio.NewWriter(a.Stdout), keysByName(choice.Keys)
	for _, name := range choice.Names {
		fmt.Fprintln(out, "would revoke", name.Bare())
		for _, key := range keys[name] {
			fmt.Fprintln(out, "  "+describeKey(key))
		}
	}
	return out.Flush()
}

func keysByName(keys []revoke.Key) map[zone.Name][]revoke.Key {
	named := map[zone.Name][]revoke.Key{}
	for _, key := range keys {
		name := cmp.Or(key.Identity, key.Record)
		named[name] = append(named[name], key)
	}
	return named
}

func describeKey(key revoke.Key) string {
	what := "record"
	if key.Fingerprint != "" {
		what = fmt.Sprintf("%s key %.16s", key.Algorithm, key.Fingerprint)
	}
	return strings.Join(strings.Fields(fmt.Sprintf("%s %s at %s", key.State, what, key.Record.Bare())), " ")
}
