package saip

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"

	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/proof"
)

// Effect is what a rule does to a verified request (SAIP §12).
type Effect string

// The effects.
const (
	Block    Effect = "block"
	Throttle Effect = "throttle"
	Degrade  Effect = "degrade" // to class 2
	Allow    Effect = "allow"   // with priority, and free of any wider rule
)

// Rule applies to a vendor, or to one of its types or instances. The narrowest
// rule that fits a request is the only one that applies.
//
// DNS does not say what type an agent is, so the type is its own word. A rule
// that must hold against a hostile agent names its instance.
type Rule struct {
	Vendor string
	// Set at most one of Type and Instance.
	Type, Instance string
	Effect         Effect
	// Rate is in requests a second, for all that the rule covers together. Throttle needs one, and Allow may have one.
	Rate float64
}

type target struct{ vendor, agentType, instance string }

type activeRule struct {
	Rule
	limiter *rate.Limiter
}

type ruleSet map[target]activeRule

func (r Rule) subject() string {
	switch {
	case r.Instance != "":
		return "the instance " + r.Instance + " of " + r.Vendor
	case r.Type != "":
		return "the type " + r.Type + " of " + r.Vendor
	}
	return "the vendor " + r.Vendor
}

func (r Rule) problem(vendors map[string]string) string {
	switch limits := r.Effect == Throttle || r.Effect == Allow; {
	case vendors[r.Vendor] == "":
		return "names a vendor that is not in Vendors"
	case r.Type != "" && r.Instance != "":
		return "has both a type and an instance"
	case checkID(cmp.Or(r.Type, r.Instance, r.Vendor)) != nil || strings.Contains(r.Instance, "."):
		return "can fit no id; an instance is the id's last part, in lower case"
	case !limits && r.Effect != Block && r.Effect != Degrade:
		return fmt.Sprintf("has the unknown effect %q", r.Effect)
	case (r.Effect == Throttle || r.Rate != 0) && !(r.Rate > 0):
		return "needs a rate above 0"
	case !limits && r.Rate != 0:
		return "has a rate, which only throttle and allow take"
	}
	return ""
}

func newRuleSet(rules []Rule, vendors map[string]string) (ruleSet, error) {
	set := ruleSet{}
	for _, rule := range rules {
		key, problem := target{rule.Vendor, rule.Type, rule.Instance}, rule.problem(vendors)
		if _, taken := set[key]; taken {
			problem = "stands twice"
		}
		if problem != "" {
			return nil, fmt.Errorf("the rule for %s %s", rule.subject(), problem)
		}
		active := activeRule{Rule: rule}
		if rule.Rate > 0 {
			active.limiter = rate.NewLimiter(rate.Limit(rule.Rate), burst(rule.Rate))
		}
		set[key] = active
	}
	return set, nil
}

// narrowest gives the zero rule if none fits.
func (s ruleSet) narrowest(id string) activeRule {
	vendor, agentType, instance := splitID(id)
	if rule, ok := s[target{vendor, "", instance}]; ok && instance != "" {
		return rule
	}
	if rule, ok := s[target{vendor, agentType, ""}]; ok {
		return rule
	}
	return s[target{vendor: vendor}]
}

// applyPolicy runs only for a verified request, so nobody can spend another's rate or spoil its score.
func (v *Verifier) applyPolicy(c *verification) {
	now, verdict, rule := v.config.Now(), c.verdict, v.rules.narrowest(c.header.id)
	var sanctioned bool
	verdict.Violations, verdict.Score, sanctioned = v.ledger.enter(verdict.Record, c.record.ALOI, c.request, c.checkSelfReport(), now)
	for _, violation := range verdict.Violations {
		c.Note("aloi", false, violation.String())
	}
	if c.record.ALOI.Intent != "" && len(verdict.Violations) == 0 {
		c.OK("aloi", "the request keeps to the letter of intent")
	}
	switch {
	case verdict.Score >= downgradeScore:
		verdict.Class = FalseClaim
	case rule.Effect == Degrade:
		verdict.Class = min(verdict.Class, PartlyVerified)
	}
	verdict.Priority = rule.Effect == Allow && verdict.Score < throttleScore

	byRule := func() string { return "the rule for " + rule.subject() + " says " + string(rule.Effect) }
	byScore := func() string { return "the agent's violation score is " + strconv.Itoa(verdict.Score) }
	switch {
	case rule.Effect == Block:
		c.Decide(proof.Reject, byRule())
	case verdict.Score >= blockScore:
		c.Decide(proof.Reject, byScore())
	case sanctioned:
		c.Decide(proof.Throttle, byScore())
	case rule.limiter != nil && !rule.limiter.AllowN(now, 1):
		c.Decide(proof.Throttle, byRule()+", and its rate is spent")
	case len(verdict.Violations) > 0:
		c.Decide(proof.Flag, byScore())
	case rule.Effect != "":
		c.Decide(proof.Accept, byRule())
	default:
		c.Decide(proof.Accept, "class "+strconv.Itoa(int(verdict.Class))+", and no rule applies")
	}
}
