package lint

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/parallel"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

const (
	expiryNotice = 7 * 24 * time.Hour
	revokedTTL   = 300
)

// identityChecker applies the identity rules to a share of a zone's names.
type identityChecker struct {
	report
	world      *world
	uses       []keyUse
	domains    map[domainKey]*domain
	covers     map[*node]*zone.Record // wildcards higher up, and an identity that each would answer for
	found      bool                   // the share has an identity record
	lastParent int32                  // of the last name that findCover saw
	texts      []*zone.Record
	readings   []reading
}

func (r *report) checkIdentities(w *world) (uses []keyUses) {
	const shareSize = 1024
	t := r.tree
	shares := slices.Collect(slices.Chunk(t.nodes, shareSize))
	checkers := make([]identityChecker, len(shares))
	_ = parallel.Each(len(shares), func(i int) error { // no share fails
		c := identityChecker{report: report{tree: t}, world: w, lastParent: none, domains: map[domainKey]*domain{}, covers: map[*node]*zone.Record{}}
		c.uses = make([]keyUse, 0, len(shares[i]))
		for j := range shares[i] {
			c.checkNode(&shares[i][j])
		}
		checkers[i] = c
		return nil
	})
	for i := range checkers {
		r.findings, uses = append(r.findings, checkers[i].findings...), append(uses, keyUses{t.File, checkers[i].uses})
	}
	r.checkSemicolons()
	r.checkDomains(w, checkers)
	return uses
}

func (c *identityChecker) checkNode(n *node) {
	if n.holds&(holdsTXT|holdsCNAME) == 0 {
		return
	}
	t := c.tree
	c.texts = t.appendRRset(c.texts[:0], n, dns.TypeTXT)
	for _, text := range c.texts {
		// A length byte may itself be above 127, so only the joined text can fail.
		if !utf8.Valid(text.Data) && !utf8.ValidString(textOf(text)) {
			c.add(ruleTextEncoding, text, describe(text)+" is not UTF-8, and is published as it is; unless it is meant as bytes, save the file as UTF-8")
		}
	}
	c.texts = c.checkMCP(c.texts)
	owner, ok := records.Classify(n.name)
	// Labels such as _adsp._domainkey belong to other protocols.
	if ok && owner.Kind == records.KindKey && owner.Label[0] == '_' {
		ok = slices.ContainsFunc(c.texts, claimsProtocol)
	}
	if !ok {
		c.checkOtherText()
		return
	}
	c.found = true
	if alias := t.first(n, dns.TypeCNAME); alias != nil {
		c.checkOwner(n, owner, alias, false)
		c.checkTTL(owner, alias, false)
		c.checkAlias(n, owner, alias)
	}
	if len(c.texts) == 0 {
		return
	}
	readings := c.checkTexts(n, owner, c.texts)
	c.checkOwner(n, owner, readings[0].record, readings[0].revoked)
	for i := range readings {
		got := &readings[i]
		c.tally(n, owner, got)
		if !got.key.IsZero() {
			c.noteKey(got.key, got.record)
		}
	}
}

// checkOtherText looks at TXT records that are at no identity's name.
func (c *identityChecker) checkOtherText() {
	for _, record := range c.texts {
		if records.HasPrivateKey(textOf(record)) {
			c.add(rulePrivateKey, record, describe(record)+" holds a private key; remove it, and replace the key")
		}
		// Mail providers keep DKIM records at names of their own, for customers' CNAMEs.
		if p := claimedProtocol(record); p != nil && p.name != records.ProtocolDKIM && !c.world.aliased[record.Name] {
			c.add(ruleMisplaced, record, fmt.Sprintf("%s holds a %s record, and verifiers do not look there; move it to %s", record.Name.Bare(), p.name.Title(), p.home))
		}
	}
}

// checkTexts judges the TXT records of one identity. Its result lasts until the next call.
func (c *identityChecker) checkTexts(n *node, owner records.Owner, texts []*zone.Record) []reading {
	// DKIM's version is optional, so its verifiers cannot pick their record out.
	skipsOthers := len(texts) > 1 && owner.Protocol != records.ProtocolDKIM && slices.ContainsFunc(texts, claimsProtocol)
	c.readings = slices.Grow(c.readings[:0], len(texts))
	for _, record := range texts {
		more := c.readings[:len(c.readings)+1]
		got := &more[len(c.readings)]
		if early := c.tree.readEarly(n, record); early != nil {
			*got = *early
			got.record = record
		} else {
			got.read(owner, record)
		}
		if skipsOthers && !claimsProtocol(record) && got.problems.Has(records.CauseVersion) && !got.problems.Has(records.CausePrivateKey) {
			c.add(ruleUnrelatedText, record, fmt.Sprintf("%s also holds text that is no %s record, which a verifier may pick; move it to another name", record.Name.Bare(), owner.Protocol.Title()))
			continue
		}
		c.readings = more
	}
	first, lasting := c.readings[0].record, 0
	var outlasting *reading
	for i := range c.readings {
		if got := &c.readings[i]; outlasting == nil || !outlasting.expires.IsZero() && (got.expires.IsZero() || got.expires.After(outlasting.expires)) {
			outlasting = got
		}
	}
	for i := range c.readings {
		got := &c.readings[i]
		if got.expires.IsZero() {
			lasting++
		}
		switch {
		case owner.Protocol != records.ProtocolSAIP && i > 0:
			c.add(ruleSeveralRecords, got.record, fmt.Sprintf("%s already has a record%s, and %s takes one; keep one, or give each key its own selector", first.Name.Bare(), where(first, got.record), owner.Protocol.Title()))
		case owner.Protocol == records.ProtocolSAIP && got.expires.IsZero() && lasting > 1:
			c.add(ruleSAIPOverlap, got.record, first.Name.Bare()+" has several records with no exp; remove the old one, or give it an exp")
		}
		c.checkReading(owner, got)
		c.checkDates(owner, got, got != outlasting && !outlasting.expired(c.world.now))
	}
	return c.readings
}

func (c *identityChecker) checkReading(owner records.Owner, got *reading) {
	record := got.record
	for _, problem := range got.problems {
		c.add(protocolOf(owner).ruleFor(problem.Cause), record, problem.Message)
	}
	for _, warning := range got.warnings {
		c.add(warningRule(warning.Cause), record, warning.Message)
	}
	c.checkTTL(owner, record, got.revoked)
	const locallyAdministered = 0x02
	if len(got.mac) > 0 && got.mac[0]&locallyAdministered != 0 && !got.key.IsZero() {
		if want := records.VirtualMAC(got.key); !bytes.Equal(got.mac, want) {
			c.add(ruleVirtualMAC, record, "mac is a virtual MAC, and not the one of this key; write mac="+strings.ToUpper(want.String()))
		}
	}
	isAgent := owner.Protocol == records.ProtocolApertoID && owner.Kind == records.KindKey
	switch {
	case got.revoked || len(got.problems) > 0:
	case got.include != "":
		c.checkInclude(got)
	case got.testing:
		c.add(ruleProvesNothing, record, "t=y tells verifiers not to reject failures; remove it when testing is over")
	case isAgent && got.key.IsZero():
		c.add(ruleProvesNothing, record, "the agent has no key, so it passes without proving anything; add k, pk and exp")
	}
}

func (c *identityChecker) checkTTL(owner records.Owner, record *zone.Record, revoked bool) {
	limit := protocolOf(owner).maxTTL
	switch {
	case record.TTL == 0 && owner.Protocol == records.ProtocolSAIP:
		c.add(ruleSAIPTTLZero, record, "the TTL is 0, and SAIP verifiers must not use such a key; write 300")
	case record.TTL == 0:
		c.add(ruleIdentityTTL, record, "the TTL is 0, so every message costs a query; write 300 or more")
	case owner.Kind == records.KindPolicy || owner.Kind == records.KindBindingPolicy:
	case revoked && owner.Protocol == records.ProtocolApertoID && record.TTL > revokedTTL:
		c.add(ruleIdentityTTL, record, fmt.Sprintf("the TTL is %d; a revocation record takes %d", record.TTL, revokedTTL))
	case !revoked && record.TTL > limit:
		c.add(ruleIdentityTTL, record, fmt.Sprintf("the TTL is %d, and a revoked key stays in caches that long; %s takes %d at most", record.TTL, owner.Protocol.Title(), limit))
	}
}

// checkDates spares a record that is succeeded: it is meant to run out.
func (c *identityChecker) checkDates(owner records.Owner, got *reading, succeeded bool) {
	now, record := c.world.now, got.record
	if got.revoked {
		return
	}
	checkEnd := func(what string, at time.Time, fix string) {
		switch {
		case at.IsZero() || at.After(c.world.noticeEnd):
		case now.After(at) && succeeded:
			c.add(ruleExpiring, record, fmt.Sprintf("%s expired at %s, and has a successor; remove it", what, stamp(at)))
		case now.After(at):
			c.add(ruleExpired, record, fmt.Sprintf("%s expired at %s; %s", what, stamp(at), fix))
		case !succeeded:
			c.add(ruleExpiring, record, fmt.Sprintf("%s expires at %s; %s", what, stamp(at), fix))
		}
	}
	checkEnd("the record", got.expires, "publish a new key, or a later expiry")
	checkEnd("the letter of intent", got.intentExpires, "renew aloi-expires")
	switch {
	case owner.Protocol != records.ProtocolApertoID:
	case got.expires.Sub(now) > records.ApertoIDMaxLifetime:
		c.add(ruleLifetime, record, fmt.Sprintf("exp is %s, more than 90 days ahead; write %d or less", stamp(got.expires), now.Add(records.ApertoIDMaxLifetime).Unix()))
	case got.expires.IsZero() && !got.key.IsZero() && len(got.problems) == 0:
		c.add(ruleLifetime, record, "the key never expires; add an exp at most 90 days ahead")
	}
}
