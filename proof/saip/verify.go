package saip

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/netip"
	"strconv"
	"strings"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// The results, beside those of package proof. None means that there is no header.
const (
	Malformed        proof.Result = "malformed"
	TimestampInvalid proof.Result = "timestamp_invalid"
	UnknownVendor    proof.Result = "unknown_vendor"
	NoKey            proof.Result = "no_key" // revoked, or never published
	Expired          proof.Result = "expired"
	SigInvalid       proof.Result = "sig_invalid"
	SelfAsserted     proof.Result = "self_asserted" // signed with the header's own pk, which DNS does not hold
	NonceReused      proof.Result = "nonce_reused"
	SequenceReused   proof.Result = "sequence_reused"
	MACMismatch      proof.Result = "mac_mismatch"
	SourceMismatch   proof.Result = "source_mismatch"
	ALOIMismatch     proof.Result = "aloi_mismatch"
)

// Class is a VICDM identity class (SAIP appendix C). FalseClaim deserves less trust than Anonymous.
type Class int

// The classes.
const (
	Anonymous Class = iota
	FalseClaim
	PartlyVerified
	Verified
)

// Options holds the receiver's choices.
type Options struct {
	// Vendors gives the domain for the first part of an id. No other vendor can pass.
	Vendors map[string]string
	// ASN gives the autonomous system of an address. Without it, asn is not checked.
	ASN func(context.Context, netip.Addr) (uint32, error)
	// TolerateSource lowers the class of a request from outside ip and asn, and does not fail it.
	TolerateSource bool
	// Sequences enables hmac-sha256. SequenceWindow is 1 to 10, and 5 by default.
	Sequences      Sequences
	SequenceWindow int
	// RequireSecretTag takes a secret only while the agent's record names it in rkdf. Without it, a record with no such tag takes any.
	RequireSecretTag bool
	Rules            []Rule
	// Registry, if set, is asked for a record when DNS fails or has no usable key.
	Registry Registry
}

// Verdict is the outcome for a request.
type Verdict struct {
	proof.Verdict
	ID    string `json:"id,omitempty"`
	Class Class  `json:"class"`
	// MACBound marks class 3+: the MAC address is attested too.
	MACBound bool `json:"mac_bound,omitempty"`
	// Priority is true if an Allow rule applies.
	Priority bool `json:"priority,omitempty"`
	// Telemetry is tm, for the audit log. The signature does not cover it.
	Telemetry []byte `json:"telemetry,omitempty"`
	// NextSequence is 0 unless the client should move to that rolling key.
	NextSequence uint64 `json:"next_sequence,omitempty"`
	// Violations are this request's, and Score the agent's running count.
	Violations []Violation `json:"violations,omitempty"`
	Score      int         `json:"score,omitempty"`
	// SelfReported is the violation that the agent has owned up to in this request.
	SelfReported *Violation `json:"self_reported,omitempty"`
}

// SetResponseHeaders adds SAIP-Next-Seq and SAIP-Violation, where they are due.
func (v Verdict) SetResponseHeaders(h http.Header) {
	if v.NextSequence > 0 {
		h.Set(NextSequenceHeader, strconv.FormatUint(v.NextSequence, 10))
	}
	if v.NextSequence > 0 && v.Result == SequenceReused {
		h.Set(ReusedHeader, "1")
	}
	for _, violation := range v.Violations {
		h.Add("SAIP-Violation", violation.String())
	}
}

// Verifier checks requests, and keeps each agent's rate and score in memory. It is safe for concurrent use.
type Verifier struct {
	config  proof.Config
	options Options
	rules   ruleSet
	ledger  *ledger
	parse   func(string) (records.SAIP, error)
}

// NewVerifier checks the options. It sends nothing.
func NewVerifier(config proof.Config, options Options) (*Verifier, error) {
	if options.SequenceWindow = cmp.Or(options.SequenceWindow, 5); options.SequenceWindow < 1 || options.SequenceWindow > 10 {
		return nil, fmt.Errorf("the SAIP sequence window is %d, and must be from 1 to 10", options.SequenceWindow)
	}
	vendors := make(map[string]string, len(options.Vendors))
	for vendor, domain := range options.Vendors {
		if checkID(vendor) != nil || strings.Contains(vendor, ".") {
			return nil, fmt.Errorf("the vendor %q cannot be the first part of an id, which takes a-z, 0-9, _ and -", vendor)
		}
		if vendors[vendor] = strings.TrimSuffix(strings.ToLower(domain), "."); !check.IsName("_saip." + vendors[vendor]) {
			return nil, fmt.Errorf("the domain %q of the vendor %s is not a DNS name", domain, vendor)
		}
	}
	options.Vendors = vendors
	rules, rulesErr := newRuleSet(options.Rules, vendors)
	ledger, ledgerErr := newLedger()
	config, err := check.WithDefaults(config)
	if err := cmp.Or(rulesErr, ledgerErr, err); err != nil {
		return nil, err
	}
	return &Verifier{config, options, rules, ledger, check.Remember(records.ParseSAIP)}, nil
}

// verification is the state of one request's checks.
type verification struct {
	check.Run
	options     Options
	parseRecord func(string) (records.SAIP, error)
	verdict     *Verdict
	request     Request
	header      header
	record      published // the one that vouches for the request
}

// Verify judges a request by the value of its header, which is empty if it has none.
func (v *Verifier) Verify(ctx context.Context, field string, request Request) Verdict {
	verdict := Verdict{Verdict: proof.Verdict{Protocol: records.ProtocolSAIP}}
	c := verification{Run: check.Start(v.config, &verdict.Verdict), options: v.options, parseRecord: v.parse, verdict: &verdict, request: request}
	if field == "" {
		c.Fail("header", proof.None, proof.CauseUnsigned, "the request has no SAIP header")
		c.Decide(proof.Accept, "an anonymous request is permitted")
		return verdict
	}
	verdict.Class = FalseClaim
	switch {
	case c.verify(ctx, field):
		c.Pass()
		if v.applyPolicy(&c); !verdict.Proved {
			verdict.Class, verdict.MACBound, verdict.Priority = FalseClaim, false, false
		}
	case verdict.Result == proof.TempError:
		c.Decide(proof.Defer, "the check could not be finished")
	default:
		c.Decide(proof.Reject, "an identity was claimed and not proved")
	}
	return verdict
}

func (c *verification) verify(ctx context.Context, field string) bool {
	if !c.parse(field) || !c.Timely(c.header.signed, check.Window, TimestampInvalid) || !c.findVendor() || !c.authenticate(ctx) || !c.checkMAC() {
		return false
	}
	class, ok := c.checkSource(ctx)
	if !ok || !c.Fresh(ctx, c.header.id, c.header.nonce, c.header.signed.Add(check.Window), NonceReused) || !c.checkALOIHash() {
		return false
	}
	c.verdict.Class, c.verdict.MACBound, c.verdict.Telemetry = class, c.header.mac != nil, c.header.telemetry
	return true
}

func (c *verification) parse(field string) bool {
	var err error
	c.header, err = parseHeader(field)
	if err := cmp.Or(err, c.request.check()); err != nil {
		return c.Fail("header", Malformed, proof.CauseMalformed, err.Error())
	}
	c.verdict.ID = c.header.id
	return c.OK("header", "claims to be ", c.header.id)
}

func (c *verification) findVendor() bool {
	vendor, _, _ := splitID(c.header.id)
	if c.Verdict.Domain = c.options.Vendors[vendor]; c.Verdict.Domain != "" {
		return c.OK("vendor", vendor, " is ", c.Verdict.Domain)
	}
	if c.header.claimedKey != nil {
		return c.selfAsserted()
	}
	return c.Fail("vendor", UnknownVendor, proof.CauseUnknownVendor, "the receiver knows no domain for the vendor "+vendor)
}
