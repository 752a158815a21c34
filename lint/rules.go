package lint

import (
	"slices"

	"github.com/agnivade/levenshtein"

	"github.com/keyzone/keyzone/zone"
)

// Rule is one kind of finding. Its name never changes.
type Rule struct {
	Name       string
	Severity   Severity
	Unservable bool // a zone that breaks it cannot be served
	Summary    string
}

func unservable(name, summary string) *Rule { return &Rule{name, Error, true, summary} }

func rule(name string, severity Severity, summary string) *Rule {
	return &Rule{name, severity, false, summary}
}

// Structure.
var (
	ruleSyntax        = unservable("syntax", "A line of the master file cannot be read")
	ruleSOA           = unservable("soa", "The zone does not have exactly one SOA, at its apex")
	ruleApexNS        = unservable("apex-ns", "The apex has no NS record")
	ruleOutOfZone     = unservable("out-of-zone", "A record lies outside the zone")
	ruleCNAMEConflict = unservable("cname-conflict", "A CNAME stands beside other data, or beside another CNAME")
	ruleDNAMEMultiple = unservable("dname-multiple", "A name has several DNAMEs")
	ruleDNAMEBesideNS = unservable("dname-delegation", "A DNAME stands beside a delegation")
	ruleBelowDNAME    = unservable("below-dname", "A record lies below a DNAME")
	ruleRRsetSize     = unservable("rrset-size", "An RRset does not fit in a DNS message with its signatures")
	ruleRRsetCount    = rule("rrset-count", Warning, "An RRset has more than the 100 records that BIND takes by default")
	ruleMissingGlue   = rule("missing-glue", Error, "A nameserver whose name is in the zone has no address")
	ruleSiblingGlue   = rule("missing-sibling-glue", Warning, "A delegation's nameserver lies in another delegation, and has no glue")
	ruleDSMisplaced   = rule("ds-misplaced", Error, "A DS record is not at a delegation; at the apex it is unservable")
	ruleWildcardNS    = unservable("wildcard-ns", "A wildcard is delegated")
	ruleHiddenByCut   = rule("hidden-by-cut", Warning, "A record at or below a delegation is never served")
	ruleTargetCNAME   = rule("target-cname", Warning, "An MX, NS or SRV record points at an alias")
	ruleTargetAddress = rule("target-address", Warning, "An MX, NS or SRV record points at a name with no address, or at an address")
	ruleCNAMEDangling = rule("cname-dangling", Warning, "A CNAME points at a name that does not exist")
	ruleCNAMELoop     = rule("cname-loop", Warning, "A chain of CNAMEs never ends")
	ruleKnotData      = rule("knot-refuses", Warning, "BIND takes a record for which a Knot secondary rejects the whole zone")
	ruleMixedTTL      = rule("mixed-ttl", Warning, "The records of one RRset have different TTLs")
	ruleDoubled       = rule("doubled-origin", Warning, "A name ends in the zone's name twice")
	ruleAtSign        = rule("at-sign", Warning, "A name ends in .@, which does not stand for the zone")
	ruleHostName      = rule("host-name", Warning, "A name is not ASCII, or an address record's name is not a host name")
	ruleTextEncoding  = rule("text-encoding", Warning, "A TXT record is not UTF-8, as when its file was saved in a code page")
	ruleSOATimers     = rule("soa-timers", Warning, "Secondaries would drop the zone before they retry a refresh")
	ruleIgnoreComment = rule("ignore-comment", Warning, "A keyzone:ignore comment names no known rule")
)

// Identity records.
var (
	ruleSAIPRecord       = rule("saip-record", Error, "A SAIP record has a missing or wrong tag")
	ruleSAIPKey          = rule("saip-key", Error, "A SAIP key has the wrong encoding, length or algorithm")
	ruleUASIRecord       = rule("uasi-record", Error, "A UASI key or policy record has a missing or wrong tag")
	ruleUASIKey          = rule("uasi-key", Error, "A UASI key has the wrong encoding, length or algorithm")
	ruleApertoIDRecord   = rule("apertoid-record", Error, "An ApertoID agent or policy record has a missing or wrong tag")
	ruleApertoIDKey      = rule("apertoid-key", Error, "An ApertoID key has the wrong encoding, length or algorithm")
	ruleDKIMRecord       = rule("dkim-record", Error, "A DKIM record has a missing or wrong tag")
	ruleDKIMKey          = rule("dkim-key", Error, "A DKIM key has the wrong encoding, length or algorithm")
	ruleMCPRecord        = rule("mcp-record", Error, "An MCP record has a missing, wrong or misplaced tag")
	ruleMCPKey           = rule("mcp-key", Error, "An MCP key has the wrong encoding, length or algorithm")
	ruleWeakKey          = rule("weak-key", Error, "A key is short RSA, or an Ed25519 point of small order")
	rulePrivateKey       = rule("private-key", Error, "A TXT record holds a private key")
	ruleRepeatedTag      = rule("repeated-tag", Error, "A tag stands twice in one record")
	ruleSeveralRecords   = rule("several-records", Error, "A name that takes one record has several")
	ruleExpired          = rule("expired", Error, "A key or a letter of intent has expired")
	ruleSAIPTTLZero      = rule("saip-ttl-zero", Error, "A SAIP record has TTL 0, which verifiers must refuse")
	ruleVirtualMAC       = rule("saip-vmac", Error, "A virtual MAC is not the one that its key gives")
	ruleApertoIDSelector = rule("apertoid-selector", Error, "An ApertoID selector is not one letter-digit-hyphen label")
	ruleInclude          = rule("apertoid-include", Error, "An include leads nowhere, loops, or takes more than two hops")
	ruleIdentityLoop     = rule("identity-cname-loop", Error, "The CNAMEs from an identity's name never end")
	ruleIdentityHidden   = rule("identity-hidden", Error, "An identity record at or below a delegation is never served")
	ruleIdentityDoubled  = rule("identity-doubled-origin", Error, "An identity's name ends in the zone's name twice")
	ruleSemicolon        = rule("unquoted-semicolon", Error, "A ; outside quotes turned the rest of a record into a comment")
	ruleIdentityDangling = rule("identity-cname-dangling", Warning, "The CNAME at an identity's name leads to no TXT record")
	ruleKeyReuse         = rule("key-reuse", Warning, "Two identities share a key")
	ruleLegacyKey        = rule("dkim-short-key", Warning, "A DKIM key is RSA with fewer than 2048 bits")
	ruleExpiring         = rule("expiring", Warning, "A record expires within 7 days, or has expired beside its successor")
	ruleLifetime         = rule("apertoid-lifetime", Warning, "An ApertoID key expires more than 90 days ahead, or never")
	ruleIdentityTTL      = rule("identity-ttl", Warning, "A TTL is 0, or so high that revocation is slow")
	ruleSAIPOverlap      = rule("saip-overlap", Warning, "A SAIP name has several records that never expire")
	ruleMCPSeveral       = rule("mcp-several-keys", Warning, "A domain has several MCP keys, and each can log in")
	ruleUnknownTag       = rule("unknown-tag", Warning, "A record has a tag that verifiers ignore")
	ruleDiscouraged      = rule("discouraged-value", Warning, "A value is unregistered, or in a form that some verifiers refuse")
	ruleSelector         = rule("selector", Warning, "A SAIP or UASI label is one that no request can name")
	ruleNoPolicy         = rule("apertoid-no-policy", Warning, "A domain has ApertoID agents and no policy")
	rulePolicyNoKey      = rule("policy-without-key", Warning, "An enforcing policy has no usable key")
	ruleMinTrust         = rule("uasi-min-trust", Warning, "A policy's mt asks for more than an unsigned zone gives")
	ruleWildcard         = rule("identity-wildcard", Warning, "A wildcard would answer for a revoked name")
	ruleMisplaced        = rule("misplaced-record", Warning, "An identity record is at a name that no verifier asks for")
	ruleUnrelatedText    = rule("unrelated-text", Warning, "Other text stands beside an identity record")
	ruleUASINoPolicy     = rule("uasi-no-policy", Note, "A domain has UASI keys and no policy")
	ruleProvesNothing    = rule("proves-nothing", Note, "A key is in testing mode, or an ApertoID agent has none")
	ruleSoftwareKey      = rule("saip-software-key", Note, "SAIP master keys are kept in software")
	ruleUnsigned         = rule("unsigned-zone", Note, "A zone with identity records is not signed")
)

// Web Bot Auth directories.
var (
	ruleDirectoryResponse  = rule("directory-response", Error, "A directory has another status than 200, or the wrong media type")
	ruleDirectoryKey       = rule("directory-key", Error, "A directory, or a key in it, is malformed or of a kind that verifiers refuse")
	ruleDirectorySignature = rule("directory-signature", Error, "A key has not signed its directory, or not for long enough")
	ruleDirectoryEmpty     = rule("directory-empty", Warning, "A directory has no key")
	ruleDirectoryCaching   = rule("directory-caching", Warning, "A directory has no max-age, or one so long that revocation is slow")
	ruleDirectoryUnchecked = rule("directory-unchecked", Note, "A directory's headers or its host are not known")
)

// Signed zones.
var (
	ruleNoDNSKEY         = rule("dnskey-missing", Error, "A zone has signatures or denial records, and no zone key")
	ruleSignatureMissing = rule("signature-missing", Error, "An RRset lacks a signature for one of the zone's algorithms")
	ruleSignatureBogus   = rule("signature-bogus", Error, "A signature does not match its data")
	ruleSignatureDates   = rule("signature-dates", Error, "A signature has expired, or is not valid yet")
	ruleDenialChain      = rule("denial-chain", Error, "The NSEC or NSEC3 chain is missing or wrong")
	ruleCDS              = rule("cds", Error, "CDS, CDNSKEY and DNSKEY disagree")
	ruleZONEMD           = rule("zonemd", Error, "A ZONEMD digest does not match the zone")
	ruleIterations       = rule("nsec3-iterations", Error, "NSEC3 has extra iterations (RFC 9276)")
	ruleNSEC3Parameters  = rule("nsec3-parameters", Warning, "NSEC3 has a salt or opt-out (RFC 9276)")
	ruleWeakAlgorithm    = rule("weak-algorithm", Warning, "A DNSKEY or DS uses MD5, SHA-1, DSA, GOST, or RSA below 2048 bits")
	ruleSignatureEnding  = rule("signature-expiring", Warning, "Signatures have under 7 days and under a fifth of their lifetime left")
	ruleSOAExpire        = rule("soa-expire", Warning, "A secondary that is cut off would answer for longer than its signatures last")
	ruleUnverifiable     = rule("dnssec-unverifiable", Warning, "Signatures or hashes could not be checked")
	ruleUnusedDNSSEC     = rule("dnssec-unused", Note, "Validators ignore a signature or a second chain, as during a rollover")
)

// Live checks.
var (
	ruleLiveUnreachable = rule("live-unreachable", Error, "A nameserver does not answer for the zone")
	ruleLiveDisagree    = rule("live-disagree", Error, "Nameservers give different answers")
	ruleLiveDS          = rule("live-ds", Error, "No DS at the parent matches a key that signs the DNSKEY set")
	ruleLiveMissing     = rule("live-missing", Error, "A named selector has no record")
	ruleLiveSerial      = rule("live-serial", Warning, "Nameservers have different serials")
	ruleLiveNoDS        = rule("live-no-ds", Warning, "A signed zone has no DS at its parent")
	ruleLiveSkipped     = rule("live-skipped", Note, "A check needs a resolver or a network that is not there")
)

var allRules = []*Rule{
	ruleSyntax, ruleSOA, ruleApexNS, ruleOutOfZone, ruleCNAMEConflict, ruleDNAMEMultiple, ruleDNAMEBesideNS, ruleBelowDNAME,
	ruleRRsetSize, ruleWildcardNS, ruleMissingGlue, ruleDSMisplaced, ruleRRsetCount, ruleKnotData, ruleSiblingGlue, ruleHiddenByCut, ruleTargetCNAME, ruleTargetAddress,
	ruleCNAMEDangling, ruleCNAMELoop, ruleMixedTTL, ruleDoubled, ruleAtSign, ruleHostName, ruleTextEncoding, ruleSOATimers, ruleIgnoreComment,

	ruleSAIPRecord, ruleSAIPKey, ruleUASIRecord, ruleUASIKey, ruleApertoIDRecord, ruleApertoIDKey, ruleDKIMRecord, ruleDKIMKey, ruleMCPRecord, ruleMCPKey,
	ruleWeakKey, rulePrivateKey, ruleRepeatedTag, ruleSeveralRecords, ruleExpired, ruleSAIPTTLZero, ruleVirtualMAC,
	ruleApertoIDSelector, ruleInclude, ruleIdentityLoop, ruleIdentityHidden, ruleIdentityDoubled, ruleSemicolon,
	ruleIdentityDangling, ruleKeyReuse, ruleLegacyKey, ruleExpiring, ruleLifetime, ruleIdentityTTL, ruleSAIPOverlap, ruleMCPSeveral,
	ruleUnknownTag, ruleDiscouraged, ruleSelector, ruleNoPolicy, rulePolicyNoKey, ruleMinTrust, ruleWildcard, ruleMisplaced,
	ruleUnrelatedText, ruleUASINoPolicy, ruleProvesNothing, ruleSoftwareKey, ruleUnsigned,

	ruleDirectoryResponse, ruleDirectoryKey, ruleDirectorySignature, ruleDirectoryEmpty, ruleDirectoryCaching, ruleDirectoryUnchecked,

	ruleNoDNSKEY, ruleSignatureMissing, ruleSignatureBogus, ruleSignatureDates, ruleDenialChain, ruleCDS, ruleZONEMD, ruleIterations,
	ruleNSEC3Parameters, ruleWeakAlgorithm, ruleSignatureEnding, ruleSOAExpire, ruleUnverifiable, ruleUnusedDNSSEC,

	ruleLiveUnreachable, ruleLiveDisagree, ruleLiveDS, ruleLiveMissing, ruleLiveSerial, ruleLiveNoDS, ruleLiveSkipped,
}

// Rules lists every rule.
func Rules() []Rule {
	rules := make([]Rule, len(allRules))
	for i, rule := range allRules {
		rules[i] = *rule
	}
	return rules
}

func ruleNamed(name string) *Rule {
	for _, rule := range allRules {
		if rule.Name == name {
			return rule
		}
	}
	return nil
}

func nearestRule(name string) string {
	return slices.MinFunc(allRules, func(a, b *Rule) int {
		return levenshtein.ComputeDistance(name, a.Name) - levenshtein.ComputeDistance(name, b.Name)
	}).Name
}

func (r *Rule) finding(file string, line int, name zone.Name, message string) Finding {
	return Finding{r.Name, r.Severity, file, line, name, message, r.Unservable}
}
