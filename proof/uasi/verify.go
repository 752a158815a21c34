package uasi

import (
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"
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
	config  proof.Config
	options Options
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
	return &Verifier{config, options}, nil
}

// verification is the state of one signature's checks.
type verification struct {
	check.Run
	options Options
	message Message
	sig     signature
	key     records.UASI
}

// Verify judges a message by all of its signatures.
func (v *Verifier) Verify(ctx context.Context, m Message) Verdict {
	m.Domain = strings.TrimSuffix(strings.ToLower(m.Domain), ".")
	fields := m.values(Header)
	if _, err := bindingOf(m); err != nil {
		return Verdict{Verdict: v.refuse(m, err.Error())}
	} else if len(fields) > MaxSignatures {
		return Verdict{Verdict: v.refuse(m, fmt.Sprintf("the message has %d signatures; the limit is %d", len(fields), MaxSignatures))}
	}
	var verdict Verdict
	for _, field := range fields {
		c := v.start(m)
		c.verify(ctx, field)
		c.applyPolicy(ctx)
		verdict.Signatures = append(verdict.Signatures, *c.Verdict)
		if counts := m.Domain == "" || m.Domain == c.Verdict.Domain; counts && outranks(*c.Verdict, verdict.Verdict) {
			verdict.Verdict = *c.Verdict
		}
	}
	if verdict.Result == "" {
		c := v.start(m)
		c.Verdict.Domain = m.Domain
		c.Fail("header", proof.None, "the message has no signature of its sender")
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
	return &verification{Run: check.Start(v.config, &proof.Verdict{Protocol: records.ProtocolUASI}), options: v.options, message: m}
}

func (v *Verifier) refuse(m Message, why string) proof.Verdict {
	c := v.start(m)
	c.Fail("header", proof.PermError, why)
	c.Decide(proof.Reject, "the message was not read")
	return *c.Verdict
}

// verify takes the steps of UASI §9.2.
func (c *verification) verify(ctx context.Context, field string) {
	if !c.parse(field) || !c.checkTime() || !c.findKey(ctx) || !c.checkBody() || !c.checkSignature(ctx) {
		return
	}
	if c.sig.nonce == "" || c.Fresh(ctx, c.sig.record(), c.sig.nonce, c.sig.expires, Fail) {
		c.Pass()
	}
}

func (c *verification) parse(field string) bool {
	var err error
	c.sig, err = parseSignature(field)
	if c.Verdict.Domain = c.sig.domain; err != nil {
		return c.Fail("header", proof.PermError, err.Error())
	}
	c.Verdict.Record = c.sig.record()
	if c.sig.binding != c.message.Binding {
		return c.Fail("header", Fail, fmt.Sprintf("signed for %s, and received over %s", check.Quote(c.sig.binding), c.message.Binding))
	}
	if err := bindings[c.message.Binding].checkSignable(c.sig.fields); err != nil {
		return c.Fail("header", proof.PermError, err.Error())
	}
	return c.OK("header", "claims to be "+c.sig.record())
}

func (c *verification) checkTime() bool {
	s := &c.sig
	if latest := s.signed.Add(c.options.MaxAge); s.nonce != "" && (s.expires.IsZero() || s.expires.After(latest)) {
		s.expires = latest
	}
	switch {
	case s.signed.After(c.Now.Add(check.Window)):
		return c.Fail("time", Fail, "signed at "+check.Moment(s.signed)+", which is in the future")
	case !s.expires.IsZero() && c.Now.After(s.expires):
		return c.Fail("time", Fail, "the signature expired at "+check.Moment(s.expires))
	}
	return c.OK("time", "signed at "+check.Moment(s.signed))
}

func (c *verification) findKey(ctx context.Context) bool {
	name := c.sig.record()
	answer, ok := c.KeyRecords(ctx, name, version)
	switch {
	case !ok:
		return false
	case len(answer.Values) == 0:
		return c.Fail("key", proof.None, name+" holds no key: it is revoked, retired or was never published")
	case len(answer.Values) > 1:
		return c.Fail("key", proof.PermError, name+" holds more than one key")
	}
	var err error
	switch c.key, err = records.ParseUASI(answer.Values[0]); {
	case err != nil:
		return c.Fail("key", proof.PermError, name+" is malformed: "+err.Error())
	case !c.key.Expires.IsZero() && c.Now.After(c.key.Expires):
		return c.Fail("key", Fail, "the key expired at "+check.Moment(c.key.Expires))
	case c.key.Key.Algorithm != c.sig.algorithm:
		return c.Fail("key", proof.PermError, fmt.Sprintf("the key is %s, and the signature %s", c.key.Key.Algorithm, c.sig.algorithm))
	case len(c.key.Hashes) > 0 && !slices.Contains(c.key.Hashes, "sha256"):
		return c.Fail("key", proof.PermError, "the key's h does not allow sha256")
	}
	return c.OK("key", fmt.Sprintf("%s at %s (%s)", c.sig.algorithm, name, answer.Security))
}

func (c *verification) checkBody() bool {
	body := c.sig.canonicalization.body(c.message.Body)
	if length := c.sig.length; length >= 0 {
		if length > len(body) || length < len(body) && !c.options.AllowUnsignedTail {
			return c.Fail("body", Fail, fmt.Sprintf("the signature covers %d bytes, and the body has %d", length, len(body)))
		}
		body = body[:length]
	}
	if hashOf(body) != c.sig.bodyHash {
		return c.Fail("body", Fail, "the body is not the one that was signed")
	}
	return c.OK("body", fmt.Sprintf("the hash of %d bytes matches", len(body)))
}

func (c *verification) checkSignature(ctx context.Context) bool {
	input, err := c.sig.signingInput(c.message)
	if err != nil {
		return c.Fail("signature", proof.PermError, err.Error())
	}
	valid := false
	if c.sig.algorithm == records.KDFHMACSHA256 {
		mac, ok := c.expectedMAC(ctx, input)
		if !ok {
			return false
		}
		valid = hmac.Equal(mac, c.sig.value)
	} else {
		valid = verifyWithKey(c.key.Key, input, c.sig.value)
	}
	covered := strings.Join(append(slices.Clone(c.sig.fields), "the body"), ", ")
	if !valid {
		return c.Fail("signature", Fail, "made with another key, or one of these has changed: "+covered)
	}
	return c.OK("signature", "covers "+covered)
}

func (c *verification) expectedMAC(ctx context.Context, input []byte) ([]byte, bool) {
	var secret, mac []byte
	var err error
	if c.options.Secret != nil {
		if secret, err = c.options.Secret(ctx, c.sig.domain, c.sig.selector); err != nil {
			return nil, c.Fail("signature", proof.TempError, "fetching the shared secret: "+err.Error())
		}
	}
	if len(secret) == 0 {
		return nil, c.Fail("signature", proof.PermError, "kdf-hmac-sha256 needs the shared secret, and the receiver has none for this selector")
	}
	if mac, err = c.sig.mac(secret, c.key.Key.Bytes, input); err != nil {
		return nil, c.Fail("signature", proof.PermError, err.Error())
	}
	return mac, true
}
