package lint

import (
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/eddsa"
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
	revoked, testing       bool
	mac                    net.HardwareAddr
	include                zone.Name
	enforcing              bool
	uasiPolicy             *records.UASIPolicy

	bareKey [ed25519.PublicKeySize]byte // what key refers to after readBareKey
}

// read replaces the reading with that of a record.
func (got *reading) read(owner records.Owner, record *zone.Record) {
	*got = reading{}
	if got.record = record; owner.Protocol == records.ProtocolSAIP && got.readBareKey() {
		return
	}
	if err := protocolOf(owner).read(got, owner.Kind, zone.JoinTXT(record.Data)); err != nil {
		got.problems, _ = errors.AsType[records.Problems](err)
	}
}

// readBareKey takes a sound SAIP record that has a key and no other tag, as keyzone writes it.
// A fleet's zone has a million of them, and the parser would allocate twice for each.
func (got *reading) readBareKey() bool {
	const start, keyLength = "v=saip1; pk=", 43
	data := got.record.Data
	if len(data) != 1+len(start)+keyLength || int(data[0]) != len(data)-1 || string(data[1:1+len(start)]) != start {
		return false
	}
	size, err := base64.RawURLEncoding.Decode(got.bareKey[:], data[1+len(start):])
	if err != nil || size != len(got.bareKey) || eddsa.CheckKey(got.bareKey) != nil {
		return false
	}
	got.key = records.PublicKey{Algorithm: records.Ed25519, Bytes: got.bareKey[:]}
	return true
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
