package cli

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

type revokeFlags struct {
	from, reason       string
	rekey, dryRun, yes bool
	unmanaged          bool
	wait               durationFlag
}

func (a *app) revokeCommand() *cobra.Command {
	flags := revokeFlags{wait: durationFlag(time.Minute)}
	command := &cobra.Command{
		Use:   "revoke NAME...",
		Short: "Take keys out of service: the kill switch",
		Long: `Revoke every published key of the named identities, for good. A name is a full
name, a bare name where that is unique, or a glob pattern.

The revocation is committed first, then published, then read back from every
authoritative nameserver. If one still shows a key after --wait, the exit status
is 3, and every later run keeps trying. It needs only the state, so it works
with --state alone, and when the configuration no longer validates.`,
		Example: `  keyzone revoke crawler-01 --reason "key found in a public log"
  keyzone revoke webhooks --rekey
  keyzone revoke '*._saip.example.com' --dry-run`,
		RunE: func(command *cobra.Command, patterns []string) error {
			go revoke.Warm()
			listed, err := a.readNames(flags.from)
			if patterns = append(patterns, listed...); err != nil {
				return fault.Input(err, "")
			}
			if len(patterns) == 0 {
				return fault.Input(errors.New("no identity is named"), "usage: keyzone revoke NAME..., or --from FILE")
			}
			return a.withState(command.Context(), func(s *state.State) error { return a.revoke(command.Context(), s, patterns, flags) })
		},
	}
	set := command.Flags()
	set.StringVar(&flags.from, "from", "", "read names from `FILE`, one on each line; - is standard input")
	set.StringVar(&flags.reason, "reason", "", "`TEXT` for the audit trail")
	set.BoolVar(&flags.rekey, "rekey", false, "put a fresh key in place of the revoked ones")
	set.BoolVar(&flags.dryRun, "dry-run", false, "list what would be revoked, and change nothing")
	set.BoolVar(&flags.unmanaged, "unmanaged", false, "revoke records that keyzone did not publish, by their full names")
	command.MarkFlagsMutuallyExclusive("unmanaged", "rekey")
	set.BoolVarP(&flags.yes, "yes", "y", false, "do not ask when more than one identity matches")
	set.Var(&flags.wait, "wait", "how long to wait for every nameserver to show the revocation")
	return command
}

// errDryRun ends a revocation once its choice has been printed.
const errDryRun = exit(0)

func (a *app) revoke(ctx context.Context, s *state.State, patterns []string, flags revokeFlags) error {
	shown, chosen := &progress{stop: func() {}}, 0
	result, err := newRevoker(s, a.logger()).Revoke(ctx, revoke.Request{
		Patterns: patterns, Scope: config.Everything(), Unmanaged: flags.unmanaged,
		Reason: flags.reason, Rekey: flags.rekey, Wait: time.Duration(flags.wait),
		Agree: func(choice *revoke.Choice) error {
			if err := a.agreeToRevoke(ctx, choice, flags); err != nil {
				return err
			}
			shown, chosen = a.showProgress("revoking"), len(choice.Names)
			return nil
		},
		Committed: func(done int) { shown.set("committed %d of %d; confirming comes next", done, chosen) },
	})
	if shown.stop(); err != nil {
		return err
	}
	return a.reportRevocation(ctx, s, result)
}

func (a *app) agreeToRevoke(ctx context.Context, choice *revoke.Choice, flags revokeFlags) error {
	if flags.dryRun {
		return cmp.Or[error](a.printDryRun(choice.Names), errDryRun)
	}
	if len(choice.Names) <= 1 || flags.yes {
		return nil
	}
	for _, name := range choice.Names[:min(len(choice.Names), 10)] {
		a.remark("  %s", name.Bare())
	}
	return a.ask(ctx, fmt.Sprintf("revoke %d identities", len(choice.Names)), "--dry-run lists them all")
}

func (a *app) printDryRun(names []zone.Name) error {
	if a.json {
		return printJSON(a, map[string][]zone.Name{"would_revoke": names})
	}
	out := bufio.NewWriter(a.stdout)
	for _, name := range names {
		fmt.Fprintln(out, "would revoke", name.Bare())
	}
	return out.Flush()
}
