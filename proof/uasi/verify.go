package uasi

import (
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Fail is the result of a signature that is wrong, expired, replayed or made for
// another binding. The other results are those of package proof.
const Fail proof.Result = "fail"

// MaxSignatures is how many signatures one message may carry.
const MaxSignatures = 8

const version = "UASI1"

// Options holds the receiver's choices. The zero value works.
type Options struct {
	// Secret gives the shared secret of a kdf-hmac-sha256 selector, or nil if there is none.
	Secret func(ctx context.Context, domain, selector string) ([]byte, error)
	// MaxAge ends the life of a signature with a nonce, whatever its x says,
	// since the nonce must be kept that long. The default is an hour.
	MaxAge time.Duration
	// AllowUnsignedTail accepts a body that goes on past a signature's l.
	AllowUnsignedTail bool
	// Monitor flags what an enforcing policy would turn away (UASI §12.5).
	Monitor bool
	// RefuseRepeats admits a signature that has no nonce only once too, and only within MaxAge.
	RefuseRepeats bool
	// Fallback fetches a key from /.well-known/uasi-keys/ when its name does not
	// exist or DNS fails (UASI -01 §7.4). It is off if nil. See proof.NewFetcher.
	Fallback proof.Fetcher
}

// Verdict is the outcome for a message: that of its first proved signature, or
// else of the one with the strictest action.
type Verdict struct {
	proof.Verdict
	// Signatures holds the outcome for each signature, in the message's order.
	Signatures []proof.Verdict
}

// Verifier checks messages. It is safe for concurrent use.
type Verifier struct {
	config      proof.Config
	options     Options
	parseKey    func(string) (records.UASI, error)
	parsePolicy func(string) (records.UASIPolicy, error)
}

// NewVerifier checks the options. It sends nothing.
func NewVerifier(config proof.Config, options Options) (*Verifier, error) {
	if options.MaxAge = cmp.Or(options.MaxAge, time.Hour); options.MaxAge < 0 {
		return nil, errors.New("the UASI MaxAge is negative")
	}
	config, err := check.WithDefaults(config)
	if err != nil {
		return nil, err
	}
	return &Verifier{config, options, check.Remember(records.ParseUASI), check.Remember(records.ParseUASIPolicy)}, nil
}

// verification is the state of one signature's checks.
type verification struct {
	check.Run
	*Verifier
	message Message
	sig     signature
	input   []byte // what the signature signs
	key     records.UASI
	keyURL  string // where the key came from, if not from DNS
	policy  *policy
	// exactDomain is a DKIM key's t=s.
	exactDomain bool
}

// Verify judges a message by all of its signatures, in both forms. For DKIM, see VerifyMail.
func (v *Verifier) Verify(ctx context.Context, m Message) Verdict {
	ctx, m.Domain = check.LimitLookups(ctx), bare(m.Domain)
	fields, members := m.values(Header), profiled(m)
	if _, err := bindingOf(m); err != nil {
		return Verdict{Verdict: v.refuse(m, err.Error())}
	} else if count := len(fields) + len(members); count > MaxSignatures {
		return v.refuseMany(m, count)
	}
	var checked []*verification
	for _, field := range fields {
		c := v.start(m)
		c.verify(ctx, field)
		checked = append(checked, c)
	}
	for _, member := range members {
		c := v.start(m)
		c.verifyProfiled(ctx, member)
		checked = append(checked, c)
	}
	return v.conclude(ctx, m, checked)
}

func bare(domain string) string { return strings.TrimSuffix(strings.ToLower(domain), ".") }

// conclude applies each signature's policy, and picks the verdict for the message.
func (v *Verifier) conclude(ctx context.Context, m Message, checked []*verification) (verdict Verdict) {
	for _, c := range checked {
		c.applyPolicy(ctx)
		verdict.Signatures = append(verdict.Signatures, *c.Verdict)
		if counts := m.Domain == "" || m.Domain == c.Verdict.Domain; counts && outranks(*c.Verdict, verdict.Verdict) {
			verdict.Verdict = *c.Verdict
		}
	}
	if verdict.Result == "" {
		c := v.start(m)
		c.Verdict.Domain = m.Domain
		c.Fail("header", proof.None, proof.CauseUnsigned, "the message has no signature of its sender")
		c.applyPolicy(ctx)
		verdict.Verdict = *c.Verdict
	}
	return verdict
}

func outranks(a, b proof.Verdict) bool {
	switch {
	case a.Proved || b.Proved:
		return !b.Proved
	case a.Action == b.Action:
		return a.Result == proof.Pass && b.Result != proof.Pass
	}
	return check.Stricter(a.Action, b.Action)
}

func (v *Verifier) start(m Message) *verification {
	return &verification{Run: check.Start(v.config, &proof.Verdict{Protocol: records.ProtocolUASI}), Verifier: v, message: m}
}

func (v *Verifier) refuse(m Message, why string) proof.Verdict {
	c := v.start(m)
	c.Fail("header", proof.PermError, proof.CauseMalformed, why)
	c.Decide(proof.Reject, "the message was not read")
	return *c.Verdict
}

func (v *Verifier) refuseMany(m Message, count int) Verdict {
	return Verdict{Verdict: v.refuse(m, fmt.Sprintf("the message has %d signatures; the limit is %d", count, MaxSignatures))}
}

// verify takes the steps of UASI §9.2.
func (c *verification) verify(ctx context.Context, field string) {
	if c.parse(field) && c.checkTime() && c.findKey(ctx) && c.checkBody() && c.checkSignature(ctx) {
		c.finish(ctx)
	}
}

// finish ends the checks of a signature that has verified.
func (c *verification) finish(ctx context.Context) {
	nonce := c.sig.nonce
	if nonce == "" && c.options.RefuseRepeats {
		nonce = hashOf(c.input) // and not the signature's value, which ECDSA lets anyone change
	}
	if nonce != "" && !c.Fresh(ctx, c.Verdict.Record, nonce, c.sig.expires, Fail) {
		return
	}
	if c.sig.length >= 0 && c.options.AllowUnsignedTail && !c.message.BodyUnseen {
		c.Pass()
	} else {
		c.PassWithBody(c.message.BodyUnseen)
	}
	if keeper, ok := c.options.Fallback.(proof.Keeper); ok && c.keyURL != "" {
		keeper.Keep(c.keyURL)
	}
}

func (c *verification) parse(field string) bool {
	var err error
	c.sig, err = parseSignature(field)
	if c.Verdict.Domain = c.sig.domain; err != nil {
		return c.Fail("header", proof.PermError, proof.CauseMalformed, err.Error())
	}
	c.Verdict.Record = c.sig.record()
	if c.sig.binding != c.message.Binding {
		return c.Fail("header", Fail, proof.CauseContextMismatch, fmt.Sprintf("signed for %s, and received over %s", check.Quote(c.sig.binding), c.message.Binding))
	}
	if err := bindings[c.message.Binding].checkSignable(c.sig.fields); err != nil {
		return c.Fail("header", proof.PermError, proof.CauseMalformed, err.Error())
	}
	return c.OK("header", "claims to be ", c.Verdict.Record)
}

func (c *verification) checkTime() bool {
	s := &c.sig
	remembered := s.nonce != "" || c.options.RefuseRepeats
	if latest := s.signed.Add(c.options.MaxAge); remembered && (s.expires.IsZero() || s.expires.After(latest)) {
		s.expires = latest
	}
	if s.signed.After(c.Now.Add(check.Window)) {
		return c.Fail("time", Fail, proof.CauseNotYetValid, "the signature is not valid before "+check.Moment(s.signed)+", which is in the future")
	}
	return c.checkExpiry() && c.OKAt("time", "valid from ", s.signed)
}

func (c *verification) checkExpiry() bool {
	if expires := c.sig.expires; !expires.IsZero() && c.Now.After(expires) {
		return c.Fail("time", Fail, proof.CauseExpired, "the signature expired at "+check.Moment(expires))
	}
	return true
}

func (c *verification) checkBody() bool {
	if c.message.BodyUnseen {
		return true
	}
	body := c.sig.canonicalization.body(c.message.Body)
	if length := c.sig.length; length >= 0 {
		if length > len(body) || length < len(body) && !c.options.AllowUnsignedTail {
			return c.Fail("body", Fail, proof.CauseBodyHashMismatch, fmt.Sprintf("the signature covers %d bytes, and the body has %d", length, len(body)))
		}
		body = body[:length]
	}
	if hashOf(body) != c.sig.bodyHash {
		return c.Fail("body", Fail, proof.CauseBodyHashMismatch, "the body is not the one that was signed")
	}
	return c.OK("body", "the hash of ", strconv.Itoa(len(body)), " bytes matches")
}

func (c *verification) checkSignature(ctx context.Context) bool {
	var err error
	if c.input, err = c.sig.signingInput(c.message); err != nil {
		return c.Fail("signature", proof.PermError, proof.CauseMalformed, err.Error())
	}
	covered := append(slices.Clip(c.sig.fields), "the body")
	if c.sig.algorithm != records.KDFHMACSHA256 {
		return c.judgeSignature(verifyWithKey(c.key.Key, c.input, c.sig.value), covered)
	}
	mac, ok := c.expectedMAC(ctx, c.input)
	return ok && c.judgeSignature(hmac.Equal(mac, c.sig.value), covered)
}

func (c *verification) judgeSignature(valid bool, covered []string) bool {
	if !valid {
		return c.Fail("signature", Fail, proof.CauseSignatureInvalid, "made with another key, or one of these has changed: "+strings.Join(covered, ", "))
	}
	return c.Config.OmitSteps || c.OK("signature", "covers ", strings.Join(covered, ", "))
}

func (c *verification) expectedMAC(ctx context.Context, input []byte) ([]byte, bool) {
	var secret, mac []byte
	var err error
	if c.options.Secret != nil {
		if secret, err = c.options.Secret(ctx, c.sig.domain, c.sig.selector); err != nil {
			return nil, c.Fail("signature", proof.TempError, proof.CauseReceiverFailure, "fetching the shared secret: "+err.Error())
		}
	}
	if len(secret) == 0 {
		return nil, c.Fail("signature", proof.PermError, proof.CauseNoKey, "kdf-hmac-sha256 needs the shared secret, and the receiver has none for this selector")
	}
	if mac, err = c.sig.mac(secret, c.key.Key.Bytes, input); err != nil {
		return nil, c.Fail("signature", proof.PermError, proof.CauseRecordInvalid, err.Error())
	}
	return mac, true
}
