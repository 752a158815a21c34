package httpproof

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/apertoid"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/proof/webbotauth"
)

// The errors for a request that is not looked at, beside ErrBodyTooLarge.
var (
	ErrHeaderTooLarge = errors.New("the signature headers are too large")
	ErrWrongHost      = errors.New("the request is for another host")
	// ErrOverloaded is for a request's Body to give, when the receiver has no room to hold it.
	ErrOverloaded = errors.New("too many bodies are being verified")
)

// The signature headers as an http.Header spells them, which spares each request the conversion.
const saipKey, uasiKey, apertoidKey, selfReportKey = "Saip", "Uasi-Signature", "Apertoid-Signature", "Saip-Self-Report"

// Options holds the receiver's choices. The zero value verifies UASI and ApertoID; SAIP needs its Vendors.
type Options struct {
	proof.Config
	SAIP     saip.Options
	UASI     uasi.Options
	ApertoID apertoid.Options
	// WebBotAuth is verified only if it has a Fetcher or Keys, since that lets a sender choose a host to be contacted.
	WebBotAuth webbotauth.Options

	// Require turns away every request that proves no identity. Without it, an
	// unsigned request goes through, and so does a failed one under a lax policy.
	Require bool
	// Strict turns away a failed signature whatever its domain's policy says, and defers one that cannot be checked.
	Strict bool
	// Allow turns away every request that does not prove one of these senders, and Deny
	// every request that claims one. An entry is a domain or a key's record, and its first
	// label may hold a *. Deny also takes a domain's subdomains, and wins over Allow.
	Allow, Deny []string
	// LogOnly makes Middleware hand on what it would turn away, with no Identity.
	LogOnly bool
	// Hosts lists this server's names, without ports. If it is empty, a UASI
	// signature made for another server passes here too, with that server's Host.
	Hosts []string
	// MaxBody defaults to DefaultMaxBody. A signed body is held in memory until it is verified.
	MaxBody int64

	// Source gives the sender's address, for SAIP's ip and asn. The default reads RemoteAddr; set it behind a proxy.
	Source func(*http.Request) netip.Addr
	// AgentURL gives the URL that an ApertoID agent is known to be at, if any.
	AgentURL func(*http.Request) string
	// Sender gives the domain that a request must be from, if any. Its UASI policy then judges an unsigned request too.
	Sender func(*http.Request) string
	// BodyUnseen reports whether the request may have a body that is not in it, as in
	// forward-auth. Then no body is read, and a signature that covers one proves nothing.
	BodyUnseen func(*http.Request) bool
	// Observe sees each outcome in Middleware, before the response is written. Logs and metrics go here.
	Observe func(*http.Request, Outcome)
	// ObserveError sees each request in Middleware that has no outcome, with the status that is due.
	ObserveError func(r *http.Request, status int, err error)
}

// Verifier checks requests in all the protocols, with one resolver and one replay cache. It is safe for concurrent use.
type Verifier struct {
	options     Options
	saip        *saip.Verifier
	uasi        *uasi.Verifier
	apertoid    *apertoid.Verifier
	bots        *webbotauth.Verifier
	allow, deny senders
}

// NewVerifier checks the options. It sends nothing.
func NewVerifier(options Options) (*Verifier, error) {
	if options.MaxBody = cmp.Or(options.MaxBody, DefaultMaxBody); options.MaxBody < 0 {
		return nil, errors.New("the limit on bodies is negative")
	}
	config, err := check.WithDefaults(options.Config)
	if err != nil {
		return nil, err
	}
	if options.Source == nil {
		options.Source = remoteAddr
	}
	v := &Verifier{options: options}
	if v.allow, err = parseSenders(options.Allow); err != nil {
		return nil, fmt.Errorf("the allow list: %w", err)
	}
	if v.deny, err = parseSenders(options.Deny); err != nil {
		return nil, fmt.Errorf("the deny list: %w", err)
	}
	if v.saip, err = saip.NewVerifier(config, options.SAIP); err != nil {
		return nil, err
	}
	if v.uasi, err = uasi.NewVerifier(config, options.UASI); err != nil {
		return nil, err
	}
	if v.apertoid, err = apertoid.NewVerifier(config, options.ApertoID); err != nil {
		return nil, err
	}
	if options.WebBotAuth.Fetcher != nil || len(options.WebBotAuth.Keys) > 0 {
		v.bots, err = webbotauth.NewVerifier(config, options.WebBotAuth)
	}
	return v, err
}

func remoteAddr(r *http.Request) netip.Addr {
	addr, _ := netip.ParseAddrPort(r.RemoteAddr)
	return addr.Addr()
}

// Verify judges an incoming request. If a signature covers the body, it reads
// the body and puts it back. An error means that there is no verdict.
func (v *Verifier) Verify(r *http.Request) (Outcome, error) {
	if err := v.checkEnvelope(r); err != nil {
		return Outcome{}, err
	}
	hasUASI, hasApertoID := uasi.Signed(r.Header), len(r.Header[apertoidKey]) > 0
	unseen := v.options.BodyUnseen != nil && v.options.BodyUnseen(r)
	var hasBot, botSignsBody bool
	if v.bots != nil {
		hasBot, botSignsBody = webbotauth.Signed(r.Header)
	}
	var body []byte
	if (hasUASI || hasApertoID || botSignsBody) && !unseen {
		var err error
		if body, err = bufferBody(r, v.options.MaxBody); err != nil {
			return Outcome{}, err
		}
	}
	ctx := check.LimitLookups(r.Context())
	var outcome Outcome
	method, target := check.RequestLine(r)
	if field := single(r, saipKey); field != "" {
		request := saip.Request{Method: method, Target: target, Source: v.options.Source(r), UserAgent: r.UserAgent(), SelfReport: single(r, selfReportKey)}
		outcome.SAIP = new(v.saip.Verify(ctx, field, request))
		outcome.Verdicts = append(outcome.Verdicts, outcome.SAIP.Verdict)
	}
	sender := ask(v.options.Sender, r)
	if hasUASI || sender != "" {
		message := uasi.HTTP(r, body)
		message.Domain, message.BodyUnseen = sender, unseen
		verdict := v.uasi.Verify(ctx, message)
		outcome.Verdicts = append(outcome.Verdicts, verdict.Verdict)
		outcome.signatures = slices.DeleteFunc(verdict.Signatures, func(s proof.Verdict) bool { return sender != "" && s.Domain != verdict.Domain })
	}
	if hasApertoID {
		request := apertoid.Request{Method: method, Target: target, Body: body, BodyUnseen: unseen, AgentURL: ask(v.options.AgentURL, r)}
		outcome.Verdicts = append(outcome.Verdicts, v.apertoid.Verify(ctx, single(r, apertoidKey), request))
	}
	if hasBot {
		outcome.Verdicts = append(outcome.Verdicts, v.bots.Verify(ctx, webbotauth.Request{Request: r, Body: body, BodyUnseen: unseen})...)
	}
	v.decide(&outcome)
	return outcome, nil
}

// single joins the values of a header that may stand only once, so that a second one makes it malformed.
func single(r *http.Request, key string) string { return strings.Join(r.Header[key], "; ") }

func ask(hook func(*http.Request) string, r *http.Request) string {
	if hook == nil {
		return ""
	}
	return hook(r)
}

func (v *Verifier) checkEnvelope(r *http.Request) error {
	host := strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), ".")
	if hosts := v.options.Hosts; len(hosts) > 0 && !slices.ContainsFunc(hosts, func(own string) bool { return strings.EqualFold(strings.TrimSuffix(own, "."), host) }) {
		return ErrWrongHost
	}
	for _, name := range []string{saipKey, uasiKey, apertoidKey} {
		values := r.Header[name]
		if len(values) > uasi.MaxSignatures || slices.ContainsFunc(values, func(value string) bool { return len(value) > proof.MaxSignature }) {
			return fmt.Errorf("%w: the limit for %s is %d of %d bytes each", ErrHeaderTooLarge, name, uasi.MaxSignatures, proof.MaxSignature)
		}
	}
	return nil
}
