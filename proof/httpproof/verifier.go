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
)

// The errors for a request that is not looked at, beside ErrBodyTooLarge.
var (
	ErrHeaderTooLarge = errors.New("the signature headers are too large")
	ErrWrongHost      = errors.New("the request is for another host")
)

// Options holds the receiver's choices. The zero value verifies UASI and ApertoID; SAIP needs its Vendors.
type Options struct {
	proof.Config
	SAIP     saip.Options
	UASI     uasi.Options
	ApertoID apertoid.Options

	// Require turns away every request that proves no identity. Without it, an
	// unsigned request goes through, and so does a failed one under a lax policy.
	Require bool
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
	// Observe sees each outcome in Middleware, before the response is written. Logs and metrics go here.
	Observe func(*http.Request, Outcome)
}

// Outcome is the judgement of one request.
type Outcome struct {
	// Verdicts has one entry for each protocol that the request uses. The one that decided Action is first.
	Verdicts []proof.Verdict
	// SAIP holds the class and the violations. It is nil if there is no SAIP header.
	SAIP *saip.Verdict
	// Action is the strictest of the verdicts' actions, and of Require.
	Action proof.Action
}

// Identity gives the first verdict that proves who sent the request.
func (o Outcome) Identity() (proof.Verdict, bool) {
	for _, verdict := range o.Verdicts {
		if verdict.Proved {
			return verdict, true
		}
	}
	return proof.Verdict{}, false
}

// Verifier checks requests in all three protocols, with one resolver and one replay cache. It is safe for concurrent use.
type Verifier struct {
	options  Options
	saip     *saip.Verifier
	uasi     *uasi.Verifier
	apertoid *apertoid.Verifier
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
	if v.saip, err = saip.NewVerifier(config, options.SAIP); err != nil {
		return nil, err
	}
	if v.uasi, err = uasi.NewVerifier(config, options.UASI); err != nil {
		return nil, err
	}
	if v.apertoid, err = apertoid.NewVerifier(config, options.ApertoID); err != nil {
		return nil, err
	}
	return v, nil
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
	has := func(name string) bool { return len(r.Header.Values(name)) > 0 }
	var body []byte
	if has(uasi.Header) || has(apertoid.Header) {
		var err error
		if body, err = bufferBody(r, v.options.MaxBody); err != nil {
			return Outcome{}, err
		}
	}
	var outcome Outcome
	method, target := check.RequestLine(r)
	if field := single(r, saip.Header); field != "" {
		outcome.SAIP = new(v.saip.Verify(r.Context(), field, saip.Request{Method: method, Target: target, Source: v.options.Source(r), UserAgent: r.UserAgent()}))
		outcome.Verdicts = append(outcome.Verdicts, outcome.SAIP.Verdict)
	}
	sender := ask(v.options.Sender, r)
	if has(uasi.Header) || sender != "" {
		message := uasi.HTTP(r, body)
		message.Domain = sender
		outcome.Verdicts = append(outcome.Verdicts, v.uasi.Verify(r.Context(), message).Verdict)
	}
	if has(apertoid.Header) {
		request := apertoid.Request{Method: method, Target: target, Body: body, AgentURL: ask(v.options.AgentURL, r)}
		outcome.Verdicts = append(outcome.Verdicts, v.apertoid.Verify(r.Context(), single(r, apertoid.Header), request))
	}
	outcome.decide(v.options.Require)
	return outcome, nil
}

// single joins the values of a header that may stand only once, so that a second one makes it malformed.
func single(r *http.Request, name string) string { return strings.Join(r.Header.Values(name), "; ") }

func ask(hook func(*http.Request) string, r *http.Request) string {
	if hook == nil {
		return ""
	}
	return hook(r)
}

func (v *Verifier) checkEnvelope(r *http.Request) error {
	host := (&url.URL{Host: r.Host}).Hostname()
	if hosts := v.options.Hosts; len(hosts) > 0 && !slices.ContainsFunc(hosts, func(own string) bool { return strings.EqualFold(own, host) }) {
		return ErrWrongHost
	}
	for _, name := range []string{saip.Header, uasi.Header, apertoid.Header} {
		values := r.Header.Values(name)
		if len(values) > uasi.MaxSignatures || slices.ContainsFunc(values, func(value string) bool { return len(value) > proof.MaxSignature }) {
			return fmt.Errorf("%w: the limit for %s is %d of %d bytes each", ErrHeaderTooLarge, name, uasi.MaxSignatures, proof.MaxSignature)
		}
	}
	return nil
}

func (o *Outcome) decide(require bool) {
	o.Action = proof.Accept
	for i, verdict := range o.Verdicts {
		if check.Stricter(verdict.Action, o.Action) {
			o.Action, o.Verdicts[0], o.Verdicts[i] = verdict.Action, verdict, o.Verdicts[0]
		}
	}
	if _, proved := o.Identity(); require && !proved && o.Action.Admits() {
		o.Action = proof.Reject
		if slices.ContainsFunc(o.Verdicts, func(v proof.Verdict) bool { return v.Result == proof.TempError }) {
			o.Action = proof.Defer
		}
	}
}
