package cli

import (
	"slices"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/rotate"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

func (a *app) rotateCommand() *cobra.Command {
	var run runFlags
	command := &cobra.Command{
		Use:   "rotate [NAME...]",
		Short: "Do all that is due; with names, start their rotation now",
		Long: `Do all that is due: rotate keys, re-sign zones, roll DNSSEC keys, repair drift,
and finish what an earlier run left. It works from the configuration that apply
last stored, prints nothing when there is nothing to do, and is safe to run from
cron every minute, also beside a running server.

With names or glob patterns, it first starts a rotation of those identities.
One whose new key is still pending gets no second one.`,
		Example: "  keyzone rotate\n  keyzone rotate webhooks",
		RunE: func(command *cobra.Command, patterns []string) error {
			ctx := command.Context()
			return a.withState(ctx, func(s *state.State) error {
				done := collectEntries(s)
				if run.routine = len(patterns) == 0; !run.routine {
					names, err := match.Names(ctx, s.Store(), config.Everything(), patterns)
					if err != nil {
						return err
					}
					skipped, err := rotate.Identities(ctx, s, a.Logger(), names, slices.ContainsFunc(patterns, match.IsGlob))
					if err != nil {
						return err
					}
					for _, reason := range skipped[:min(len(skipped), console.Screenful)] {
						a.Remark("skipped: %v", reason)
					}
				}
				return a.runDue(ctx, s, run, done)
			})
		},
	}
	run.register(command)
	return command
}

func (a *app) reinstateCommand() *cobra.Command {
	var run runFlags
	var publicKey string
	var how revoke.Reinstatement
	command := &cobra.Command{
		Use:   "reinstate NAME",
		Short: "Bring a revoked identity back with a new key",
		Long: `Bring a revoked identity back with a new key. The revoked keys stay revoked.
Where the holder keeps the private key, the new public key comes from
--public-key, or from the configuration. A delegate is refused while its target
still holds the key that it had, or any revoked key.`,
		Args: console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error {
			ctx := command.Context()
			return a.withState(ctx, func(s *state.State) error {
				name, err := matchOne(ctx, s, args[0])
				if err != nil {
					return err
				}
				how.Key = a.declaredKey(name)
				if publicKey != "" {
					if how.Key, err = config.ReadPublicKey(publicKey, ".", ""); err != nil {
						return fault.Input(err, "")
					}
				}
				done := collectEntries(s)
				warning, err := newRevoker(s, a.Logger()).Reinstate(ctx, name, how)
				if err != nil {
					return err
				}
				if warning != "" {
					a.Remark("warning: %s", warning)
				}
				return a.runDue(ctx, s, run, done)
			})
		},
	}
	command.Flags().StringVar(&publicKey, "public-key", "", "the new public `KEY`, or a file that holds it")
	command.Flags().BoolVar(&how.SameKey, "same-key", false, "bring a delegate back though its target still holds the key that it had when it was revoked")
	command.Flags().StringVar(&how.Reason, "reason", "", "`TEXT` for the audit trail")
	run.register(command)
	return command
}

// declaredKey gives the public key that the configuration now has for an identity, if it can be read and has one.
func (a *app) declaredKey(name zone.Name) records.PublicKey {
	if cfg, err := config.Load(a.configPath); err == nil {
		for _, identity := range cfg.Identities {
			if identity.Name == name && identity.Spec.PublicKey != nil {
				return records.PublicKey{Algorithm: identity.Spec.Algorithm, Bytes: identity.Spec.PublicKey}
			}
		}
	}
	return records.PublicKey{}
}
