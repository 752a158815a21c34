package uasi

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/httpsig"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// tag marks the RFC 9421 signatures that follow UASI's profile (UASI -01 §9.1).
const tag = "uasi"

// profileAlgorithms has both RFC 9421's name for P-256 and UASI's.
var profileAlgorithms = map[string]records.Algorithm{httpsig.Ed25519: records.Ed25519, httpsig.ECDSAP256: records.ES256, "es256": records.ES256}

// Signed reports whether a request claims a UASI signature, in either form.
func Signed(header http.Header) bool {
	return len(header["Uasi-Signature"]) > 0 || hasTag(header[httpsig.InputHeader])
}

// hasTag looks at the text, so that other profiles' fields need not be well-formed.
func hasTag(inputs []string) bool {
	return slices.ContainsFunc(inputs, func(input string) bool { return strings.Contains(input, `tag="`+tag+`"`) })
}

// headerOf reads a message's fields as HTTP's.
type headerOf Message

// Values gives an absent Content-Type as empty, which is how the author's library signs a request with no body.
func (h headerOf) Values(name string) []string {
	values := Message(h).values(name)
	if len(values) == 0 && name == "content-type" {
		return []string{""}
	}
	return values
}

func (m Message) request() httpsig.Message {
	authority := m.first("@authority")
	target := strings.TrimPrefix(m.first("@target-uri"), "https://"+authority)
	return httpsig.Message{Method: m.first("@method"), Scheme: "https", Authority: authority, Target: target, Header: headerOf(m)}
}

// SignRFC9421 signs an HTTP request in the form of UASI -01, with an Ed25519 or
// P-256 key. The zero time means now.
//
// Add Signature-Input and Signature from the result beside any that the request
// has. For a body it may also hold the Content-Digest and Content-Type that the request lacks.
func (s Signer) SignRFC9421(m Message, at time.Time) (http.Header, error) {
	named := signature{domain: strings.ToLower(s.Domain), selector: strings.ToLower(s.Selector)}
	switch {
	case m.Binding != "http":
		return nil, errors.New("RFC 9421 signs only HTTP")
	case s.Key == nil || httpsig.AlgorithmOf(s.Key.Public()) == "":
		return nil, errors.New("the RFC 9421 form takes only ed25519 and es256 keys")
	case s.Lifetime < 0:
		return nil, errors.New("the lifetime is negative")
	}
	added, err := bodyHeaders(m)
	m.Fields = slices.Clone(m.Fields)
	for name, values := range added {
		m.Fields = appendFields(m.Fields, name, values)
	}
	request, at := m.request(), cmp.Or(at, time.Now())
	sig := httpsig.Signature{
		Components: httpsig.Components(s.covered(m, request.Target)...), KeyID: named.record(), Algorithm: httpsig.AlgorithmOf(s.Key.Public()),
		Created: at, Expires: at.Add(cmp.Or(s.Lifetime, bindings["http"].lifetime)), Nonce: check.Nonce(16), Tag: tag,
	}
	if err := cmp.Or(err, named.checkNames(), checkComponents(sig)); err != nil {
		return nil, err
	}
	if sig.Label, err = httpsig.FreeLabel(request.Header, tag); err != nil {
		return nil, err
	}
	if err := sig.Sign(request, s.Key); err != nil {
		return nil, err
	}
	input, value, err := sig.Members()
	added.Set(httpsig.InputHeader, input)
	added.Set(httpsig.SignatureHeader, value)
	return added, err
}

func bodyHeaders(m Message) (http.Header, error) {
	added := http.Header{}
	if len(m.values(httpsig.DigestHeader)) > 0 {
		if err := httpsig.CheckDigest(headerOf(m), m.Body); err != nil {
			return added, err
		}
	} else if len(m.Body) > 0 {
		added.Set(httpsig.DigestHeader, httpsig.Digest(m.Body))
	}
	if len(m.Body) > 0 && len(m.values("content-type")) == 0 {
		added.Set("Content-Type", "application/octet-stream")
	}
	return added, nil
}

// covered has @query only when there is one, since the author's library does not know it.
func (s Signer) covered(m Message, target string) []string {
	names := []string{"@method", "@authority", "@path"}
	if strings.Contains(target, "?") {
		names = append(names, "@query")
	}
	if len(m.Body) > 0 {
		names = append(names, "content-type", "content-digest")
	}
	for _, name := range s.Fields {
		if name = strings.ToLower(name); !slices.Contains(names, name) {
			names = append(names, name)
		}
	}
	return names
}

// checkComponents follows UASI -01 §9.1.2.
func checkComponents(sig httpsig.Signature) error {
	for _, c := range sig.Components {
		if slices.Contains(bindings["http"].forbidden, c.Name) {
			return fmt.Errorf("the field %s cannot be signed in this binding", check.Quote(c.Name))
		}
	}
	for _, name := range []string{"@method", "@authority", "@path"} {
		if !sig.Covers(name) && (name == "@method" || !sig.Covers("@target-uri")) {
			return errors.New("the signature must cover " + name)
		}
	}
	return nil
}

// profiled gives a message's signatures in the RFC 9421 form.
func profiled(m Message) []httpsig.Signature {
	inputs := m.values(httpsig.InputHeader)
	if m.Binding != "http" || !hasTag(inputs) {
		return nil
	}
	err := cmp.Or(check.Size(strings.Join(inputs, "")), check.Size(strings.Join(m.values(httpsig.SignatureHeader), "")))
	var found []httpsig.Signature
	if err == nil {
		found, err = httpsig.Parse(headerOf(m), tag)
	}
	if err != nil {
		return []httpsig.Signature{{Malformed: err}}
	}
	return found
}

func (c *verification) verifyProfiled(ctx context.Context, sig httpsig.Signature) {
	if err := c.readProfile(sig); err != nil {
		c.Fail("header", proof.PermError, proof.CauseMalformed, err.Error())
		return
	}
	c.OK("header", "claims to be ", c.Verdict.Record, ", in the RFC 9421 form")
	if c.checkTime() && c.findKey(ctx) && c.checkDigest(sig) && c.checkBase(sig) {
		c.finish(ctx)
	}
}

func (c *verification) readProfile(sig httpsig.Signature) error {
	selector, domain, _ := strings.Cut(strings.TrimSuffix(strings.ToLower(sig.KeyID), "."), "._uasi.")
	c.sig = signature{
		domain: domain, selector: selector, algorithm: profileAlgorithms[sig.Algorithm], signed: sig.Created, expires: sig.Expires, nonce: sig.Nonce, length: -1,
	}
	if c.sig.checkNames() == nil {
		c.Verdict.Domain, c.Verdict.Record = domain, c.sig.record()
	}
	switch {
	case sig.Malformed != nil:
		return sig.Malformed
	case c.Verdict.Record == "":
		return fmt.Errorf("keyid is %s, and must be <selector>._uasi.<domain>", check.Quote(sig.KeyID))
	case c.sig.algorithm == "":
		return fmt.Errorf("alg is %s, and must be ed25519, ecdsa-p256-sha256 or es256", check.Quote(sig.Algorithm))
	case sig.Created.IsZero() && sig.Expires.IsZero():
		return errors.New("the signature has neither created nor expires, and would never end")
	case len(sig.Nonce) > maxNonce:
		return fmt.Errorf("the nonce is over %d characters", maxNonce)
	case sig.Created.IsZero():
		// Then it may end no later than one that was made now.
		c.sig.signed = sig.Expires.Add(-c.options.MaxAge)
	}
	return checkComponents(sig)
}

// checkDigest hashes the body itself, since a signed Content-Digest says only what was meant to be sent.
func (c *verification) checkDigest(sig httpsig.Signature) bool {
	m := c.message
	switch {
	case m.BodyUnseen:
		return true
	case !sig.Covers("content-digest") && len(m.Body) > 0:
		return c.Fail("body", Fail, proof.CauseBodyHashMismatch, "the request has a body, and the signature does not cover content-digest")
	case !sig.Covers("content-digest"):
		return c.OK("body", "there is none")
	case len(m.Body) > 0 && !sig.Covers("content-type") && len(m.values("content-type")) > 0:
		return c.Fail("body", proof.PermError, proof.CauseMalformed, "the request has a body, and the signature does not cover content-type")
	}
	if err := httpsig.CheckDigest(headerOf(m), m.Body); err != nil {
		return c.Fail("body", Fail, proof.CauseBodyHashMismatch, err.Error())
	}
	return c.OK("body", "the hash of ", strconv.Itoa(len(m.Body)), " bytes matches")
}

func (c *verification) checkBase(sig httpsig.Signature) bool {
	request := c.message.request()
	var err error
	if c.input, err = sig.Base(request); errors.Is(err, httpsig.ErrAbsent) {
		return c.Fail("signature", Fail, proof.CauseSignatureInvalid, err.Error())
	} else if err != nil {
		return c.Fail("signature", proof.PermError, proof.CauseMalformed, err.Error())
	}
	names := make([]string, len(sig.Components))
	for i, component := range sig.Components {
		names[i] = component.Name
	}
	if !c.judgeSignature(httpsig.VerifyBase(publicKey(c.key.Key), c.input, sig.Value), names) {
		return false
	}
	if strings.Contains(request.Target, "?") && !sig.Covers("@query") && !sig.Covers("@target-uri") && !sig.Covers("@request-target") {
		c.Note("query", false, "the signature does not cover the query, which the draft allows")
	}
	return true
}
