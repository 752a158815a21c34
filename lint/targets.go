package lint

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// isNameserver reports whether some NS record points at name, which makes its addresses glue.
func (t *tree) isNameserver(name zone.Name) bool {
	if t.nameservers == nil {
		t.nameservers = map[zone.Name]bool{}
		for i := range t.Records {
			if record := &t.Records[i]; record.Type == dns.TypeNS {
				t.nameservers[targetOf(record)] = true
			}
		}
	}
	return t.nameservers[name]
}

// checkTargets follows the names that records point at.
func (r *report) checkTargets(w *world) {
	t := r.tree
	for i := range t.nodes {
		n := &t.nodes[i]
		if n.cut != none || n.holds&(holdsNS|holdsCNAME|holdsDNAME|holdsOther) == 0 {
			continue
		}
		for record := range t.all(n) {
			switch record.Type {
			case dns.TypeNS, dns.TypeMX, dns.TypeSRV, dns.TypeCNAME, dns.TypeDNAME:
				r.checkTarget(w, n, record, targetOf(record))
			}
		}
	}
}

func (r *report) checkTarget(w *world, n *node, record *zone.Record, target zone.Name) {
	t := r.tree
	if t.doubled != "" && target.Within(t.doubled) {
		r.add(ruleDoubled, record, fmt.Sprintf("%s points at %s, which has the zone's name twice; end the name with a dot", describe(record), target.Bare()))
	}
	if r.checkAtSign(record, target) {
		return
	}
	switch record.Type {
	case dns.TypeDNAME:
	case dns.TypeCNAME:
		if _, identity := records.Classify(n.name); identity {
			return // the identity rules say more
		}
		if end := w.lookupTarget(t, target); end.known && end.node == nil {
			r.add(ruleCNAMEDangling, record, fmt.Sprintf("%s points at %s, which does not exist; add it, or end an outside name with a dot", describe(record), target.Bare()))
		} else if _, _, loops := w.resolve(t, target); loops {
			r.add(ruleCNAMELoop, record, describe(record)+" leads into a loop; point it at a name that has data")
		}
	default:
		if target != zone.Root { // "no such service" (RFC 7505, RFC 2782)
			r.checkHost(w, n, record, target)
		}
	}
}

func (r *report) checkHost(w *world, n *node, record *zone.Record, target zone.Name) {
	t := r.tree
	host := w.lookupTarget(t, target)
	if label := target.Label(); host.holds(holdsAddress) && !host.holds(holdsCNAME) && label[0] > '9' && !strings.Contains(label, ":") {
		return // the usual case, which needs no message to be made
	}
	points := fmt.Sprintf("%s points at %s", describe(record), target.Bare())
	if host.holds(holdsCNAME) {
		r.add(ruleTargetCNAME, record, points+", which is a CNAME; point it at the name that has the address (RFC 2181 §10.3)")
	}
	glue := t.find(target)
	hasGlue := glue != nil && glue.holds&holdsAddress != 0
	needsGlue := record.Type == dns.TypeNS && target.Within(t.Origin) && !t.Partial
	_, notAddress := netip.ParseAddr(strings.TrimSuffix(target.Bare(), "."+t.Origin.Bare()))
	switch {
	case notAddress == nil:
		r.add(ruleTargetAddress, record, points+", an address where a name belongs; give the host a name with an A record, and point at that")
	case hasGlue || host.holds(holdsAddress):
	case needsGlue && n != t.apex() && !target.Within(n.name) && t.inDelegation(target):
		r.add(ruleSiblingGlue, record, points+", which lies in another delegation and has no glue; add an A or AAAA record for it")
	case needsGlue && (target.Within(n.name) || !host.holds(holdsCNAME)):
		r.add(ruleMissingGlue, record, points+", which has no address, so resolvers cannot reach it; add glue, an A or AAAA record, or end an outside name with a dot")
	case host.known && !host.holds(holdsCNAME):
		r.add(ruleTargetAddress, record, points+", which has no address; add an A or AAAA record, or end an outside name with a dot")
	}
}

// inDelegation reports whether a name within the zone, existing or not, is delegated away.
func (t *tree) inDelegation(name zone.Name) bool {
	for t.find(name) == nil {
		name = name.Parent()
	}
	return t.delegationOver(t.find(name)) != nil
}
