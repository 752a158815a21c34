package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/miekg/dns"
	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

type lintFlags struct {
	lint.LiveOptions
	origin, format, live string
	includeDirs          []string
	at                   console.TimeFlag
	strict               bool
}

func (a *app) lintCommand() *cobra.Command {
	var flags lintFlags
	command := &cobra.Command{
		Use:   "lint [FILE...]",
		Short: "Check zone files, the configuration, or what is served",
		Long: `Check master files: their structure, their DNSSEC, and their SAIP, UASI, ApertoID,
DKIM and MCP records. With no file, check the configuration (-c) and the zones that
it would produce. Neither needs the state, a secret or the network.

A URL, or a file of JSON, is checked as a Web Bot Auth directory.

With --live, check what a domain's nameservers serve; the arguments are then the
names of key records.

The exit status is 1 for an error, or under --strict a warning. It is 2 if a file
cannot be opened, or the configuration cannot be read.`,
		Example: "  keyzone lint example.com.zone\n  keyzone lint --format github\n  keyzone lint --live example.com webhooks._uasi",
		RunE:    func(command *cobra.Command, args []string) error { return a.lint(command.Context(), args, flags) },
	}
	set := command.Flags()
	set.StringVar(&flags.origin, "origin", "", "the zone's `NAME`, or a directory's host (default: from the file or the URL)")
	set.StringVar(&flags.format, "format", "", "`FORMAT`: text (default), json, github or sarif")
	set.Var(&flags.at, "at", "judge expiry and signatures at `TIME`: 2027-01-31, RFC 3339 or a Unix time")
	set.BoolVar(&flags.strict, "strict", false, "fail on warnings too")
	set.StringSliceVar(&flags.Disable, "disable", nil, "silence a `RULE`; may repeat")
	set.StringSliceVar(&flags.includeDirs, "include-dir", nil, "let $INCLUDE read the `FOLDER` too")
	set.StringVar(&flags.live, "live", "", "check what is served for `DOMAIN`")
	set.StringVar(&flags.Resolver, "resolver", "", "with --live, the resolver's `ADDRESS` (default: the system's)")
	set.StringSliceVar(&flags.Servers, "server", nil, "with --live, ask `ADDRESS` in place of the zone's nameservers; may repeat")
	set.Uint16Var(&flags.Port, "port", 53, "with --live, the `PORT` that the nameservers listen on")
	return command
}

func (a *app) lint(ctx context.Context, args []string, flags lintFlags) error {
	format := lint.Text
	if a.JSON {
		format = lint.JSON
	}
	err := flags.Validate()
	if flags.format != "" && err == nil {
		format, err = lint.ParseFormat(flags.format)
	}
	if err != nil {
		return fault.Input(err, "")
	}
	if flags.At = flags.at.Time; flags.At.IsZero() {
		flags.At = time.Now()
	}
	var findings []lint.Finding
	shown := a.ShowProgress("checking")
	switch {
	case flags.live != "":
		findings, err = a.lintLive(ctx, args, flags)
	case len(args) > 0:
		findings, err = a.lintFiles(ctx, args, flags)
	default:
		findings, err = a.lintConfiguration(flags)
	}
	shown.Stop()
	// A fault in the configuration is annotated like any finding, and is still an error of status 2.
	if err != nil {
		if findings = faultsAsFindings(err); len(findings) == 0 || format == lint.Text {
			return err
		}
	}
	if err := fault.All(err, lint.Write(a.Stdout, format, findings)); err != nil {
		return err
	}
	if format == lint.Text && len(findings) > 0 {
		a.Remark("%s", lint.Summary(findings))
	}
	if lint.Failed(findings, flags.strict) {
		return console.Exit(console.ExitFailed)
	}
	return nil
}

func (a *app) lintFiles(ctx context.Context, paths []string, flags lintFlags) (findings []lint.Finding, _ error) {
	var sources []lint.Source
	var size int64
	for _, path := range paths {
		if isDirectory(path) {
			d, err := readDirectory(ctx, path, flags.origin)
			if err != nil {
				return nil, err
			}
			findings = append(findings, lint.CheckDirectory(flags.Options, d)...)
			continue
		}
		if ext := filepath.Ext(path); ext == ".yaml" || ext == ".yml" {
			return nil, fault.Input(fmt.Errorf("%s is named as a configuration, not as a master file", path), "check it with `keyzone lint -c "+path+"`")
		}
		if info, err := os.Stat(path); err == nil {
			size += info.Size()
		}
		sources = append(sources, func(progress func([]zone.Record)) (*zone.File, error) {
			return a.readZone(path, flags.origin, zone.Options{IncludeDirs: flags.includeDirs, Progress: progress})
		})
	}
	delayCollector(5 * size) // a little over what the records, their keys and their index take
	inZones, err := lint.CheckSources(flags.Options, sources...)
	if err != nil {
		return nil, err
	}
	return append(inZones, findings...), nil
}

func (a *app) lintConfiguration(flags lintFlags) ([]lint.Finding, error) {
	declaration, err := declare.Load(a.configPath, flags.At)
	if err != nil {
		return nil, err
	}
	return withinRepository(lint.Check(flags.Options, declaration.Zones...)), nil
}

func faultsAsFindings(err error) (findings []lint.Finding) {
	for _, err := range fault.Each(err) {
		if placed, ok := errors.AsType[*config.Error](err); ok {
			message := strings.TrimSuffix(placed.Err.Error()+"; "+fault.Hint(err), "; ")
			findings = append(findings, lint.Finding{Rule: "configuration", Severity: lint.Error, File: placed.At.File, Line: placed.At.Line, Message: message})
		} else if unservable, ok := errors.AsType[declare.Unservable](err); ok {
			findings = append(findings, withinRepository([]lint.Finding{unservable.Finding})...)
		}
	}
	return findings
}

// withinRepository shortens the configuration's absolute paths, since an annotation needs the path within the repository.
func withinRepository(findings []lint.Finding) []lint.Finding {
	if here, err := os.Getwd(); err == nil {
		for i := range findings {
			if relative, err := filepath.Rel(here, findings[i].File); err == nil && filepath.IsLocal(relative) {
				findings[i].File = relative
			}
		}
	}
	return findings
}

func (a *app) lintLive(ctx context.Context, args []string, flags lintFlags) (findings []lint.Finding, err error) {
	domain, err := parseName(flags.live)
	if err != nil {
		return nil, err
	}
	if flags.Names, err = a.configuredRecords(ctx, domain); err != nil {
		return nil, err
	}
	for _, arg := range args {
		name, err := parseName(arg)
		if err == nil && !name.Within(domain) {
			name, err = parseName(arg + "." + domain.String())
		}
		if flags.Names = append(flags.Names, name); err != nil {
			return nil, err
		}
	}
	for i := 0; err == nil && i < len(flags.Servers); i++ {
		flags.Servers[i], err = config.ParseAddress(flags.Servers[i])
	}
	if err == nil && flags.Resolver != "" {
		flags.Resolver, err = config.ParseAddress(flags.Resolver)
	} else if err == nil && len(flags.Servers) == 0 {
		flags.Resolver, err = systemResolver()
	}
	if err != nil {
		return nil, fault.Input(err, "")
	}
	return lint.Live(ctx, domain, flags.LiveOptions)
}

func systemResolver() (string, error) {
	system, err := dns.ClientConfigFromFile("/etc/resolv.conf")
	if err != nil || len(system.Servers) == 0 {
		return "", errors.New("the system names no resolver; pass --resolver")
	}
	return net.JoinHostPort(system.Servers[0], system.Port), nil
}

// configuredRecords gives the names of a domain's declared key records. Only the
// state knows which label a rotating identity has now.
func (a *app) configuredRecords(ctx context.Context, domain zone.Name) (names []zone.Name, err error) {
	if _, err := os.Stat(a.configPath); errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	cfg, err := config.Load(a.configPath)
	if err != nil {
		return nil, err
	}
	known := map[zone.Name][]status.Key{}
	if s, err := a.open(ctx, cfg, state.Existing); err == nil {
		defer s.Close()
		ids, err := status.DeclaredIdentities(ctx, s)
		if err != nil {
			return nil, err
		}
		for _, id := range ids {
			known[id.Name] = id.Keys
		}
	}
	for _, identity := range cfg.Identities {
		keys, stored := known[identity.Name]
		switch {
		case identity.Spec.Domain != domain || identity.Spec.Place() != selectors.AtOwnName:
		case stored:
			for _, key := range keys {
				if key.State == selectors.Active || key.State == selectors.Draining {
					names = append(names, key.Record)
				}
			}
		case identity.Spec.Dated || len(identity.Spec.Ring) > 0:
			a.Remark("warning: %s is not checked, since only the state knows its label", identity.Name.Bare())
		default:
			names = append(names, identity.Name)
		}
	}
	return names, nil
}
