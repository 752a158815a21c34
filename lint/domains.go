package lint

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

type domainKey struct {
	protocol records.Protocol
	name     zone.Name
}

// domain is what a zone holds for one domain in a protocol that has policies.
type domain struct {
	firstKey  *zone.Record
	usable    bool // some key could verify a message, or lives where it cannot be seen
	enforcing []*zone.Record
}

func (c *identityChecker) tally(n *node, owner records.Owner, got *reading) {
	if owner.Protocol != records.ProtocolUASI && owner.Protocol != records.ProtocolApertoID || c.tree.delegationOver(n) != nil {
		return
	}
	key := domainKey{owner.Protocol, owner.Domain}
	d := c.domains[key]
	if d == nil {
		d = &domain{}
		c.domains[key] = d
	}
	if owner.Kind == records.KindKey && !got.revoked {
		d.firstKey = cmp.Or(d.firstKey, got.record)
		d.usable = d.usable || len(got.problems) == 0 && !got.expired(c.world.now)
	}
	if got.enforcing {
		d.enforcing = append(d.enforcing, got.record)
	}
	if (got.minTrust == "dnssec" || got.minTrust == "https") && c.tree.unsigned() {
		c.add(ruleMinTrust, got.record, "mt="+got.minTrust+" is more than keys in an unsigned zone meet; sign the zone, or write mt=any")
	}
}

// unsigned reports whether the zone is known to go out without signatures.
func (t *tree) unsigned() bool {
	return !t.signed && !t.WillBeSigned && (!t.Partial || t.asked != nil)
}

// checkDomains joins what the checkers saw, for the rules that span names.
func (r *report) checkDomains(w *world, checkers []identityChecker) {
	t := r.tree
	domains, covered := map[domainKey]*domain{}, map[*node]bool{}
	found := false
	for i := range checkers {
		c := &checkers[i]
		found = found || c.found
		for key, d := range c.domains {
			if earlier := domains[key]; earlier != nil {
				d = &domain{cmp.Or(earlier.firstKey, d.firstKey), earlier.usable || d.usable, slices.Concat(earlier.enforcing, d.enforcing)}
			}
			domains[key] = d
		}
		for wildcard, identity := range c.covers {
			if !covered[wildcard] {
				covered[wildcard] = true
				r.add(ruleWildcard, cmp.Or(t.first(wildcard, dns.TypeTXT), t.first(wildcard, dns.TypeCNAME)), fmt.Sprintf(
					"%s would answer for %s once that and its siblings are revoked; remove the wildcard, or keep a record at the name above the identities", wildcard.name.Bare(), identity.Name.Bare()))
			}
		}
	}
	for key, d := range domains {
		r.checkDomain(w, key, d)
	}
	if found && t.unsigned() {
		r.addForZone(ruleUnsigned, t.Origin.Bare()+" is not signed, so its keys can be forged on the way to a verifier; sign it with DNSSEC")
	}
	if t.SoftwareSAIPKeys {
		r.addForZone(ruleSoftwareKey, "SAIP allows master keys in software only for testing; in production, make them in a TPM or a PKCS #11 token")
	}
}

func (r *report) checkDomain(w *world, key domainKey, d *domain) {
	t := r.tree
	// below gives a name under domain. One that is too long matches nothing.
	below := func(label string, domain zone.Name) zone.Name {
		return zone.Name(string(rune(len(label)))+label) + domain
	}
	lacks := func(name zone.Name) bool {
		found := w.lookup(t, name)
		// A partial zone is taken to hold all of its domains' identity records.
		return (found.known || found.tree != nil && found.tree.asked == nil) && (!found.holds(holdsTXT|holdsCNAME) || found.node.name != name)
	}
	keys, what := below("_uasi", key.name), "UASI key"
	if key.protocol == records.ProtocolApertoID {
		keys, what = below("_apertoid", key.name), "ApertoID agent"
	}
	if !d.usable && t.asked == nil && w.lookup(t, keys).tree == t {
		for _, policy := range d.enforcing {
			r.add(rulePolicyNoKey, policy, fmt.Sprintf("the policy rejects what fails, and %s has no usable %s, so everything fails; publish one, or relax the policy", key.name.Bare(), what))
		}
	}
	if d.firstKey == nil {
		return
	}
	if key.protocol == records.ProtocolApertoID {
		if lacks(keys) {
			r.add(ruleNoPolicy, d.firstKey, fmt.Sprintf(`%s has no record, so verifiers ignore the agents; add TXT "v=APERTOID1; p=none" there`, keys.Bare()))
		}
		return
	}
	// A policy for one binding counts, and so does one that a parent domain hands down.
	policies := []zone.Name{below("_uasi-policy", key.name)}
	for _, binding := range records.UASIBindings() {
		policies = append(policies, below("_uasi-policy", below("_"+binding, key.name)))
	}
	for above := key.name; len(above) > len(t.Origin) && t.asked == nil; above = above.Parent() {
		policies = append(policies, below("_uasi-policy", above.Parent()))
	}
	if !slices.ContainsFunc(policies, func(name zone.Name) bool { return !lacks(name) }) {
		r.add(ruleUASINoPolicy, d.firstKey, fmt.Sprintf(`%s has no record, so receivers accept unsigned messages; add TXT "v=UASI1; p=report" there`, policies[0].Bare()))
	}
}
