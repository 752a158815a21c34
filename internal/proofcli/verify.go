package proofcli

import (
	"bufio"
	"bytes"
	"context"
	"encoding/pem"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/mail"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/textfile"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/proof/uasi"
)

type proofVerifyFlags struct {
	receiverFlags
	source, agentURL, secret, sender string
	proved                           bool
	at                               console.TimeFlag
}

func (a *app) proofVerifyCommand() *cobra.Command {
	var flags proofVerifyFlags
	command := &cobra.Command{
		Use:   "verify",
		Short: "Verify the raw HTTP request or the mail on standard input",
		Long: `Verify the raw HTTP request or the mail on standard input against DNS, and explain
each step. A request's scheme is taken to be https, and its authority comes from
Host. It needs no configuration or state.

The exit status is 0 for a pass that the policy admits. Some passes prove nothing,
so give --proved wherever the status grants anything.`,
		Example: "  keyzone proof verify --proved --resolver 127.0.0.1:5300 --vendor example=example.com < request.txt",
		Args:    console.Takes(0, 0),
		RunE: func(command *cobra.Command, _ []string) error {
			options, err := flags.options()
			if err == nil {
				err = flags.registries.readOnce(command.Context(), a.Console, &options)
			}
			if err != nil {
				return fault.Input(err, "")
			}
			outcome, err := a.verifyInput(command.Context(), options, flags.sender)
			if err != nil {
				return err
			}
			return a.explain(outcome, flags.proved)
		},
	}
	set := command.Flags()
	flags.register(set)
	set.BoolVar(&flags.proved, "proved", false, "exit 0 only if the sender's identity is proved")
	set.StringVar(&flags.sender, "sender", "", "the `DOMAIN` that a UASI request or a mail must be from")
	set.Var(&flags.at, "at", "judge timestamps and expiry at `TIME`: 2027-01-31, RFC 3339 or a Unix time")
	set.StringVar(&flags.source, "source", "", "the sender's IP `ADDRESS`, to check against a SAIP record's ip")
	set.StringVar(&flags.agentURL, "agent-url", "", "the agent's `URL`, to check against an ApertoID record's url")
	set.StringVar(&flags.secret, "secret", "", "the delivered key.pem `FILE` of a UASI kdf-hmac-sha256 selector")
	return command
}

func (f *proofVerifyFlags) options() (httpproof.Options, error) {
	options, err := f.receiverFlags.options()
	if err != nil {
		return options, err
	}
	if f.sender != "" {
		domain, err := config.ParseName(f.sender)
		if err != nil {
			return options, fmt.Errorf("--sender %q is not a domain", f.sender)
		}
		f.sender = domain.Bare()
	}
	options.AgentURL = func(*http.Request) string { return f.agentURL }
	options.Sender = func(*http.Request) string { return f.sender }
	if at := f.at.Time; !at.IsZero() {
		options.Now = func() time.Time { return at }
	}
	if f.source != "" {
		source, err := netip.ParseAddr(f.source)
		if err != nil {
			return options, fmt.Errorf("--source %q is not an IP address", f.source)
		}
		options.Source = func(*http.Request) netip.Addr { return source }
	}
	if f.secret != "" {
		secret, err := readSharedSecret(f.secret)
		if err != nil {
			return options, err
		}
		options.UASI.Secret = func(context.Context, string, string) ([]byte, error) { return secret, nil }
	}
	return options, nil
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

func (a *app) verifyInput(ctx context.Context, options httpproof.Options, sender string) (outcome httpproof.Outcome, _ error) {
	const hint = "give it a request line, the headers, an empty line and the body; or a mail with its From"
	requests, err := httpproof.NewVerifier(options)
	if err != nil {
		return outcome, fault.Input(err, "")
	}
	raw, err := a.readMessage()
	if err != nil {
		return outcome, fault.Input(err, hint)
	}
	if letter, ok := asMail(raw); ok {
		mails, err := uasi.NewVerifier(options.Config, options.UASI)
		if err != nil {
			return outcome, fault.Input(err, "")
		}
		verdict, err := mails.VerifyMail(ctx, letter, sender)
		if err != nil {
			return outcome, fault.Input(err, hint)
		}
		return httpproof.Outcome{Verdicts: []proof.Verdict{verdict.Verdict}, Action: verdict.Action}, nil
	}
	request, err := a.parseRequest(raw)
	if err != nil {
		return outcome, fault.Input(err, hint)
	}
	if outcome, err = requests.Verify(request.WithContext(ctx)); err != nil {
		return outcome, fault.Input(err, "")
	}
	return outcome, nil
}

func (a *app) readMessage() ([]byte, error) {
	const limit = 64 << 20
	if console.IsTerminal(a.Stdin) {
		return nil, errors.New("standard input is a terminal, and must be a request or a mail")
	}
	raw, err := io.ReadAll(io.LimitReader(a.Stdin, limit+1))
	if err != nil {
		return nil, fmt.Errorf("reading standard input: %w", err)
	}
	if len(raw) > limit {
		return nil, fmt.Errorf("standard input is over %d bytes", limit)
	}
	if raw = bytes.TrimLeft(raw, "\ufeff\r\n"); len(raw) == 0 {
		return nil, errors.New("standard input is empty")
	}
	return raw, nil
}

// asMail tells a mail, which starts with a field or with an mbox's line, from a request.
func asMail(raw []byte) ([]byte, bool) {
	first, rest, _ := bytes.Cut(raw, []byte("\n"))
	if bytes.HasPrefix(first, []byte("From ")) && !bytes.HasPrefix(bytes.TrimLeft(first[len("From"):], " \t"), []byte(":")) {
		raw = rest
	} else if name, _, _ := bytes.Cut(first, []byte(":")); bytes.ContainsRune(bytes.TrimSpace(name), ' ') {
		return nil, false
	}
	parsed, err := mail.ReadMessage(bytes.NewReader(raw))
	return raw, err == nil && len(parsed.Header["From"])+len(parsed.Header["Dkim-Signature"]) > 0
}

// parseRequest is as lenient as a request written by hand needs: lines may end in
// a bare LF, the last empty line may be missing, and so may Content-Length.
func (a *app) parseRequest(raw []byte) (*http.Request, error) {
	if !bytes.Contains(raw, []byte("\n\n")) && !bytes.Contains(raw, []byte("\n\r\n")) {
		raw = append(bytes.TrimRight(raw, "\r\n"), "\n\n"...)
	}
	input := bufio.NewReader(bytes.NewReader(raw))
	request, err := http.ReadRequest(input)
	if err != nil {
		return nil, fmt.Errorf("standard input is not an HTTP/1 request, nor a mail: %.200s", err.Error())
	}
	body, err := io.ReadAll(request.Body)
	if err != nil {
		return nil, fmt.Errorf("the body does not fit its Content-Length or chunks: %w", err)
	}
	if rest, _ := io.ReadAll(input); len(bytes.TrimSpace(rest)) > 0 {
		if request.Header.Get("Content-Length") != "" || len(request.TransferEncoding) > 0 {
			a.Remark("warning: %s after the end of the body did not count", console.Count(len(rest), "byte"))
		} else {
			body = rest
		}
	}
	request.Body = io.NopCloser(bytes.NewReader(body))
	return request, nil
}

// proofResult leads with the first verdict that is not a pass or is not admitted, if there is one.
type proofResult struct {
	proof.Verdict
	Class      *saip.Class      `json:"class,omitempty"`
	Violations []saip.Violation `json:"violations,omitempty"`
	Others     []proof.Verdict  `json:"others,omitempty"`
}

func (a *app) explain(outcome httpproof.Outcome, mustProve bool) error {
	verdicts := outcome.Verdicts
	if len(verdicts) == 0 {
		const reason = "the request has no SAIP, UASI-Signature or ApertoID-Signature header, and no Signature-Input tagged uasi or web-bot-auth"
		verdicts = []proof.Verdict{{Result: proof.None, Action: outcome.Action, Cause: proof.CauseUnsigned, Reason: reason, Steps: []proof.Step{{Check: "header", Detail: reason}}}}
	}
	lead := max(slices.IndexFunc(verdicts, func(v proof.Verdict) bool { return v.Result != proof.Pass || !v.Action.Admits() }), 0)
	result := proofResult{Verdict: verdicts[lead], Others: slices.Concat(verdicts[:lead], verdicts[lead+1:])}
	if outcome.SAIP != nil {
		result.Class, result.Violations = &outcome.SAIP.Class, outcome.SAIP.Violations
	}
	if !a.JSON {
		for _, verdict := range append(result.Others, result.Verdict) {
			a.printVerdict(verdict)
		}
	} else if err := console.PrintJSON(a.Console, result); err != nil {
		return err
	}
	if result.Result == saip.UnknownVendor {
		a.Remark("hint: give the vendor's domain with --vendor NAME=DOMAIN")
	}
	if _, proved := outcome.Identity(); result.Result != proof.Pass || !outcome.Action.Admits() || mustProve && !proved {
		return console.Exit(console.ExitFailed)
	}
	return nil
}

func (a *app) printVerdict(verdict proof.Verdict) {
	if verdict.Protocol != "" {
		a.Say("%s", verdict.Protocol.Title())
	}
	var rows [][]string
	for _, step := range verdict.Steps {
		mark := "  NO"
		if step.OK {
			mark = "  ok"
		}
		rows = append(rows, []string{mark, step.Check, step.Detail})
	}
	a.Table(rows)
	switch {
	case verdict.Proved:
		a.Say("pass: signed by %s", verdict.Record)
	case verdict.Result == proof.Pass:
		a.Say("pass, but the identity is not proved: %s", verdict.Reason)
	default:
		a.Say("%s: %s", verdict.Result, verdict.Reason)
	}
	if verdict.Result == proof.Pass && !verdict.Action.Admits() {
		a.Say("the policy says %s", verdict.Action)
	}
}
