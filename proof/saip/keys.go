package saip

import (
	"bytes"
	"context"
	"fmt"
	"net/netip"
	"slices"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// published is one record, with the text from which its aloi-hash comes.
type published struct {
	records.SAIP
	text string
}

// authenticate finds the record that vouches for the signature. An agent never
// falls back on the vendor's record, which would outlive its revocation.
func (c *verification) authenticate(ctx context.Context) bool {
	h := &c.header
	vendorName := "_saip." + c.Verdict.Domain
	_, _, instance := splitID(h.id)
	agentName := instance + "." + vendorName
	switch {
	case h.claimedKey != nil:
		return c.checkClaimedKey(ctx, agentName, vendorName)
	case h.alg == algEd25519 && h.rollingKey == nil:
		return c.findSigner(ctx, vendorName, h.canonical(c.request), h.signature) && c.OK("signature", "made with the vendor's key")
	case !check.IsName(agentName):
		return c.Fail("key", Malformed, proof.CauseMalformed, "the id does not end in an instance that is a DNS label")
	case h.alg == algHMAC:
		found, ok := c.fetch(ctx, agentName)
		return ok && c.checkRolling(ctx, agentName, found)
	case !c.findSigner(ctx, agentName, h.certified(c.request), h.certificate):
		return false
	case !h.rolling.Verify(h.canonical(c.request), h.signature):
		return c.Fail("signature", SigInvalid, proof.CauseSignatureInvalid, "rcert is valid, but the key that it certifies did not sign this request")
	}
	return c.OK("signature", "made with a rolling key that the agent's key certifies")
}

// fetch gives the well-formed records at a name. During a rotation there are two.
func (c *verification) fetch(ctx context.Context, name string) (found []published, ok bool) {
	c.Verdict.Record = name
	answer, err := c.Records(ctx, name, "saip1")
	if err != nil {
		found = c.askRegistry(ctx, name, err)
		return found, len(found) > 0 || c.FailLookup("key", err)
	}
	if c.KeyAnswer(answer, nil); answer.ZeroTTL && len(answer.Values) > 0 {
		return nil, c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" has a TTL of 0, which SAIP forbids for a key")
	}
	found, problem := c.parseAll(answer.Values)
	if len(found) == 0 && problem != nil {
		return nil, c.Fail("key", proof.PermError, proof.CauseRecordInvalid, name+" is malformed: "+problem.Error())
	}
	if c.options.Registry != nil && !slices.ContainsFunc(found, c.usable) {
		found = append(c.askRegistry(ctx, name, nil), found...)
	}
	return found, true
}

func (c *verification) parseAll(values []string) (found []published, problem error) {
	for _, text := range values {
		if record, err := c.parseRecord(text); err != nil {
			problem = err
		} else {
			found = append(found, published{record, text})
		}
	}
	return found, problem
}

func (c *verification) findSigner(ctx context.Context, name string, input, signature []byte) bool {
	found, ok := c.fetch(ctx, name)
	if !ok {
		return false
	}
	if !slices.ContainsFunc(found, func(p published) bool { return !p.Key.IsZero() }) {
		// The vendor's own network vouches for the domain, though for no agent.
		if len(found) > 0 && !c.expired(found[0]) {
			if inside, _ := c.sourceWithin(ctx, found[0]); inside {
				c.verdict.Class = PartlyVerified
			}
		}
		return c.choose(name, nil, NoKey)
	}
	return c.choose(name, slices.DeleteFunc(found, func(p published) bool { return p.Key.IsZero() || !eddsa.Verify(p.Key.Bytes, input, signature) }), SigInvalid)
}

// choose takes the first record that has not expired, unless one is revoked.
func (c *verification) choose(name string, found []published, ifNone proof.Result) bool {
	if slices.ContainsFunc(found, func(p published) bool { return !c.NotRevoked(name, p.Key, NoKey) }) {
		return false
	}
	switch live := slices.IndexFunc(found, func(p published) bool { return !c.expired(p) }); {
	case live >= 0:
		c.record = found[live]
		return c.OK("key", "found at ", name, " (", string(c.Verdict.Security), ")")
	case len(found) > 0:
		return c.Fail("key", Expired, proof.CauseKeyExpired, fmt.Sprintf("the record at %s expired at %s", name, check.Moment(found[0].Expires)))
	case ifNone == SigInvalid:
		return c.Fail("signature", ifNone, proof.CauseSignatureInvalid, "made for another request, or with a key that is not at "+name)
	}
	return c.Fail("key", ifNone, proof.CauseNoKey, name+" holds no key: it is revoked, or was never published")
}

func (c *verification) expired(p published) bool {
	return !p.Expires.IsZero() && c.Now.After(p.Expires)
}

// checkClaimedKey lets a header's own pk pass only if DNS holds the same key.
func (c *verification) checkClaimedKey(ctx context.Context, names ...string) bool {
	if c.signedWithClaimedKey() {
		for _, name := range slices.DeleteFunc(names, func(name string) bool { return !check.IsName(name) }) {
			found, ok := c.fetch(ctx, name)
			if !ok {
				return false
			}
			if found = slices.DeleteFunc(found, func(p published) bool { return !bytes.Equal(p.Key.Bytes, c.header.claimedKey) }); len(found) > 0 {
				return c.choose(name, found, NoKey) && c.OK("signature", "made with the header's pk, which DNS holds too")
			}
		}
	}
	return c.selfAsserted()
}

func (c *verification) signedWithClaimedKey() bool {
	return eddsa.Verify(c.header.claimedKey, c.header.canonical(c.request), c.header.signature)
}

func (c *verification) selfAsserted() bool {
	if !c.signedWithClaimedKey() {
		return c.Fail("signature", SigInvalid, proof.CauseSignatureInvalid, "made for another request, or not with the header's pk")
	}
	return c.Fail("key", SelfAsserted, proof.CauseNoKey, "signed with the header's own pk, for which no known domain vouches")
}

// checkMAC follows SAIP §10.5.6.5. An agent may leave the binding out.
func (c *verification) checkMAC() bool {
	switch h, key := &c.header, c.record.Key; {
	case h.mac == nil:
		return true
	case !bytes.Equal(h.mac, c.record.MAC):
		return c.Fail("mac", MACMismatch, proof.CauseRecordMismatch, h.mac.String()+" is not the mac in the record")
	case key.IsZero() || !eddsa.Verify(key.Bytes, h.attested(), h.macProof):
		return c.Fail("mac", MACMismatch, proof.CauseRecordMismatch, "mac_proof was not made with the record's key for this request")
	case h.virtualMAC() && !bytes.Equal(h.mac, records.VirtualMAC(key)):
		return c.Fail("mac", MACMismatch, proof.CauseRecordMismatch, h.mac.String()+" is a virtual MAC, and does not derive from the key")
	}
	return c.OK("mac", c.header.mac.String(), " is attested")
}

// checkSource gives the class that the request's address allows.
func (c *verification) checkSource(ctx context.Context) (Class, bool) {
	source, uncheckedASN := c.request.Source, len(c.record.ASNs) > 0 && c.options.ASN == nil
	switch {
	case len(c.record.IPs)+len(c.record.ASNs) == 0:
		return Verified, true
	case !source.IsValid():
		return Verified, c.OK("source", "not checked: the sender's address is unknown")
	case uncheckedASN && len(c.record.IPs) == 0:
		return Verified, c.OK("source", "not checked: the receiver has no ASN look-up")
	}
	outside := source.String() + " is outside the record's ip and asn"
	switch inside, err := c.sourceWithin(ctx, c.record); {
	case err != nil:
		return FalseClaim, c.Fail("source", proof.TempError, proof.CauseReceiverFailure, "looking up the ASN of "+source.String()+": "+err.Error())
	case inside:
		return Verified, c.OK("source", source.String(), " is in the record's network")
	case uncheckedASN:
		outside = source.String() + " is outside the record's ip, and the receiver has no ASN look-up"
	case !c.options.TolerateSource:
		return FalseClaim, c.Fail("source", SourceMismatch, proof.CauseRecordMismatch, outside)
	}
	c.Note("source", false, outside)
	return PartlyVerified, true
}

func (c *verification) sourceWithin(ctx context.Context, record published) (bool, error) {
	source := c.request.Source.Unmap().WithZone("")
	if slices.ContainsFunc(record.IPs, func(p netip.Prefix) bool { return p.Contains(source) }) {
		return true, nil
	}
	if len(record.ASNs) == 0 || c.options.ASN == nil || !source.IsValid() {
		return false, nil
	}
	asn, err := c.options.ASN(ctx, source)
	return err == nil && slices.Contains(record.ASNs, asn), err
}
