package lint

import (
	"errors"
	"net"
	"slices"
	"strings"
	"time"
	"unsafe"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// protocol is what the identity rules need to know about one protocol.
type protocol struct {
	name                records.Protocol
	version             string // in lower case
	home                string // where its records belong
	recordRule, keyRule *Rule
	maxTTL              uint32
	revokesByDeleting   bool
	read                func(got *reading, kind records.Kind, value string) error
}

var protocols = []*protocol{
	{records.ProtocolSAIP, "saip1", "_saip.<domain> or <instance>._saip.<domain>", ruleSAIPRecord, ruleSAIPKey, 300, true, readSAIP},
	{records.ProtocolUASI, "uasi1", "<selector>._uasi.<domain> or _uasi-policy.<domain>", ruleUASIRecord, ruleUASIKey, 86400, true, readUASI},
	{records.ProtocolApertoID, "apertoid1", "_apertoid.<domain> or <selector>._apertoid.<domain>", ruleApertoIDRecord, ruleApertoIDKey, 3600, false, readApertoID},
	{records.ProtocolDKIM, "dkim1", "<selector>._domainkey.<domain>", ruleDKIMRecord, ruleDKIMKey, 86400, false, readDKIM},
}

// protocolOf gives the protocol of an owner from records.Classify.
func protocolOf(owner records.Owner) *protocol {
	return protocols[slices.IndexFunc(protocols, func(p *protocol) bool { return p.name == owner.Protocol })]
}

// reading is what the rules use of a record, whichever its protocol.
type reading struct {
	record             *zone.Record
	problems, warnings records.Problems

	key                    records.PublicKey
	expires, intentExpires time.Time
	mac                    net.HardwareAddr
	include                zone.Name
	uasiPolicy             *records.UASIPolicy

	revoked, testing, enforcing bool
}

// read replaces the reading with that of a record.
func (got *reading) read(owner records.Owner, record *zone.Record) {
	*got = reading{record: record}
	if err := protocolOf(owner).read(got, owner.Kind, textOf(record)); err != nil {
		got.problems, _ = errors.AsType[records.Problems](err)
	}
}

// textOf is zone.JoinTXT with no copy of a lone string, which would double a fleet's records
// in memory. Nothing changes a record during a check, and a finding has text of its own.
func textOf(record *zone.Record) string {
	if data := record.Data; len(data) > 1 && int(data[0]) == len(data)-1 {
		return unsafe.String(&data[1], len(data)-1)
	}
	return zone.JoinTXT(record.Data)
}

func readSAIP(got *reading, kind records.Kind, value string) error {
	r, err := records.ParseSAIP(value)
	if err == nil && kind == records.KindKey && r.Key.IsZero() {
		err = records.Problems{{Cause: records.CauseMissingTag, Tag: "pk", Message: "an agent's record has no pk; add its public key"}}
	}
	got.warnings, got.key, got.expires, got.intentExpires, got.mac = r.Warnings, r.Key, r.Expires, r.ALOI.Expires, r.MAC
	return err
}

func readUASI(got *reading, kind records.Kind, value string) error {
	if kind != records.KindKey {
		p, err := records.ParseUASIPolicy(value)
		got.warnings, got.enforcing, got.uasiPolicy = p.Warnings, p.Mode == "enforce", &p
		return err
	}
	r, err := records.ParseUASI(value)
	got.warnings, got.key, got.expires, got.testing = r.Warnings, r.Key, r.Expires, r.Testing
	return err
}

func readApertoID(got *reading, kind records.Kind, value string) error {
	if kind != records.KindKey {
		p, err := records.ParseApertoIDPolicy(value)
		got.warnings, got.enforcing = p.Warnings, p.Mode == "reject"
		return err
	}
	r, err := records.ParseApertoID(value)
	got.warnings, got.key, got.expires, got.revoked, got.include = r.Warnings, r.Key, r.Expires, r.Revoked, r.Include
	return err
}

func readDKIM(got *reading, _ records.Kind, value string) error {
	r, err := records.ParseDKIM(value)
	got.warnings, got.key, got.revoked, got.testing = r.Warnings, r.Key, r.Revoked, r.Testing
	return err
}

// claimedProtocol gives the protocol whose version a TXT record starts with, in any case, or nil.
func claimedProtocol(record *zone.Record) *protocol {
	const longestStart = 24
	start := strings.TrimSpace(zone.JoinTXT(record.Data[:min(len(record.Data), longestStart)]))
	if version, ok := strings.CutPrefix(strings.ToLower(start), "v="); ok {
		for _, p := range protocols {
			if strings.HasPrefix(version, p.version) {
				return p
			}
		}
	}
	return nil
}

func claimsProtocol(record *zone.Record) bool { return claimedProtocol(record) != nil }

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

func (got *reading) expired(now time.Time) bool {
	return !got.expires.IsZero() && now.After(got.expires)
}
