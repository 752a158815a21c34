package proofcli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/gateway"
	"github.com/keyzone/keyzone/proof/httpproof"
)

type gatewayFlags struct {
	receiverFlags
	gateway.Options
	reports      reportingFlags
	upstream     string
	proxies      []string
	followPolicy bool
}

func (a *app) gatewayCommand() *cobra.Command {
	var flags gatewayFlags
	command := &cobra.Command{
		Use:   "gateway --listen ADDRESS [--upstream URL]",
		Short: "Verify every request for a backend",
		Long: `Verify every request, and name a proved sender to the backend in Keyzone-Domain,
Keyzone-Record and Keyzone-Protocol. With --upstream it is a reverse proxy. Without,
it answers the forward-auth requests of nginx, Caddy or Traefik.

A bad signature or a replay gets 403, and a DNS failure 503. An unsigned request
passes, unless --require. With --registry, a key is turned away within a second of
its revocation. It needs no configuration or state.`,
		Example: "  keyzone gateway --listen 127.0.0.1:8400 --upstream http://127.0.0.1:3000 --host api.example.org",
		Args:    console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			options, err := flags.options(command)
			if err != nil {
				return fault.Input(err, "")
			}
			return a.runGateway(command.Context(), options)
		},
	}
	set := command.Flags()
	flags.register(set)
	flags.reports.register(set)
	set.StringVar(&flags.Listen, "listen", "", "answer on `ADDRESS`, such as 127.0.0.1:8400")
	set.StringVar(&flags.upstream, "upstream", "", "the backend's `URL`")
	set.StringVar(&flags.Cert, "tls-cert", "", "answer with TLS, with the certificate chain in `FILE`")
	set.StringVar(&flags.Key, "tls-key", "", "the certificate's private key `FILE`")
	set.StringVar(&flags.Metrics, "metrics", "", "serve /metrics and /healthz on `ADDRESS`")
	set.StringSliceVar(&flags.Verify.Hosts, "host", nil, "answer only for this host `NAME`; may repeat")
	set.StringSliceVar(&flags.proxies, "trusted-proxy", nil, "believe X-Forwarded headers from `NETWORK`; may repeat (default: none; loopback for forward-auth)")
	set.BoolVar(&flags.Verify.Require, "require", false, "turn away every request that proves no sender")
	set.StringSliceVar(&flags.Verify.Allow, "allow", nil, "admit only this domain or record `NAME`, once proved; may repeat")
	set.StringSliceVar(&flags.Verify.Deny, "deny", nil, "turn away this record, or this domain `NAME` and its subdomains; may repeat")
	set.BoolVar(&flags.Verify.LogOnly, "log-only", false, "log what would be turned away, and pass it on with no sender named")
	set.BoolVar(&flags.followPolicy, "follow-policy", false, "pass on a failed signature as unsigned if its domain's policy admits it")
	set.Int64Var(&flags.Verify.MaxBody, "max-body", httpproof.DefaultMaxBody, "hash a signed body of up to `BYTES`; a longer one gets 413")
	set.IntVar(&flags.MaxNonces, "max-nonces", gateway.DefaultMaxNonces, "keep at most `COUNT` nonces; in Redis, for each domain")
	set.StringVar(&flags.Redis, "redis", "", "share the replay cache in the Redis at `URL`; its password may be in KEYZONE_REDIS_PASSWORD")
	set.StringVar(&flags.DataDir, "data-dir", "", "keep revocations and RKDF sequences in `FOLDER`, for the next start")
	set.StringArrayVar(&flags.Secrets, "rkdf", nil, "verify a SAIP agent's rolling keys with the secret in `FILE`; may repeat")
	_ = command.MarkFlagRequired("listen")
	command.MarkFlagsRequiredTogether("tls-cert", "tls-key")
	return command
}

func (f *gatewayFlags) options(command *cobra.Command) (options gateway.Options, err error) {
	// An unset variable in a unit file must not lift a restriction, or make a proxy answer 200 by itself.
	for _, name := range []string{"listen", "upstream", "tls-cert", "redis", "host", "allow", "deny", "trusted-proxy", "resolver", "data-dir", "report-key", "uasi-reports"} {
		if flag := command.Flag(name); flag.Changed && strings.Trim(flag.Value.String(), "[]") == "" {
			return options, fmt.Errorf("--%s is empty", name)
		}
	}
	options = f.Options
	if options.Verify.MaxBody < 1 || options.MaxNonces < 1 {
		return options, errors.New("--max-body and --max-nonces must be 1 or more")
	}
	for flag, address := range map[string]string{"--listen": f.Listen, "--metrics": f.Metrics} {
		_, port, _ := net.SplitHostPort(address)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil && address != "" {
			return options, fmt.Errorf("%s %q is not an address with a port, such as 127.0.0.1:8400", flag, address)
		}
	}
	for _, host := range f.Verify.Hosts {
		if net.ParseIP(host) == nil && (host == "" || strings.ContainsFunc(host, func(r rune) bool { return r > '~' || strings.ContainsRune(":/* ", r) })) {
			return options, fmt.Errorf("--host %q is not one host's name, in ASCII and with no port", host)
		}
	}
	if f.upstream != "" {
		if options.Upstream, err = parseUpstream(f.upstream); err != nil {
			return options, err
		}
	}
	if options.Proxies, err = parseNetworks("--trusted-proxy", f.proxies); err != nil {
		return options, err
	}
	f.reporting = f.reports.org != ""
	keys, err := f.receiverFlags.options()
	if err != nil {
		return options, err
	}
	options.Verify.Config, options.Verify.SAIP, options.Verify.UASI, options.Verify.WebBotAuth = keys.Config, keys.SAIP, keys.UASI, keys.WebBotAuth
	options.Verify.Strict, options.RedisPassword = !f.followPolicy, os.Getenv("KEYZONE_REDIS_PASSWORD")
	if options.Registries, err = f.registries.configs(); err != nil {
		return options, err
	}
	if options.ReportKey, err = f.reports.key(len(options.Registries)); err != nil {
		return options, err
	}
	options.Reports, err = f.reports.aggregates(command.Flags(), f.outward)
	return options, err
}

func (a *app) runGateway(ctx context.Context, options gateway.Options) error {
	var flush func()
	options.Logger, flush = gateway.NewLogger(a.Stderr, a.JSON)
	defer flush()
	slog.SetDefault(options.Logger) // for the replay cache's warning
	// Reading a long revocation log makes much garbage beside a heap that has few pointers, so collecting often costs little.
	usual := debug.SetGCPercent(25)
	running, err := gateway.Start(ctx, options)
	if debug.SetGCPercent(usual); err != nil {
		return err
	}
	// The heap is so small that it would be collected every few hundred requests. This is never touched, and takes no memory.
	defer runtime.KeepAlive(make([]byte, 16<<20))
	if running.MetricsURL != "" {
		options.Logger.Info("serving metrics", "url", running.MetricsURL+"metrics")
	}
	options.Logger.Info("verifying", "url", running.URL, "forward_auth", options.Upstream == nil, "log_only", options.Verify.LogOnly)
	<-ctx.Done()
	options.Logger.Info("stopping")
	running.Shutdown(context.WithoutCancel(ctx))
	return nil
}
