package registry

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
)

// Advice says whether it is safe to have the domain's policy say enforce.
type Advice struct {
	// Answer is "yes", "no", "too early" or "unknown".
	Answer string `json:"answer"`
	// Policy is the mode that the state publishes, if any.
	Policy string `json:"policy,omitempty"`
	// Own counts the messages that are taken for the domain's own, and Rejected those of them that enforce turns away.
	Own      uasireport.Count `json:"own"`
	Rejected uasireport.Count `json:"rejected"`
	Reasons  []string         `json:"reasons"`
}

// It is safe if at most one message in tolerated is lost, over enough days and messages.
const (
	tolerated      = 1000
	enoughDays     = 7
	enoughMessages = 100
	day            = 24 * time.Hour
)

// tiers goes from the weakest to the strongest, and minTrusts holds the mt that each is the least for.
var (
	tiers     = []string{string(proof.DNSUnsigned), string(proof.HTTPSVerified), string(proof.DNSSECVerified)}
	minTrusts = []string{"any", "https", "dnssec"}
)

// advise leaves out what enforce is meant to reject: messages under revoked keys, and under selectors that have never passed.
func (s *summing) advise(policies map[string]records.UASIPolicy) Advice {
	advice := Advice{Answer: "unknown", Policy: policies[""].Mode}
	var failed, weak, foreign, untiered uasireport.Count
	for _, use := range s.keys {
		policy, own := policies[use.binding]
		if !own {
			policy = policies[""]
		}
		switch {
		case len(policy.Bindings) > 0 && slices.Contains(records.UASIBindings(), use.binding) && !slices.Contains(policy.Bindings, use.binding):
			continue
		case use.state == unknownKey && use.results.Pass == 0:
			foreign = foreign.Plus(use.results.Refusable())
			continue
		}
		advice.Own = advice.Own.Plus(max(use.results.Total()-use.revoked.Refused, 0))
		failed, untiered = failed.Plus(max(use.results.Refusable()-use.revoked.Refused, 0)), untiered.Plus(use.results.Pass)
		var low uasireport.Count
		for i, tier := range tiers {
			if untiered -= use.passes[tier]; i < slices.Index(minTrusts, cmp.Or(policy.MinTrust, "https")) {
				low = low.Plus(use.passes[tier])
			}
		}
		weak = weak.Plus(low)
	}
	advice.Rejected = failed.Plus(weak)
	say := func(format string, args ...any) {
		advice.Reasons = append(advice.Reasons, fmt.Sprintf(format, args...))
	}
	switch {
	case advice.Own == 0:
		say("no report counts a message of yours")
	case advice.Rejected > advice.Own/tolerated:
		advice.Answer = "no"
	case len(s.days) < enoughDays || advice.Own < enoughMessages:
		advice.Answer = "too early"
	default:
		advice.Answer = "yes"
	}
	if advice.Own > 0 {
		say("enforce rejects %d of your %d messages (%s)", advice.Rejected, advice.Own, Share(advice.Rejected, advice.Own))
	}
	if advice.Answer == "too early" {
		say("wait until the reports cover %d days and %d messages; they cover %d and %d", enoughDays, enoughMessages, len(s.days), advice.Own)
	}
	if weak > 0 {
		say("%d of those pass, but with less trust than min_trust demands; sign the zone and have its DS published, or set min_trust: any", weak)
	}
	if foreign > 0 {
		say("it also rejects %d under selectors that the state lacks and that never pass; check that those are forgeries", foreign)
	}
	if untiered > 0 && policies[""].MinTrust != "any" {
		say("%d passes name no trust tier, so min_trust could not be checked for them", untiered)
	}
	return advice
}

// Share gives a part in per cent. It rounds neither a few to none nor nearly all to all.
func Share(part, whole uasireport.Count) string {
	percent := 100 * float64(part) / float64(max(whole, 1))
	if part > 0 && part < whole {
		percent = min(max(percent, 0.01), 99.99)
	}
	return strings.TrimSuffix(fmt.Sprintf("%.2f", percent), ".00") + "%"
}
