package cli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/saip"
)

type proofVerifyFlags struct {
	resolver, source, agentURL, secret string
	trustResolver                      bool
	at                                 timeFlag
	vendors                            []string
}

func (a *app) proofVerifyCommand() *cobra.Command {
	var flags proofVerifyFlags
	command := &cobra.Command{
		Use:   "verify",
		Short: "Verify the raw HTTP request on standard input",
		Long: `Verify the raw HTTP request on standard input against DNS, and explain each step.
The scheme is taken to be https, and the authority comes from Host. The exit
status is 0 only for pass. It needs no configuration or state.`,
		Example: "  keyzone proof verify --resolver 127.0.0.1:5300 --vendor example=example.com < request.txt",
		Args:    takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			verifier, err := flags.verifier()
			if err != nil {
				return fault.Input(err, "")
			}
			request, err := a.readRequest()
			if err != nil {
				return fault.Input(err, "give it a request line, the headers, an empty line and the body")
			}
			outcome, err := verifier.Verify(request.WithContext(command.Context()))
			if err != nil {
				return fault.Input(err, "")
			}
			return a.explain(outcome)
		},
	}
	set := command.Flags()
	set.StringVar(&flags.resolver, "resolver", "", "the `ADDRESS` of a resolver or an authoritative server (default: the system's)")
	set.BoolVar(&flags.trustResolver, "trust-resolver", false, "believe the resolver's DNSSEC validation, though it is not on loopback")
	set.Var(&flags.at, "at", "judge timestamps and expiry at `TIME`: 2027-01-31, RFC 3339 or a Unix time")
	set.StringArrayVar(&flags.vendors, "vendor", nil, "`NAME=DOMAIN` gives the domain of a SAIP vendor; may repeat")
	set.StringVar(&flags.source, "source", "", "the sender's IP `ADDRESS`, to check against a SAIP record's ip")
	set.StringVar(&flags.agentURL, "agent-url", "", "the agent's `URL`, to check against an ApertoID record's url")
	set.StringVar(&flags.secret, "secret", "", "the delivered key.pem `FILE` of a UASI kdf-hmac-sha256 selector")
	return command
}

func (f proofVerifyFlags) verifier() (*httpproof.Verifier, error) {
	options := httpproof.Options{AgentURL: func(*http.Request) string { return f.agentURL }}
	var resolver proof.ResolverConfig
	if f.resolver != "" {
		resolver.Servers = []string{f.resolver}
	}
	if f.trustResolver {
		resolver.Trusted = []netip.Prefix{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}
	}
	var err error
	if options.Resolver, err = proof.NewResolver(resolver); err != nil {
		return nil, err
	}
	if at := f.at.Time; !at.IsZero() {
		options.Now = func() time.Time { return at }
	}
	if f.source != "" {
		source, err := netip.ParseAddr(f.source)
		if err != nil {
			return nil, fmt.Errorf("--source %q is not an IP address", f.source)
		}
		options.Source = func(*http.Request) netip.Addr { return source }
	}
	if f.secret != "" {
		secret, err := readSharedSecret(f.secret)
		if err != nil {
			return nil, err
		}
		options.UASI.Secret = func(context.Context, string, string) ([]byte, error) { return secret, nil }
	}
	if options.SAIP.Vendors, err = parseVendors(f.vendors); err != nil {
		return nil, err
	}
	return httpproof.NewVerifier(options)
}

func parseVendors(pairs []string) (map[string]string, error) {
	vendors := map[string]string{}
	for _, pair := range pairs {
		vendor, text, _ := strings.Cut(pair, "=")
		domain, err := parseName(text)
		if err != nil || vendor == "" || text == "" {
			return nil, fmt.Errorf("--vendor %q is not NAME=DOMAIN, such as acme=acme.example", pair)
		}
		if other, taken := vendors[vendor]; taken && other != domain.Bare() {
			return nil, fmt.Errorf("--vendor gives %q two domains", vendor)
		}
		vendors[vendor] = domain.Bare()
	}
	return vendors, nil
}

func readSharedSecret(path string) ([]byte, error) {
	text, err := textfile.ReadFile(path, 4096)
	if err != nil {
		return nil, err
	}
	block, _ := pem.Decode(text)
	if block == nil || block.Type != "UASI SHARED SECRET" {
		return nil, fmt.Errorf("%s is not the key.pem of a kdf-hmac-sha256 selector", path)
	}
	return block.Bytes, nil
}

// readRequest is as lenient as a request written by hand needs: lines may end in
// a bare LF, the last empty line may be missing, and so may Content-Length.
func (a *app) readRequest() (*http.Request, error) {
	const limit = http.DefaultMaxHeaderBytes + httpproof.DefaultMaxBody
	if isTerminal(a.stdin) {
		return nil, errors.New("standard input is a terminal, and must be a request")
	}
	raw, err := io.ReadAll(io.LimitReader(a.stdin, limit+1))
	if err != nil {
		return nil, fmt.Errorf("reading standard input: %w", err)
	}
	if len(raw) > limit {
		return nil, fmt.Errorf("the request is over %d bytes", limit)
	}
	if raw = bytes.TrimLeft(raw, "\ufeff\r\n"); len(raw) == 0 {
		return nil, errors.New("standard input is empty")
	}
	if !bytes.Contains(raw, []byte("\n\n")) && !bytes.Contains(raw, []byte("\n\r\n")) {
		raw = append(bytes.TrimRight(raw, "\r\n"), "\n\n"...)
	}
	input := bufio.NewReader(bytes.NewReader(raw))
	request, err := http.ReadRequest(input)
	if err != nil {
		return nil, fmt.Errorf("standard input is not an HTTP/1 request: %.200s", err.Error())
	}
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return nil, fmt.Errorf("the body does not fit its Content-Length or chunks: %w", err)
	}
	if rest, _ := io.ReadAll(input); len(bytes.TrimSpace(rest)) > 0 {
		if request.Header.Get("Content-Length") != "" || len(request.TransferEncoding) > 0 {
			a.remark("warning: %s after the end of the body did not count", count(len(rest), "byte"))
		} else {
			body = rest
		}
	}
	request.Body = io.NopCloser(bytes.NewReader(body))
	return request, nil
}

// proofResult leads with the first verdict that is not a pass, if there is one.
type proofResult struct {
	proof.Verdict
	Class      *saip.Class      `json:"class,omitempty"`
	Violations []saip.Violation `json:"violations,omitempty"`
	Others     []proof.Verdict  `json:"others,omitempty"`
}

func (a *app) explain(outcome httpproof.Outcome) error {
	verdicts := outcome.Verdicts
	if len(verdicts) == 0 {
		const reason = "the request has no SAIP, UASI-Signature or ApertoID-Signature header"
		verdicts = []proof.Verdict{{Result: proof.None, Action: outcome.Action, Reason: reason, Steps: []proof.Step{{Check: "header", Detail: reason}}}}
	}
	lead := max(slices.IndexFunc(verdicts, func(v proof.Verdict) bool { return v.Result != proof.Pass }), 0)
	result := proofResult{Verdict: verdicts[lead], Others: slices.Concat(verdicts[:lead], verdicts[lead+1:])}
	if outcome.SAIP != nil {
		result.Class, result.Violations = &outcome.SAIP.Class, outcome.SAIP.Violations
	}
	if !a.json {
		for _, verdict := range append(result.Others, result.Verdict) {
			a.printVerdict(verdict)
		}
	} else if err := printJSON(a, result); err != nil {
		return err
	}
	if result.Result == saip.UnknownVendor {
		a.remark("hint: give the vendor's domain with --vendor NAME=DOMAIN")
	}
	if result.Result != proof.Pass {
		return exit(exitFailed)
	}
	return nil
}

func (a *app) printVerdict(verdict proof.Verdict) {
	if verdict.Protocol != "" {
		a.say("%s", verdict.Protocol.Title())
	}
	var rows [][]string
	for _, step := range verdict.Steps {
		mark := "  NO"
		if step.OK {
			mark = "  ok"
		}
		rows = append(rows, []string{mark, step.Check, step.Detail})
	}
	a.table(rows)
	switch {
	case verdict.Proved:
		a.say("pass: signed by %s", verdict.Record)
	case verdict.Result == proof.Pass:
		a.say("pass, but the identity is not proved: %s", verdict.Reason)
	default:
		a.say("%s: %s", verdict.Result, verdict.Reason)
	}
}
