package proofcli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/remote"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/selectors"
)

type joinFlags struct {
	dir, tokenFile, ca, format, mode string
	choices                          selectors.Delivery
	wait                             console.DurationFlag
}

func (a *app) joinCommand() *cobra.Command {
	var flags joinFlags
	command := &cobra.Command{
		Use:   "join URL IDENTITY --token-file FILE --dir FOLDER [-- COMMAND...]",
		Short: "Take an identity with remote custody, on the signer's machine",
		Long: `Make the first key of an identity that is declared with custody: remote, have the
controller at URL publish it, and wait until it is active. The private key never
leaves FOLDER. COMMAND is run after each change to the folder, as deliver.run is.

If it is cut off, run it again. Afterwards, ` + "`keyzone renew`" + ` follows the rotations.`,
		Example: "  keyzone join https://keys.example.com:8053 hooks._uasi.example.com --token-file token --dir /var/lib/hooks/key",
		Args: func(command *cobra.Command, args []string) error {
			if dash := command.ArgsLenAtDash(); dash >= 0 {
				args, flags.choices.Run = args[:dash], args[dash:]
			}
			return console.Takes(2, 2)(command, args)
		},
		RunE: func(command *cobra.Command, args []string) error {
			invitation, err := a.readInvitation(flags, args[0], args[1])
			if err != nil {
				return fault.Input(err, "")
			}
			return a.join(command.Context(), flags, invitation)
		},
	}
	set := command.Flags()
	set.StringVar(&flags.tokenFile, "token-file", "", "the `FILE` that holds the join token, or - for standard input")
	set.StringVar(&flags.dir, "dir", "", "the `FOLDER` that the key is kept in and delivered to")
	set.StringVar(&flags.ca, "ca", "", "trust the certificates in `FILE` for the controller, in place of the system's")
	set.StringVar(&flags.format, "format", "", "write a mail server's tables in this `FORM`: opendkim or rspamd")
	set.StringVar(&flags.choices.Owner, "owner", "", "give the key's files to this `USER`")
	set.StringVar(&flags.choices.Group, "group", "", "let this `GROUP` read the key's files")
	set.StringVar(&flags.mode, "mode", "", "the `MODE` of the key's files (default 0600, or 0640 with a group)")
	set.Var(&flags.wait, "wait", "exit with status 3 if the key is not active after this long; 0 has no limit")
	_ = command.MarkFlagRequired("token-file")
	_ = command.MarkFlagRequired("dir")
	return command
}

func (a *app) readInvitation(flags joinFlags, url, identity string) (in remote.Invitation, _ error) {
	name, err := config.ParseName(identity)
	if err != nil {
		return in, err
	}
	in = remote.Invitation{URL: url, Identity: name.Bare(), Choices: flags.choices}
	if in.Choices.Format = selectors.Format(strings.ToLower(flags.format)); flags.mode != "" {
		if in.Choices.Mode, err = config.ParseMode(flags.mode); err != nil {
			return in, err
		}
	}
	if run := in.Choices.Run; len(run) > 0 && strings.ContainsAny(run[0], `/\`) {
		if run[0], err = filepath.Abs(run[0]); err != nil {
			return in, err
		}
	}
	if flags.ca != "" {
		text, err := textfile.ReadFile(flags.ca, 1<<20)
		if in.CA = string(text) + "\n"; err != nil {
			return in, fmt.Errorf("--ca: %w", err)
		}
	}
	file, err := a.Input(flags.tokenFile)
	if errors.Is(err, os.ErrNotExist) && strings.HasPrefix(flags.tokenFile, "kz_") {
		return in, errors.New("--token-file takes the name of a file, and this looks like the token itself")
	} else if err != nil {
		return in, fmt.Errorf("--token-file: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(textfile.NewReader(file), 4096))
	if words := strings.Fields(string(text)); err == nil && len(words) == 1 && strings.HasPrefix(words[0], "kz_") {
		in.Token = words[0]
		return in, nil
	}
	return in, cmp.Or(err, errors.New("--token-file does not hold one token, as `keyzone token create` prints it"))
}

func (a *app) signer(dir string, note func(identity, step string)) (*remote.Signer, error) {
	if dir == "" {
		return nil, fault.Inputf("--dir is empty")
	}
	absolute, err := filepath.Abs(dir)
	return &remote.Signer{Dir: absolute, Note: note}, err
}

func (a *app) join(ctx context.Context, flags joinFlags, invitation remote.Invitation) error {
	signer, err := a.signer(flags.dir, func(_, step string) {
		if strings.HasPrefix(step, "warning: ") {
			a.Remark("%s", step)
		}
	})
	if err != nil {
		return err
	}
	identity, err := signer.Join(ctx, invitation)
	if err != nil {
		return err
	}
	if flags.wait > 0 {
		var cancel func()
		ctx, cancel = context.WithTimeout(ctx, time.Duration(flags.wait))
		defer cancel()
	}
	shown := a.ShowProgress("waiting until every nameserver and cache can show the key")
	key, err := signer.AwaitActive(ctx, identity)
	switch shown.Stop(); {
	case err != nil && ctx.Err() != nil:
		a.Remark("%s has joined, but its key is not yet active; `keyzone renew` goes on with it", identity)
		return console.Exit(console.ExitOutstanding)
	case err != nil:
		return fmt.Errorf("%s: %w", identity, err)
	case a.JSON:
		return console.PrintJSON(a.Console, key)
	}
	a.Say("joined %s", identity)
	a.Say("  its key is active at %s, and delivered to %s", key.Record, signer.Dir)
	a.Say("  run `keyzone renew` on that folder every minute, or with --watch, to follow rotations and revocations")
	return nil
}

func (a *app) renewCommand() *cobra.Command {
	var dir string
	var watch bool
	interval := console.DurationFlag(2 * time.Second)
	command := &cobra.Command{
		Use:   "renew --dir FOLDER [--watch]",
		Short: "Take the next step of a rotation, on the signer's machine",
		Long: `Ask the controller what the identities that have joined from FOLDER are to do, and do
it: make the next key, switch to it, or stop signing after a revocation. It prints
nothing if nothing was due, so it suits cron.`,
		Args: console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			if interval <= 0 {
				return fault.Inputf("--interval must be more than 0")
			}
			signer, err := a.signer(dir, a.printStep)
			if err != nil {
				return err
			}
			if watch {
				return a.failWith(signer.Watch(command.Context(), time.Duration(interval), a.Complain))
			}
			return a.failWith(signer.Renew(command.Context()))
		},
	}
	set := command.Flags()
	set.StringVar(&dir, "dir", "", "the `FOLDER` that was given to join")
	set.BoolVar(&watch, "watch", false, "keep running, and take each step when it is due")
	set.Var(&interval, "interval", "how often --watch asks for news")
	_ = command.MarkFlagRequired("dir")
	return command
}

func (a *app) printStep(identity, step string) {
	if a.JSON {
		_ = console.PrintJSON(a.Console, map[string]string{"identity": identity, "step": step})
	} else {
		a.Say("%s: %s", identity, step)
	}
}

// failWith prints all failures but the last, which ends the command.
func (a *app) failWith(failures []error) error {
	if len(failures) == 0 {
		return nil
	}
	a.ComplainOfAll(failures[:len(failures)-1])
	return failures[len(failures)-1]
}
