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

// domain is what a zone holds for one domain in a protocol that has policies, or in DKIM, which UASI's apply to.
type domain struct {
	firstKey  *zone.Record
	usable    bool // some key could verify a message, or lives where it cannot be seen
	enforcing []*zone.Record
	// enforcingMail holds the UASI policies that a DKIM key can satisfy too (UASI -01 §9.2).
	enforcingMail []*zone.Record
}

func (c *identityChecker) tally(n *node, owner records.Owner, got *reading) {
	if owner.Protocol == records.ProtocolSAIP || c.tree.delegationOver(n) != nil {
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
	policy := cmp.Or(got.uasiPolicy, &records.UASIPolicy{})
	mail := owner.Protocol == records.ProtocolUASI && (owner.Kind == records.KindPolicy || owner.Label == "smtp") &&
		(len(policy.Bindings) == 0 || slices.Contains(policy.Bindings, "smtp"))
	switch {
	case !got.enforcing:
	case mail && policy.Alignment == "relaxed": // it is written for mail, which any subdomain's key may sign, in any zone
	case mail && policy.Alignment == "":
		d.enforcingMail = append(d.enforcingMail, got.record)
	default:
		d.enforcing = append(d.enforcing, got.record)
	}
	if c.tree.unsigned() {
		c.checkMinTrust(got.record, policy)
	}
}

// checkMinTrust is for an unsigned zone. Keys served over HTTPS do not help, as a verifier prefers those in DNS.
func (c *identityChecker) checkMinTrust(record *zone.Record, policy *records.UASIPolicy) {
	const problem = " is more than keys in an unsigned zone meet; sign the zone, or write mt=any"
	acts := func(mode string) bool { return mode == "report" || mode == "enforce" }
	switch {
	case policy.MinTrust == "dnssec" || policy.MinTrust == "https":
		c.add(ruleMinTrust, record, "mt="+policy.MinTrust+problem)
	case policy.MinTrust == "" && (acts(policy.Mode) || acts(policy.SubdomainMode)):
		c.add(ruleMinTrust, record, "the default, mt=https,"+problem)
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
				d = &domain{cmp.Or(earlier.firstKey, d.firstKey), earlier.usable || d.usable,
					slices.Concat(earlier.enforcing, d.enforcing), slices.Concat(earlier.enforcingMail, d.enforcingMail)}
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
	signsMail := map[zone.Name]bool{}
	for key, d := range domains {
		for name := key.name; key.protocol == records.ProtocolDKIM && d.usable && len(name) > 1; name = name.Parent() {
			signsMail[name] = true
		}
	}
	for key, d := range domains {
		if key.protocol != records.ProtocolDKIM {
			r.checkDomain(w, key, d, signsMail[key.name])
		}
	}
	if found && t.unsigned() {
		r.addForZone(ruleUnsigned, t.Origin.Bare()+" is not signed, so its keys can be forged on the way to a verifier; sign it with DNSSEC")
	}
	if t.SoftwareSAIPKeys {
		r.addForZone(ruleSoftwareKey, "SAIP allows master keys in software only for testing; in production, make them in a TPM or a PKCS #11 token")
	}
}

func (r *report) checkDomain(w *world, key domainKey, d *domain, signsMail bool) {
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
	if !signsMail && w.lookup(t, below("_domainkey", key.name)).tree == t {
		d.enforcing = append(d.enforcing, d.enforcingMail...)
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
