package lint

import (
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// checkOwner judges the name that an identity record stands at.
func (c *identityChecker) checkOwner(n *node, owner records.Owner, record *zone.Record, revoked bool) {
	switch {
	case owner.Kind == records.KindBindingPolicy && !slices.Contains(records.UASIBindings(), owner.Label):
		c.add(ruleDiscouraged, record, fmt.Sprintf("%q is no registered binding; write one of %s", owner.Label, strings.Join(records.UASIBindings(), ", ")))
	case owner.Kind != records.KindKey:
	case n.name.IsWildcard():
		if !revoked {
			c.add(ruleWildcard, record, n.name.Bare()+" answers for every name that has no record, revoked ones included; give each identity its own record")
		}
		return
	case owner.Protocol == records.ProtocolApertoID && !isLDH(owner.Label):
		c.add(ruleApertoIDSelector, record, fmt.Sprintf("the selector %q is not one label of letters, digits and inner hyphens; rename it", owner.Label))
	case protocolOf(owner).revokesByDeleting && slices.ContainsFunc([]byte(owner.Label), func(c byte) bool { return !isLDHChar(c) && c != '_' }):
		c.add(ruleSelector, record, fmt.Sprintf("%q is not one label of letters, digits, - and _, so verifiers never ask for it; rename it", owner.Label))
	}
	if protocolOf(owner).revokesByDeleting && (owner.Kind == records.KindKey || owner.Kind == records.KindVendor) {
		c.findCover(n, record)
	}
}

// findCover looks for a wildcard such as *.example.com that would take over
// once this name, and the last of its siblings, is deleted (RFC 4592 §2.2).
func (c *identityChecker) findCover(n *node, record *zone.Record) {
	t := c.tree
	if n.parent == c.lastParent {
		return
	}
	c.lastParent = n.parent
	for above := n.parent; above != none; above = t.nodes[above].parent {
		if wildcard := t.find("\x01*" + t.nodes[above].name); wildcard != nil {
			if _, own := records.Classify(wildcard.name); !own && wildcard.holds&(holdsTXT|holdsCNAME) != 0 && c.covers[wildcard] == nil {
				c.covers[wildcard] = record
			}
			return
		}
		if t.nodes[above].first != none {
			return
		}
	}
}

func (c *identityChecker) checkAlias(n *node, owner records.Owner, alias *zone.Record) {
	last, end, loops := c.world.resolve(c.tree, targetOf(alias))
	switch target, isIdentity := records.Classify(last); {
	case loops:
		c.add(ruleIdentityLoop, alias, describe(alias)+" leads into a loop; point it at the name that has the record")
	case end.known && !end.holds(holdsTXT):
		c.add(ruleIdentityDangling, alias, fmt.Sprintf("%s leads to %s, which has no TXT record; publish it, or end an outside name with a dot", describe(alias), last.Bare()))
	case !end.holds(holdsTXT):
		c.tally(n, owner, &reading{record: alias})
	default:
		texts := end.tree.rrset(end.node, dns.TypeTXT)
		// A target of the same kind is judged at its own name.
		if !isIdentity || target.Protocol != owner.Protocol || (target.Kind == records.KindKey) != (owner.Kind == records.KindKey) {
			for i, text := range texts {
				texts[i] = &zone.Record{Name: alias.Name, Type: dns.TypeTXT, TTL: text.TTL, Data: text.Data, File: alias.File, Line: alias.Line}
			}
			from := len(c.findings)
			c.checkTexts(n, owner, texts)
			for i := range c.findings[from:] {
				c.findings[from+i].Message = "at " + last.Bare() + ", where this CNAME leads: " + c.findings[from+i].Message
			}
		}
		var got reading
		got.read(owner, texts[0])
		got.record = alias
		c.tally(n, owner, &got)
	}
}

// checkInclude follows an ApertoID include as a verifier would.
func (c *identityChecker) checkInclude(start *reading) {
	const maxHops = 2
	seen := []zone.Name{start.record.Name}
	for target := start.include; target != ""; {
		if slices.Contains(seen, target) {
			c.add(ruleInclude, start.record, "include leads back to "+target.Bare()+"; point it at the record that has the url")
			return
		}
		if seen = append(seen, target); len(seen) > 1+maxHops {
			c.add(ruleInclude, start.record, fmt.Sprintf("include takes a third hop, to %s, and verifiers follow two; include that name directly", target.Bare()))
			return
		}
		_, end, loops := c.world.resolve(c.tree, target)
		if !end.holds(holdsTXT) {
			if end.known || loops {
				c.add(ruleInclude, start.record, "include leads to "+target.Bare()+", which has no record; publish it, or correct the name")
			}
			return
		}
		var next reading
		next.read(records.Owner{Protocol: records.ProtocolApertoID, Kind: records.KindKey}, end.tree.first(end.node, dns.TypeTXT))
		if next.revoked {
			return
		}
		target = next.include
	}
}

var (
	// anyTag follows bare text. After quotes, only a protocol's own tags are suspect.
	anyTag = lazy.Regexp(`^[A-Za-z][\w-]*=`)
	ownTag = lazy.Regexp(`^(?i:pk|p|k|url|include|exp|x|status|rua)=`)
)

// checkSemicolons finds the tags that a master file took for a comment.
func (r *report) checkSemicolons() {
	type place struct {
		file string
		line int
	}
	suspects := map[place]bool{}
	for _, comment := range r.tree.Comments {
		if comment.AfterBareText && anyTag().MatchString(comment.Text) || ownTag().MatchString(comment.Text) {
			suspects[place{comment.File, comment.Line}] = true
		}
	}
	for i := 0; len(suspects) > 0 && i < len(r.tree.Records); i++ {
		record := &r.tree.Records[i]
		if record.Type != dns.TypeTXT || !suspects[place{record.File, record.Line}] {
			continue
		}
		if _, identity := records.Classify(record.Name); identity || strings.HasPrefix(zone.JoinTXT(record.Data), "v=") {
			r.add(ruleSemicolon, record, "a ; outside quotes starts a comment, so the tags after it are not published; put the whole value in quotes")
		}
	}
}
