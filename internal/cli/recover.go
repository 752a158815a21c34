package cli

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/backup"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/state"
)

type recoverFlags struct {
	backup.RecoverOptions
	run runFlags
	yes bool
}

func (a *app) recoverCommand() *cobra.Command {
	var flags recoverFlags
	command := &cobra.Command{
		Use:   "recover",
		Short: "Take a state that went back in time into use again",
		Long: `Compare a state that went back in time, as after a snapshot was put back, with
live DNS, as restore does a backup. Keys that are absent there may have been
revoked since, so they are published only if you agree.`,
		Example: "  keyzone recover\n  keyzone recover --revoke-absent --yes",
		Args:    console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			return a.withState(command.Context(), func(s *state.State) error { return a.recover(command.Context(), s, flags) })
		},
	}
	set := command.Flags()
	set.BoolVarP(&flags.yes, "yes", "y", false, "do not ask: publish or revoke the absent keys")
	set.BoolVar(&flags.RevokeAbsent, "revoke-absent", false, "revoke the keys that live DNS lacks, in place of publishing them")
	set.BoolVar(&flags.OldZoneKeys, "old-zone-keys", false, "sign with the state's DNSSEC keys, though a secondary has another KSK")
	flags.run.register(command)
	return command
}

func (a *app) recover(ctx context.Context, s *state.State, flags recoverFlags) (err error) {
	shown := a.ShowProgress("comparing the state with DNS")
	err = newScheduler(s, a.Logger()).Compare(ctx)
	if shown.Stop(); err != nil {
		return err
	}
	flags.Agree = func(found *backup.Recovery) error { return a.agreeToRecover(ctx, found, flags) }
	done := collectEntries(s)
	if flags.run.recovery, err = backup.Recover(ctx, s, flags.RecoverOptions); err != nil {
		return err
	}
	return a.runDue(ctx, s, flags.run, done)
}

func (a *app) agreeToRecover(ctx context.Context, found *backup.Recovery, flags recoverFlags) error {
	for _, note := range slices.Concat(found.Signs, found.Notes) {
		a.Remark("note: %s", note)
	}
	a.listWithheld("absent from live DNS, so perhaps revoked since:", found.Absent)
	a.listWithheld("in DNS, and unknown to the state; they stay at a provider, and leave a served zone:", found.Later)
	if flags.yes {
		return nil
	}
	verb, hint := "publish", "--yes publishes them, and --revoke-absent revokes them"
	if flags.RevokeAbsent {
		verb, hint = "revoke", "a revocation is for good"
	}
	err := a.Ask(ctx, "take the state into use, and "+verb+" "+console.Count(len(found.Absent), "absent key"), hint)
	if err != nil && a.JSON {
		return errors.Join(err, console.PrintJSON(a.Console, found))
	}
	return err
}

func (a *app) listWithheld(title string, all []backup.Withheld) {
	if len(all) > 0 {
		a.Remark("%s", title)
	}
	for _, one := range all[:min(len(all), 50*console.Screenful)] {
		if one.Marked {
			one.Detail += "; DNS marks it as revoked, so it is revoked in any case"
		}
		a.Remark("  %s  %s", one.Record.Bare(), one.Detail)
	}
}
