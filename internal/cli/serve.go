package cli

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"runtime/debug"
	"slices"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/serve"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

type serveFlags struct {
	listen           []string
	noApply, replica bool
	apply            plan.Options
}

func (a *app) serveCommand() *cobra.Command {
	var flags serveFlags
	command := &cobra.Command{
		Use:   "serve",
		Short: "Apply, then answer queries and run the schedule",
		Long: `Apply the configuration, then answer DNS queries and do each step as it comes due.

SIGHUP applies the configuration again; one with an error leaves the running one
in place. SIGTERM lets replies and transfers finish, and then stops.`,
		Args: console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error { return a.serve(command.Context(), flags) },
	}
	set := command.Flags()
	set.StringSliceVar(&flags.listen, "listen", nil, "answer on `ADDRESS`, in place of server.listen; may repeat")
	set.BoolVar(&flags.noApply, "no-apply", false, "serve what is stored; with --listen, the configuration need not be valid")
	set.BoolVar(&flags.replica, "replica", false, "only answer queries: no apply, no schedule, and no master key")
	set.BoolVar(&flags.apply.AllowDeletes, "allow-deletes", false, "start even if over 30% of a zone's identities are removed; not for SIGHUP")
	return command
}

func (a *app) serve(ctx context.Context, flags serveFlags) error {
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	defer signal.Stop(reloads)
	logger := slog.New(slog.NewTextHandler(a.Stderr, nil))
	if a.JSON {
		logger = slog.New(slog.NewJSONHandler(a.Stderr, nil))
	}
	flags.noApply = flags.noApply || flags.replica
	s, options, err := a.prepareToServe(ctx, flags, logger)
	if err != nil {
		return err
	}
	defer s.Close()
	daemon, err := serve.Start(ctx, s, options)
	if err != nil {
		return err
	}
	if daemon.URL != "" {
		logger.Info("serving the status page, metrics and API", "url", daemon.URL)
	}
	logger.Info("answering", "addresses", daemon.Addresses)
	a.suggestQuery(ctx, s, daemon)
	// The zones hold no pointers, so collecting often costs little and keeps the process small.
	tuneCollector(30)
	debug.FreeOSMemory()
	for {
		select {
		case <-ctx.Done():
			logger.Info("stopping")
			return daemon.Shutdown(context.WithoutCancel(ctx))
		case <-reloads:
			if flags.replica {
				logger.Info("a replica applies no configuration")
			} else if err := a.reload(ctx, s, daemon, options, len(flags.listen) > 0); err != nil {
				logger.Error("the configuration is refused; the running one stays", "error", err, "hint", fault.Hint(err))
			}
		}
	}
}

// prepareToServe opens the state, and applies the configuration as far as needs no other server.
func (a *app) prepareToServe(ctx context.Context, flags serveFlags, logger *slog.Logger) (s *state.State, options serve.Options, err error) {
	var cfg *config.Config
	var declaration *declare.Declaration
	access := state.Existing
	if !flags.noApply {
		if declaration, err = a.declare(); err == nil {
			cfg, access, err = declaration.Config, state.Create, plan.CheckSecrets(declaration.Config)
		} else if declaration != nil && a.storedUnderOlderRules(ctx, declaration.Config) {
			logger.Error("the configuration is refused; serving what is stored", "error", err, "hint", fault.Hint(err))
			cfg, declaration, err = declaration.Config, nil, nil
		}
	} else if cfg, err = config.Load(a.configPath); err != nil && len(flags.listen) > 0 {
		err = nil
	}
	if err != nil {
		return nil, options, err
	}
	if options.Replica, options.Logger = flags.replica, logger; cfg != nil {
		options.Server, options.Settings = cfg.Server, cfg.Settings
	}
	if len(flags.listen) > 0 {
		if options.Server.Listen, err = config.ParseListen(flags.listen...); err != nil {
			return nil, options, fault.Input(err, "")
		}
	}
	if s, err = a.open(ctx, cfg, access); err != nil {
		return nil, options, err
	}
	s.OnEntries = func(entries []store.Entry) { logEntries(logger, entries) }
	if declaration != nil {
		if err = applyLogged(ctx, s, logger, declaration, flags.apply); err == nil {
			_, err = newScheduler(s, logger).RunDue(ctx, schedule.Options{Quick: true}) // the scheduler reports what fails
		}
	} else if !flags.replica {
		err = newPlanner(s, logger).LookForRollback(ctx)
	}
	if err != nil {
		return nil, options, errors.Join(err, s.Close())
	}
	return s, options, nil
}

// storedUnderOlderRules reports whether a zone's file was last applied by an earlier
// release. A file that only today's rules refuse must not keep its server from starting.
func (a *app) storedUnderOlderRules(ctx context.Context, cfg *config.Config) bool {
	s, err := a.open(ctx, cfg, state.Existing)
	if err != nil {
		return false
	}
	defer s.Close()
	var zones []*store.Zone
	err = s.Store().Read(ctx, func(tx *store.Tx) (err error) {
		zones, err = tx.Zones()
		return err
	})
	return err == nil && slices.ContainsFunc(zones, func(z *store.Zone) bool {
		return z.Config.File != "" && !z.BaseChecked && !z.Removed && z.Leaving == nil
	})
}

func (a *app) reload(ctx context.Context, s *state.State, daemon *serve.Daemon, running serve.Options, listenIsFixed bool) error {
	declaration, err := a.declare()
	if err != nil {
		return err
	}
	if place, err := a.place(declaration.Config); err != nil || place != s.Place {
		return errors.Join(err, errors.New("`state` has changed, which takes a restart"))
	}
	if err := applyLogged(ctx, s, running.Logger, declaration, plan.Options{}); err != nil {
		return err
	}
	if server := declaration.Config.Server; !listenIsFixed && !slices.Equal(server.Listen, running.Server.Listen) || !reflect.DeepEqual(server.HTTP, running.Server.HTTP) ||
		server.Public != running.Server.Public ||
		!reflect.DeepEqual(server.TLS, running.Server.TLS) || server.NSID != running.Server.NSID {
		running.Logger.Warn("changes under `server` take effect at the next start")
	}
	if err := daemon.Sync(ctx); err != nil {
		running.Logger.Error("cannot follow the state", "error", err)
	}
	running.Logger.Info("applied the configuration")
	return nil
}

func applyLogged(ctx context.Context, s *state.State, logger *slog.Logger, declaration *declare.Declaration, options plan.Options) error {
	planned, err := newPlanner(s, logger).Apply(ctx, declaration, options)
	if err != nil {
		return err
	}
	for _, finding := range planned.Findings[:min(len(planned.Findings), console.Screenful)] {
		if finding.Severity != lint.Note {
			logger.Warn("lint", "finding", finding.String())
		}
	}
	for _, refusal := range planned.Refused[:min(len(planned.Refused), console.Screenful)] {
		logger.Error(refusal)
	}
	for _, warning := range planned.Warnings[:min(len(planned.Warnings), console.Screenful)] {
		logger.Warn(warning)
	}
	return nil
}

func logEntries(logger *slog.Logger, entries []store.Entry) {
	for _, entry := range entries[:min(len(entries), console.Screenful)] {
		subject, _ := entry.Subject.MarshalText()
		logger.Info(entry.Action, "name", string(subject), "detail", entry.Detail)
	}
	if more := len(entries) - console.Screenful; more > 0 {
		logger.Info("more entries are in `keyzone log`", "count", more)
	}
}

// suggestQuery prints a dig line for a record that this server holds.
func (a *app) suggestQuery(ctx context.Context, s *state.State, daemon *serve.Daemon) {
	var served []zone.Name
	_ = s.Store().Read(ctx, func(tx *store.Tx) (err error) { // without them there is only no suggestion
		served, err = tx.ServedNames()
		return err
	})
	if len(served) == 0 || a.JSON {
		return
	}
	question := "SOA " + served[0].Bare()
	ids, _ := status.IdentityPage(ctx, s, "", "", console.Screenful)
	for _, id := range slices.Backward(ids) {
		for _, key := range id.Keys {
			if slices.Contains(served, id.Zone) && key.Custody != selectors.NoKey && (key.State == selectors.Active || key.State == selectors.Pending) {
				question = "TXT " + key.Record.Bare()
			}
		}
	}
	a.Say("Try it:")
	a.Say("  dig @%s -p %d +dnssec %s", daemon.Local().Addr(), daemon.Local().Port(), question)
}
