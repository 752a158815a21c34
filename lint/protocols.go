package lint

import (
	"errors"
	"net"
	"strings"
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// protocol is what the identity rules need to know about one protocol.
type protocol struct {
	version             string // in lower case
	home                string // where its records belong
	recordRule, keyRule *Rule
	maxTTL              uint32
	revokesByDeleting   bool
	read                func(kind records.Kind, value string) (reading, error)
}

var protocols = map[records.Protocol]*protocol{
	records.ProtocolSAIP:     {"saip1", "_saip.<domain> or <instance>._saip.<domain>", ruleSAIPRecord, ruleSAIPKey, 300, true, readSAIP},
	records.ProtocolUASI:     {"uasi1", "<selector>._uasi.<domain> or _uasi-policy.<domain>", ruleUASIRecord, ruleUASIKey, 86400, true, readUASI},
	records.ProtocolApertoID: {"apertoid1", "_apertoid.<domain> or <selector>._apertoid.<domain>", ruleApertoIDRecord, ruleApertoIDKey, 3600, false, readApertoID},
	records.ProtocolDKIM:     {"dkim1", "<selector>._domainkey.<domain>", ruleDKIMRecord, ruleDKIMKey, 86400, false, readDKIM},
}

// reading is what the rules use of a record, whichever its protocol.
type reading struct {
	record             *zone.Record
	problems, warnings records.Problems

	key                    records.PublicKey
	expires, intentExpires time.Time
	revoked, testing       bool
	mac                    net.HardwareAddr
	include                zone.Name
	enforcing              bool
	uasiPolicy             records.UASIPolicy
}

func readRecord(owner records.Owner, record *zone.Record) reading {
	got, err := protocols[owner.Protocol].read(owner.Kind, zone.JoinTXT(record.Data))
	got.record = record
	if err != nil {
		got.problems, _ = errors.AsType[records.Problems](err)
	}
	return got
}

func readSAIP(kind records.Kind, value string) (reading, error) {
	r, err := records.ParseSAIP(value)
	if err == nil && kind == records.KindKey && r.Key.IsZero() {
		err = records.Problems{{Cause: records.CauseMissingTag, Tag: "pk", Message: "an agent's record has no pk; add its public key"}}
	}
	return reading{warnings: r.Warnings, key: r.Key, expires: r.Expires, intentExpires: r.ALOI.Expires, mac: r.MAC}, err
}

func readUASI(kind records.Kind, value string) (reading, error) {
	if kind != records.KindKey {
		p, err := records.ParseUASIPolicy(value)
		return reading{warnings: p.Warnings, enforcing: p.Mode == "enforce", uasiPolicy: p}, err
	}
	r, err := records.ParseUASI(value)
	return reading{warnings: r.Warnings, key: r.Key, expires: r.Expires, testing: r.Testing}, err
}

func readApertoID(kind records.Kind, value string) (reading, error) {
	if kind != records.KindKey {
		p, err := records.ParseApertoIDPolicy(value)
		return reading{warnings: p.Warnings, enforcing: p.Mode == "reject"}, err
	}
	r, err := records.ParseApertoID(value)
	return reading{warnings: r.Warnings, key: r.Key, expires: r.Expires, revoked: r.Revoked, include: r.Include}, err
}

func readDKIM(_ records.Kind, value string) (reading, error) {
	r, err := records.ParseDKIM(value)
	return reading{warnings: r.Warnings, key: r.Key, revoked: r.Revoked, testing: r.Testing}, err
}

// claimedProtocol gives the protocol whose version a TXT record starts with, in any case.
func claimedProtocol(record *zone.Record) (records.Protocol, bool) {
	const longestStart = 24
	start := strings.TrimSpace(zone.JoinTXT(record.Data[:min(len(record.Data), longestStart)]))
	if version, ok := strings.CutPrefix(strings.ToLower(start), "v="); ok {
		for name, p := range protocols {
			if strings.HasPrefix(version, p.version) {
				return name, true
			}
		}
	}
	return "", false
}

func (p *protocol) ruleFor(cause records.Cause) *Rule {
	switch cause {
	case records.CauseKeyEncoding, records.CauseKeyLength, records.CauseKeyAlgorithm, records.CauseKeyInvalid:
		return p.keyRule
	case records.CauseKeyWeak:
		return ruleWeakKey
	case records.CausePrivateKey:
		return rulePrivateKey
	case records.CauseRepeatedTag:
		return ruleRepeatedTag
	}
	return p.recordRule
}

func warningRule(cause records.Cause) *Rule {
	switch cause {
	case records.CauseUnknownTag:
		return ruleUnknownTag
	case records.CauseKeyWeak:
		return ruleLegacyKey
	}
	return ruleDiscouraged
}

func (r *reading) expired(now time.Time) bool { return !r.expires.IsZero() && now.After(r.expires) }
