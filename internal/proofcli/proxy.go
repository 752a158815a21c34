package proofcli

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/signproxy"
	"github.com/keyzone/keyzone/proof/httpproof"
)

type proxyFlags struct {
	signerFlags
	listen, upstream, sequences, metrics string
	fields                               []string
	maxBody                              int64
	expose, allowHTTP                    bool
}

func (a *app) proofProxyCommand() *cobra.Command {
	var flags proxyFlags
	command := &cobra.Command{
		Use:   "proxy --key FOLDER --listen ADDRESS --upstream URL",
		Short: "Sign every request that passes through to one upstream",
		Long: `Sign every request on its way to one upstream, with the key in a delivery folder.
It follows rotations with no restart, and answers 503 while the folder is empty.

Whoever can reach the proxy can sign as the identity, so it listens only on loopback
or a Unix socket, unless --expose. It needs no configuration or state.`,
		Example: `  keyzone proof proxy --key keys/crawler-01 --listen 127.0.0.1:8401 --upstream https://api.example.org
  curl http://127.0.0.1:8401/v1/items`,
		Args: console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			options, err := flags.options()
			if err != nil {
				return fault.Input(err, fault.Hint(err))
			}
			return a.runProxy(command.Context(), flags, options)
		},
	}
	set := command.Flags()
	flags.register(set)
	set.StringVar(&flags.listen, "listen", "", "answer on `ADDRESS`, such as 127.0.0.1:8401 or unix:/run/agent/sign.sock")
	set.StringVar(&flags.upstream, "upstream", "", "the `URL` that all requests go to")
	set.StringSliceVar(&flags.fields, "sign-header", nil, "with UASI or Web Bot Auth, also sign the header `NAME`; may repeat")
	set.Int64Var(&flags.maxBody, "max-body", httpproof.DefaultMaxBody, "sign a body of up to `BYTES`; a longer one gets 413")
	set.StringVar(&flags.sequences, "sequences", "", "sign with SAIP's rolling keys, and keep their sequence in `FOLDER`")
	set.StringVar(&flags.metrics, "metrics", "", "serve /metrics on `ADDRESS`")
	set.BoolVar(&flags.expose, "expose", false, "listen beyond loopback, and so lend the identity to other machines")
	set.BoolVar(&flags.allowHTTP, "allow-http", false, "send signatures without TLS to an upstream that is not on loopback")
	for _, name := range []string{"key", "listen", "upstream"} {
		_ = command.MarkFlagRequired(name)
	}
	return command
}

func (f proxyFlags) options() (options signproxy.Options, err error) {
	options = signproxy.Options{Dir: f.dir, SignOptions: f.signOptions(), MaxBody: f.maxBody}
	options.Fields = f.fields
	if options.Upstream, err = parseUpstream(f.upstream); err != nil {
		return options, err
	}
	if host := options.Upstream.Hostname(); options.Upstream.Scheme == "http" && !config.IsLoopback(host) && !f.allowHTTP {
		return options, fault.Input(fmt.Errorf("anyone on the path to %s could take a signature that is sent without TLS", host), "use https, or pass --allow-http")
	}
	if f.maxBody < 1 {
		return options, errors.New("--max-body must be 1 or more")
	}
	// A trial signature finds a wrong folder or flag now, and not at the first request.
	delivered, err := readFolder(f.dir)
	if err == nil {
		_, err = signWith(delivered, &http.Request{Method: http.MethodGet, URL: options.Upstream, Header: http.Header{}}, nil, options.SignOptions)
	}
	if err != nil || f.sequences == "" {
		return options, err
	}
	if delivered.RKDF.Master == nil {
		return options, fault.Input(fmt.Errorf("--sequences needs an RKDF secret, and %s has none", delivered.Record), "give the SAIP agent `rkdf: true`, and apply")
	}
	options.Sequences, err = httpproof.OpenSequences(f.sequences)
	return options, err
}

func parseUpstream(text string) (*url.URL, error) {
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || u.RawQuery != "" {
		return nil, errors.New("--upstream is not a URL such as http://127.0.0.1:3000, with no user and no query")
	}
	return u, nil
}

func (a *app) runProxy(ctx context.Context, flags proxyFlags, options signproxy.Options) error {
	if options.Logger = slog.New(slog.NewTextHandler(a.Stderr, nil)); a.JSON {
		options.Logger = slog.New(slog.NewJSONHandler(a.Stderr, nil))
	}
	listener, err := signproxy.Listen(flags.listen, flags.expose)
	if err != nil {
		return err
	}
	options.Local = !flags.expose && listener.Addr().Network() == "tcp"
	server := &http.Server{Handler: signproxy.New(options), ReadHeaderTimeout: 10 * time.Second, IdleTimeout: 90 * time.Second}
	failed := make(chan error, 2)
	if flags.metrics != "" {
		monitor := &http.Server{Handler: signproxy.Metrics(), ReadHeaderTimeout: server.ReadHeaderTimeout, IdleTimeout: server.IdleTimeout}
		scrapes, err := net.Listen("tcp", flags.metrics)
		if err != nil {
			return errors.Join(fmt.Errorf("--metrics: %w", err), listener.Close())
		}
		defer monitor.Close()
		go func() { failed <- monitor.Serve(scrapes) }()
	}
	go func() { failed <- server.Serve(listener) }()
	options.Logger.Info("signing", "listen", listener.Addr().String(), "upstream", options.Upstream.String())
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	options.Logger.Info("stopping")
	limited, cancel := context.WithTimeout(context.WithoutCancel(ctx), 10*time.Second)
	defer cancel()
	_ = server.Shutdown(limited) // what has not ended by then ends with the process
	return nil
}
