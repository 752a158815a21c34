package uasi

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"golang.org/x/net/publicsuffix"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// policy is the published policy as it bears on one message.
type policy struct {
	name      string // where it was found
	mode      string // empty if none applies
	percent   int
	minTrust  string
	alignment string
	domain    string // that publishes it
	record    records.UASIPolicy
}

func (c *verification) applyPolicy(ctx context.Context) {
	action, why := c.action(ctx)
	switch {
	case action.Admits():
	case c.key.Testing:
		action, why = proof.Flag, why+", but the key is for testing (t=y)"
	case c.options.Monitor:
		action, why = proof.Flag, why+", but the receiver only monitors"
	}
	c.Decide(action, why)
}

// action is the table of UASI §10.1.
func (c *verification) action(ctx context.Context) (proof.Action, string) {
	result := c.Verdict.Result
	if result == proof.Pass && c.Verdict.Security == proof.Secure {
		return proof.Accept, "every policy accepts a pass under DNSSEC"
	}
	p, err := c.findPolicy(ctx)
	if err != nil {
		if result == proof.Pass {
			c.Unprove("trust", check.LookupCause(err), "the key's answer was not validated, and the domain's mt is unknown")
		}
		return proof.Defer, err.Error()
	}
	if p.mode == "" {
		return proof.Accept, "no policy applies"
	}
	why := p.name + " says " + p.mode
	met := p.minTrust == "any" || p.minTrust == "https" && c.Verdict.Trust == proof.HTTPSVerified
	if result == proof.Pass && p.mode != "none" && !met {
		c.Unprove("trust", proof.CauseTrustTooLow, "the domain has mt="+p.minTrust+", and the key's answer was not validated by a trusted resolver")
		result = Fail
	}
	switch {
	case result == proof.Pass || p.mode == "none" || result == proof.TempError && p.mode == "report":
		return proof.Accept, why
	case result == proof.TempError:
		return proof.Defer, why
	case rand.IntN(100) >= p.percent:
		return proof.Accept, fmt.Sprintf("%s, and the message is outside pct=%d", why, p.percent)
	case p.mode == "report":
		return proof.Flag, why
	}
	return proof.Reject, why
}

func (c *verification) findPolicy(ctx context.Context) (policy, error) {
	if c.policy == nil {
		p, err := c.nearestPolicy(ctx)
		if err != nil {
			return p, err
		}
		c.policy = &p
	}
	return *c.policy, nil
}

// Policy gives the policy that judges a domain's messages in one binding, and the domain that publishes it.
// Both are zero if none applies.
func (v *Verifier) Policy(ctx context.Context, domain, binding string) (publisher string, _ records.UASIPolicy, _ error) {
	c := v.start(Message{Binding: binding})
	c.Verdict.Domain = bare(domain)
	p, err := c.nearestPolicy(ctx)
	return p.domain, p.record, err
}

// nearestPolicy takes the nearest policy that covers the binding, and at each domain the binding's own first.
func (c *verification) nearestPolicy(ctx context.Context) (policy, error) {
	binding := c.message.Binding
	for i, domain := range policyDomains(c.Verdict.Domain) {
		for _, name := range []string{"_uasi-policy._" + binding + "." + domain, "_uasi-policy." + domain} {
			record, err := c.readPolicy(ctx, name)
			if err != nil {
				return policy{}, err
			}
			if record.Mode == "" {
				continue
			}
			if !covers(record, binding) {
				return policy{}, nil
			}
			p := policy{name: name, mode: record.Mode, percent: *cmp.Or(record.Percent, new(100)), minTrust: cmp.Or(record.MinTrust, "https"), alignment: record.Alignment}
			if p.domain, p.record = domain, record; i > 0 {
				p.mode = cmp.Or(record.SubdomainMode, record.Mode)
			}
			return p, nil
		}
	}
	return policy{}, nil
}

// readPolicy gives a policy with no mode if the name holds none that can be used.
func (c *verification) readPolicy(ctx context.Context, name string) (records.UASIPolicy, error) {
	if !check.IsName(name) {
		return records.UASIPolicy{}, nil
	}
	answer, err := c.Records(ctx, name, version)
	if err != nil || len(answer.Values) == 0 {
		return records.UASIPolicy{}, err
	}
	record, problem := c.parsePolicy(answer.Values[0])
	switch {
	case len(answer.Values) > 1:
		c.Note("domain", false, name+" is ignored: it holds more than one policy")
	case problem != nil:
		c.Note("domain", false, name+" is ignored: "+problem.Error())
	default:
		return record, nil
	}
	return records.UASIPolicy{}, nil
}

func covers(record records.UASIPolicy, binding string) bool {
	return len(record.Bindings) == 0 || slices.Contains(record.Bindings, binding) || binding == "mqtt5" && slices.Contains(record.Bindings, "mqtt")
}

// policyDomains gives a domain and its parents, up to the registered one. Of a
// deep name it keeps the top parents, so that a sender cannot cause many look-ups.
func policyDomains(domain string) []string {
	const maxParents = 4
	if domain == "" {
		return nil
	}
	if strings.Count(domain, ".") < 2 { // its parent is a top-level domain
		return []string{domain}
	}
	var parents []string
	if registered, err := publicsuffix.EffectiveTLDPlusOne(domain); err == nil {
		for parent := domain; len(parent) > len(registered); {
			_, parent, _ = strings.Cut(parent, ".")
			parents = append(parents, parent)
		}
	}
	return append([]string{domain}, parents[max(len(parents)-maxParents, 0):]...)
}
