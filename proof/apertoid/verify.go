package apertoid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// The results, beside those of package proof. None means that the domain publishes no policy.
const (
	Malformed        proof.Result = "malformed"
	TimestampInvalid proof.Result = "timestamp_invalid"
	NonceReused      proof.Result = "nonce_reused"
	SigInvalid       proof.Result = "sig_invalid"
	Revoked          proof.Result = "revoked"
	Expired          proof.Result = "expired"
	URLMismatch      proof.Result = "url_mismatch"
	KeyMismatch      proof.Result = "key_mismatch" // also a new key whose prev does not verify
)

const version = "APERTOID1"

// Options holds the receiver's choices. The zero value works.
type Options struct {
	// Window is how far a signature's time may be from now: 60 to 600 seconds, 300 by default.
	Window time.Duration
	// KeyMemory is how long after its last use a key is kept to check its
	// successor's prev. The default is 5 minutes. An agent that rotates twice,
	// unseen, within this time is a KeyMismatch until the time is up.
	KeyMemory time.Duration
}

// Verifier checks requests. It is safe for concurrent use.
type Verifier struct {
	config      proof.Config
	options     Options
	known       *lru.Cache[string, knownKey]
	parse       func(string) (records.ApertoID, error)
	parsePolicy func(string) (records.ApertoIDPolicy, error)
}

// NewVerifier checks the options. It sends nothing.
func NewVerifier(config proof.Config, options Options) (*Verifier, error) {
	const agentsRemembered = 100_000
	options.Window, options.KeyMemory = cmp.Or(options.Window, check.Window), cmp.Or(options.KeyMemory, 5*time.Minute)
	if options.Window < time.Minute || options.Window > 10*time.Minute {
		return nil, fmt.Errorf("the ApertoID window is %s, and must be from 60 to 600 seconds", options.Window)
	}
	config, configErr := check.WithDefaults(config)
	known, err := lru.New[string, knownKey](agentsRemembered)
	if err := errors.Join(configErr, err); err != nil {
		return nil, err
	}
	return &Verifier{config, options, known, check.Remember(records.ParseApertoID), check.Remember(records.ParseApertoIDPolicy)}, nil
}

// verification is the state of one request's checks.
type verification struct {
	check.Run
	verifier *Verifier
	request  Request
	header   header
	mode     string // the policy's p, once it is known
	agent    records.ApertoID
}

// Verify judges a request by the value of its header.
func (v *Verifier) Verify(ctx context.Context, field string, request Request) proof.Verdict {
	verdict := proof.Verdict{Protocol: records.ProtocolApertoID}
	c := verification{Run: check.Start(v.config, &verdict), verifier: v, request: request}
	if c.parse(field) && c.Timely(c.header.signed, v.options.Window, TimestampInvalid) && c.findPolicy(ctx) && c.findAgent(ctx) && c.checkAgent() {
		c.checkSignature(ctx)
	}
	c.Decide(c.action())
	return verdict
}

func (c *verification) parse(field string) bool {
	var err error
	if c.header, err = parseHeader(field); err != nil {
		return c.Fail("header", Malformed, proof.CauseMalformed, err.Error())
	}
	c.Verdict.Domain, c.Verdict.Record = c.header.domain, c.header.record()
	if err := c.request.checkMethod(); err != nil {
		return c.Fail("header", Malformed, proof.CauseMalformed, err.Error())
	}
	return c.OK("header", "claims to be ", c.Verdict.Record)
}

func (c *verification) findPolicy(ctx context.Context) bool {
	name := "_apertoid." + c.header.domain
	answer, err := c.Records(ctx, name, version)
	// A verifier discards the records whose first tag is not the version (draft-ferro-dnsop-apertoid §7.1).
	answer.Values = slices.DeleteFunc(answer.Values, func(value string) bool {
		first, _, _ := strings.Cut(value, ";")
		return !check.HasVersion(first, version)
	})
	switch {
	case err != nil:
		return c.FailLookup("domain", err)
	case len(answer.Values) == 0:
		return c.Fail("domain", proof.None, proof.CauseNoPolicy, name+" holds no policy, so the domain does not use ApertoID")
	case len(answer.Values) > 1:
		return c.Fail("domain", proof.PermError, proof.CauseRecordInvalid, name+" holds more than one policy")
	}
	policy, err := c.verifier.parsePolicy(answer.Values[0])
	if err != nil {
		return c.Fail("domain", proof.PermError, proof.CauseRecordInvalid, name+" is malformed: "+err.Error())
	}
	c.mode = policy.Mode
	return c.OK("domain", name, " has p=", c.mode)
}

func (c *verification) checkSignature(ctx context.Context) {
	if c.agent.Key.IsZero() {
		c.Verdict.Result = proof.Pass
		c.Unprove("signature", proof.CauseNoKey, "the record has a url and no key, so anyone can send this header")
		return
	}
	switch valid := eddsa.Verify(c.agent.Key.Bytes, c.header.signingInput(c.request), c.header.signature); {
	case !valid && c.request.BodyUnseen:
		c.Fail("signature", proof.None, proof.CauseBodyUnseen, "the signature cannot be checked without the body")
		return
	case !valid:
		c.Fail("signature", SigInvalid, proof.CauseSignatureInvalid, "made with another key, or for another method, target or body")
		return
	}
	c.OK("signature", "covers the method, the target and the body")
	if c.Fresh(ctx, c.header.record(), c.header.nonce, c.header.signed.Add(c.verifier.options.Window), NonceReused) {
		c.PassWithBody(c.request.BodyUnseen)
	}
}

func (c *verification) action() (proof.Action, string) {
	switch result := c.Verdict.Result; {
	case result == proof.Pass:
		return proof.Accept, "the domain has declared the agent"
	case c.Verdict.Cause == proof.CauseBodyUnseen:
		return proof.Accept, "nothing was found wrong, so the request counts as unsigned"
	case result == Malformed || result == TimestampInvalid || result == NonceReused:
		return proof.Reject, "no policy admits a malformed, stale or replayed signature"
	case result == proof.TempError && (c.mode == "" || c.mode == "reject"):
		return proof.Defer, "the check could not be finished"
	case c.mode == "reject":
		return proof.Reject, "the domain has p=reject"
	case c.mode == "warn":
		return proof.Flag, "the domain has p=warn"
	case c.mode == "none":
		return proof.Accept, "the domain has p=none"
	}
	return proof.Accept, "no policy applies, so the request counts as unsigned"
}
