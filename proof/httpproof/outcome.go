package httpproof

import (
	"slices"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
)

// Outcome is the judgement of one request.
type Outcome struct {
	// Verdicts has one entry for each protocol that the request uses, and for each Web Bot Auth signature. The one that decided Action is first.
	Verdicts []proof.Verdict
	// SAIP holds the class and the violations. It is nil if there is no SAIP header.
	SAIP *saip.Verdict
	// Action is the strictest of the verdicts' actions, and of the receiver's own rules.
	Action proof.Action
	// Rule is the receiver's rule that turned the request away, if one did.
	Rule Rule

	// signatures has every verdict, where Verdicts has only the best of UASI's.
	signatures []proof.Verdict
	sender     *proof.Verdict
}

// Rule is the name of an option that can turn a request away.
type Rule string

// The rules.
const (
	RuleStrict  Rule = "strict"
	RuleRequire Rule = "require"
	RuleAllow   Rule = "allow"
	RuleDeny    Rule = "deny"
)

// Identity gives the first verdict that proves who sent the request. Under Allow, a listed sender comes first.
func (o Outcome) Identity() (proof.Verdict, bool) {
	if o.sender != nil {
		return *o.sender, true
	}
	for _, verdict := range o.Verdicts {
		if verdict.Proved {
			return verdict, true
		}
	}
	return proof.Verdict{}, false
}

// Signatures gives a verdict for every signature, where Verdicts has only the best of UASI's. It must not be changed.
func (o Outcome) Signatures() []proof.Verdict { return o.signatures }

func (v *Verifier) decide(o *Outcome) {
	o.Action = proof.Accept
	for i, verdict := range o.Verdicts {
		action, rule := verdict.Action, Rule("")
		if strict := strictAction(verdict); v.options.Strict && check.Stricter(strict, action) {
			action, rule = strict, RuleStrict
		}
		if check.Stricter(action, o.Action) {
			o.Action, o.Rule, o.Verdicts[0], o.Verdicts[i] = action, rule, verdict, o.Verdicts[0]
		}
	}
	for _, verdict := range o.Verdicts {
		if verdict.Protocol != records.ProtocolUASI {
			o.signatures = append(o.signatures, verdict)
		}
	}
	if slices.ContainsFunc(o.signatures, func(claim proof.Verdict) bool { return v.deny.has(claim, true) }) {
		o.Action, o.Rule = proof.Reject, RuleDeny
	}
	if i := slices.IndexFunc(o.signatures, func(s proof.Verdict) bool { return s.Proved && v.allow.has(s, false) }); i >= 0 {
		o.sender = &o.signatures[i]
	}
	switch _, proved := o.Identity(); {
	case !o.Action.Admits():
		return
	case len(v.allow) > 0 && o.sender == nil:
		o.Action, o.Rule = proof.Reject, RuleAllow
	case v.options.Require && !proved:
		o.Action, o.Rule = proof.Reject, RuleRequire
	default:
		return
	}
	if slices.ContainsFunc(o.signatures, func(s proof.Verdict) bool { return s.Result == proof.TempError }) {
		o.Action = proof.Defer
	}
}

// strictAction is what becomes of a signature when its domain's policy has no say.
func strictAction(verdict proof.Verdict) proof.Action {
	switch {
	case verdict.Result == proof.Pass || verdict.Cause == proof.CauseUnsigned || verdict.Cause == proof.CauseBodyUnseen:
		return proof.Accept
	case verdict.Result == proof.TempError:
		return proof.Defer
	}
	return proof.Reject
}
