package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/atomicfile"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/masterfile"
	"github.com/keyzone/keyzone/internal/signfile"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

type signFlags struct {
	origin, out, algorithm, denial string
	keys, includeDirs              []string
	combined, zonemd               bool
	lifetime, identityLifetime     console.DurationFlag
}

func (a *app) signCommand() *cobra.Command {
	defaults := config.DefaultDNSSEC(zone.Root)
	flags := signFlags{lifetime: console.DurationFlag(defaults.SignatureLifetime), identityLifetime: console.DurationFlag(defaults.IdentityLifetime)}
	command := &cobra.Command{
		Use:   "sign FILE --out FILE",
		Short: "Sign a master file offline",
		Long: `Sign a master file, with no configuration. The keys are made on the first run and
kept under --state (by default the folder "state"), so that later runs match the
same DS. Each run gives a higher serial than the last.`,
		Args: console.Takes(1, 1),
		RunE: func(command *cobra.Command, args []string) error { return a.sign(command.Context(), args[0], flags) },
	}
	set := command.Flags()
	set.StringVar(&flags.origin, "origin", "", "the zone's `NAME` (default: from the file)")
	set.StringVar(&flags.out, "out", "", "write the signed zone to `FILE`; - is standard output")
	set.StringVar(&flags.algorithm, "algorithm", "", "the algorithm's `NAME`, for new keys: ecdsap256sha256 (default), ed25519, ecdsap384sha384, rsasha256 or rsasha512")
	set.StringVar(&flags.denial, "denial", "", "`KIND` of denial: nsec3 (default) or nsec")
	set.StringSliceVar(&flags.keys, "import", nil, "on the first run, take the BIND, Knot or PowerDNS key in `FILE` in place of new ones; may repeat")
	set.StringSliceVar(&flags.includeDirs, "include-dir", nil, "let $INCLUDE read the `FOLDER` too")
	set.BoolVar(&flags.combined, "combined-key", false, "on the first run, make one key that signs everything")
	set.BoolVar(&flags.zonemd, "zonemd", false, "add a digest of the zone (RFC 8976)")
	set.Var(&flags.lifetime, "lifetime", "how long signatures last")
	set.Var(&flags.identityLifetime, "identity-lifetime", "how long signatures over key records last")
	_ = command.MarkFlagRequired("out")
	return command
}

func (f signFlags) settings(origin zone.Name) (settings config.DNSSEC, err error) {
	settings = config.DefaultDNSSEC(origin)
	settings.Algorithm, settings.Combined, settings.Import = 0, f.combined, config.KeyPairPaths(f.keys)
	settings.SignatureLifetime, settings.IdentityLifetime = time.Duration(f.lifetime), time.Duration(min(f.identityLifetime, f.lifetime))
	if f.denial != "" {
		settings.Denial = dnssec.Denial(strings.ToLower(f.denial))
	}
	switch {
	case settings.IdentityLifetime < time.Second:
		err = errors.New("a signature must last one second or more")
	case settings.Denial != dnssec.NSEC && settings.Denial != dnssec.NSEC3:
		err = fmt.Errorf("--denial %q is neither nsec3 nor nsec", f.denial)
	case f.algorithm != "":
		settings.Algorithm, err = dnssec.ParseAlgorithm(strings.ToLower(f.algorithm))
	}
	return settings, err
}

func (a *app) sign(ctx context.Context, path string, flags signFlags) error {
	shown := a.ShowProgress("reading " + console.Printable(path))
	defer shown.Stop()
	tuneCollector(40) // most of the heap is the zone itself, which holds few pointers while it is signed
	file, err := a.readZone(path, flags.origin, zone.Options{IncludeDirs: flags.includeDirs})
	if err != nil {
		return err
	}
	unsigned, err := signfile.NewUnsigned(file)
	if err != nil {
		return err
	}
	settings, err := flags.settings(file.Origin)
	if err != nil {
		return fault.Input(err, "")
	}
	if _, err := os.Stat(a.configPath); a.state == "" && errors.Is(err, fs.ErrNotExist) {
		a.state = "state"
	}
	var signed *signfile.Signed
	write := func(out io.Writer) error {
		s, err := a.open(ctx, nil, state.Create)
		if err != nil {
			return err
		}
		defer s.Close()
		signed, err = signfile.Sign(ctx, s, unsigned, signfile.Options{DNSSEC: settings, ZONEMD: flags.zonemd}, out)
		return err
	}
	if shown.Set("signing"); flags.out == "-" {
		err, a.Stdout = write(a.Stdout), a.Stderr
	} else if err = refuseSameFile(path, flags.out); err == nil {
		err = atomicfile.Replace(flags.out, 0o644, write)
	}
	if shown.Stop(); err != nil {
		return err
	}
	return a.printSigned(file.Origin, signed)
}

func refuseSameFile(in, out string) error {
	source, err := os.Stat(in)
	if target, targetErr := os.Stat(out); err == nil && targetErr == nil && os.SameFile(source, target) {
		return fault.Input(errors.New("--out names the file that is read, whose comments and layout would be lost"), "write the signed zone to another file")
	}
	return nil
}

func (a *app) printSigned(origin zone.Name, signed *signfile.Signed) error {
	for _, name := range signed.Revoked {
		a.Remark("warning: a record at %s holds a revoked key, and is left out", name.Bare())
	}
	for _, warning := range signed.Warnings {
		a.Remark("warning: %s", warning)
	}
	if a.JSON {
		return console.PrintJSON(a.Console, struct {
			*signfile.Signed
			DS []string `json:"ds"`
		}{signed, masterfile.Lines(signed.DS)})
	}
	a.Say("signed %s with serial %d; sign it again before %s", origin.Bare(), signed.Serial, signed.Expires.Format("2006-01-02 15:04 UTC"))
	if signed.NewKeys {
		a.Say("the zone's keys are new to this state; give the parent their DS:")
		for _, line := range masterfile.Lines(signed.DS) {
			a.Say("  %s", line)
		}
	}
	return nil
}
