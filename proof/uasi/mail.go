package uasi

import (
	"bytes"
	"context"
	"crypto/rsa"
	"errors"
	"fmt"
	"net/mail"
	"strings"

	"github.com/emersion/go-msgauth/dkim"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// VerifyMail judges an RFC 5322 message by its DKIM signatures, under the policy
// at each one's d (UASI -01 §9.2), and by any UASI-Signature that it has.
//
// With a sender, only that domain's signatures count. Without one, any domain's
// do, so compare the verdict's Domain with the author; the policy of the domain
// in From then judges only a mail with no signature. An error means that raw is not a mail.
func (v *Verifier) VerifyMail(ctx context.Context, raw []byte, sender string) (Verdict, error) {
	parsed, err := mail.ReadMessage(bytes.NewReader(raw))
	if err != nil {
		return Verdict{}, fmt.Errorf("reading the mail: %.200q", err.Error())
	}
	m := Message{Binding: "smtp"}
	if parsed.Header.Get(Header) != "" {
		if m, err = Mail(raw); err != nil {
			return Verdict{}, err
		}
	}
	ctx, m.Domain = check.LimitLookups(ctx), bare(sender)
	fields, native := parsed.Header["Dkim-Signature"], m.values(Header)
	authors := 0
	for name, values := range parsed.Header {
		if strings.EqualFold(strings.TrimSpace(name), "From") { // the obsolete syntax allows space before the colon
			authors += len(values)
		}
	}
	if authors != 1 {
		// DKIM covers the last From, and a reader may be shown the first.
		return Verdict{Verdict: v.refuse(m, fmt.Sprintf("the mail has %d From fields, and must have one", authors))}, nil
	}
	if count := len(fields) + len(native); count > MaxSignatures {
		return v.refuseMany(m, count), nil
	}
	author := authorDomain(parsed.Header)
	checked := v.checkDKIM(ctx, m, raw, fields)
	for _, field := range native {
		c := v.start(m)
		c.verify(ctx, field)
		checked = append(checked, c)
	}
	for _, c := range checked {
		if c.Verdict.Result == proof.Pass && !within(author, c.Verdict.Domain) && !within(c.Verdict.Domain, author) {
			c.Note("from", false, "the author's domain is "+check.Quote(author)+", for which this signature does not speak")
		}
	}
	if len(checked) == 0 && m.Domain == "" {
		m.Domain = author
	}
	verdict := v.conclude(ctx, m, checked)
	// A mail service signs beside its customer, who is the one that matters.
	for _, one := range verdict.Signatures {
		if one.Proved && one.Domain == author && sender == "" {
			verdict.Verdict = one
			break
		}
	}
	return verdict, nil
}

func authorDomain(header mail.Header) string {
	address := header.Get("From")
	if list, err := header.AddressList("From"); err == nil && len(list) > 0 {
		address = list[0].Address
	}
	// A name in a character set that Go cannot decode must not hide the domain from its policy.
	if domain := bare(strings.TrimRight(address[strings.LastIndexByte(address, '@')+1:], "> \t")); check.IsName(domain) {
		return domain
	}
	return ""
}

func within(name, domain string) bool { return name == domain || strings.HasSuffix(name, "."+domain) }

// checkDKIM finds the keys itself, for their trust and their causes, and leaves the signatures to the library.
func (v *Verifier) checkDKIM(ctx context.Context, m Message, raw []byte, fields []string) []*verification {
	checked, keys := make([]*verification, len(fields)), map[string]string{}
	for i, field := range fields {
		if checked[i] = v.start(m); checked[i].parseDKIM(field) {
			if key := checked[i].findDKIMKey(ctx); key != "" {
				keys[checked[i].Verdict.Record] = key
			}
		}
	}
	if len(keys) == 0 {
		return checked
	}
	results, err := dkim.VerifyWithOptions(bytes.NewReader(raw), &dkim.VerifyOptions{
		MaxVerifications: MaxSignatures,
		LookupTXT:        func(name string) ([]string, error) { return []string{keys[strings.ToLower(name)]}, nil },
	})
	for i, c := range checked {
		switch {
		case c.Verdict.Result != "":
		case err != nil || len(results) != len(fields) || !strings.EqualFold(results[i].Domain, c.sig.domain):
			c.Fail("header", proof.PermError, proof.CauseMalformed, "the mail's header can be read in more than one way")
		case c.judgeDKIM(results[i]) && c.checkAlignment(ctx):
			c.PassWithBody(false)
		}
	}
	return checked
}

func (c *verification) parseDKIM(field string) bool {
	tags, err := check.ParseTags(field, false)
	if err == nil {
		err = tags.Require("d", "s")
	}
	if c.sig.domain, c.sig.selector = strings.ToLower(tags["d"]), strings.ToLower(tags["s"]); err == nil {
		err = c.sig.checkNames()
	}
	if err == nil && tags.Has("x") {
		c.sig.expires, err = tags.Time("x")
	}
	if err != nil {
		return c.Fail("header", proof.PermError, proof.CauseMalformed, "DKIM-Signature: "+err.Error())
	}
	c.Verdict.Domain, c.Verdict.Record = c.sig.domain, c.sig.selector+"._domainkey."+c.sig.domain
	c.OK("header", "DKIM claims to be ", c.Verdict.Record)
	return c.checkExpiry()
}

// findDKIMKey gives the record's text, or "" if it has set the result.
func (c *verification) findDKIMKey(ctx context.Context) string {
	name := c.Verdict.Record
	answer, err := c.Lookup(ctx, name)
	if !c.KeyAnswer(answer, err) {
		return ""
	}
	fail := func(cause proof.Cause, why string) string {
		c.Fail("key", proof.PermError, cause, name+" "+why) // RFC 6376 §6.1.2
		return ""
	}
	if len(answer.Values) == 0 {
		return fail(proof.CauseNoKey, "holds no key")
	}
	record, err := records.ParseDKIM(answer.Values[0])
	public, _ := record.Key.Crypto()
	switch key, isRSA := public.(*rsa.PublicKey); {
	case len(answer.Values) > 1:
		return fail(proof.CauseRecordInvalid, "holds more than one record")
	case record.Revoked:
		return fail(proof.CauseKeyRevoked, "is revoked")
	case err != nil:
		return fail(proof.CauseRecordInvalid, "is malformed: "+err.Error())
	case !c.NotRevoked(name, record.Key, proof.PermError):
		return ""
	case isRSA && key.N.BitLen() > maxRSABits:
		return fail(proof.CauseRecordInvalid, fmt.Sprintf("has a key of over %d bits", maxRSABits))
	}
	c.key.Testing, c.exactDomain = record.Testing, record.Strict
	c.OK("key", fmt.Sprintf("%s at %s (%s)", record.Key.Algorithm, name, answer.Security))
	return answer.Values[0]
}

func (c *verification) judgeDKIM(result *dkim.Verification) bool {
	err := result.Err
	if err == nil && c.exactDomain && !strings.HasSuffix(strings.ToLower(result.Identifier), "@"+c.sig.domain) {
		err = errors.New("the key has t=s, and i is in a subdomain")
	}
	// The library tells its failures apart only in words.
	switch {
	case err == nil:
		return c.OK("signature", "covers the body and ", check.Quote(strings.ToLower(strings.Join(result.HeaderKeys, ", "))))
	case strings.HasPrefix(err.Error(), "dkim: body hash did not"):
		return c.Fail("body", Fail, proof.CauseBodyHashMismatch, "the body is not the one that was signed")
	case strings.HasPrefix(err.Error(), "dkim: signature has expired"):
		return c.Fail("time", Fail, proof.CauseExpired, "the signature expired at "+check.Moment(result.Expiration))
	case dkim.IsPermFail(err):
		return c.Fail("signature", proof.PermError, proof.CauseMalformed, check.Quote(err.Error()))
	}
	return c.Fail("signature", Fail, proof.CauseSignatureInvalid, check.Quote(err.Error()))
}

// checkAlignment applies da. Under strict, the DKIM selector must also be one of the domain's UASI selectors.
func (c *verification) checkAlignment(ctx context.Context) bool {
	p, err := c.findPolicy(ctx)
	if err != nil {
		return c.FailLookup("alignment", err)
	}
	if p.alignment != "strict" {
		return c.OK("alignment", "relaxed: any selector of ", c.sig.domain, " counts")
	}
	name := c.sig.record()
	answer, err := c.Records(ctx, name, version)
	if err != nil {
		return c.FailLookup("alignment", err)
	}
	for _, value := range answer.Values {
		if key, err := c.parseKey(value); err == nil && (key.Expires.IsZero() || !c.Now.After(key.Expires)) {
			return c.OK("alignment", "strict: ", name, " is a UASI selector too")
		}
	}
	return c.Fail("alignment", Fail, proof.CauseNotAligned, p.name+" has da=strict, and "+name+" holds no valid UASI key")
}
