package saip

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
)

// Registry finds the records that DNS cannot give (SAIP §10.3). Package registry has one.
type Registry interface {
	// Find gives the TXT values for an id in a domain, or none. An id with no dot stands for the vendor's record.
	// preferred is the re of the domain's vendor record, if DNS gave one. It must never choose whom to trust.
	Find(ctx context.Context, domain, id, preferred string) ([]string, error)
}

// usable reports whether a record has a key that is not known to be revoked.
func (c *verification) usable(p published) bool {
	return !p.Key.IsZero() && !errors.Is(c.Revocation(c.Verdict.Record, p.Key), proof.ErrRevoked)
}

// askRegistry gives nothing where the registry decides nothing, so that what DNS said stands.
func (c *verification) askRegistry(ctx context.Context, name string, dnsErr error) []published {
	// The receiver's own overload is no reason to ask elsewhere.
	if c.options.Registry == nil || errors.Is(dnsErr, proof.ErrBusy) || check.Spend(ctx) != nil {
		return nil
	}
	id, vendorName, preferred := c.header.id, "_saip."+c.Verdict.Domain, ""
	if name == vendorName {
		id, _, _ = strings.Cut(id, ".")
	}
	if dnsErr == nil {
		answer, _ := c.Records(ctx, vendorName, "saip1") // without it, there is only no preference
		if vendor, _ := c.parseAll(answer.Values); len(vendor) > 0 {
			preferred = vendor[0].RE
		}
	}
	values, err := c.options.Registry.Find(ctx, c.Verdict.Domain, id, preferred)
	if err != nil {
		c.Note("registry", false, err.Error())
	}
	found, _ := c.parseAll(values)
	if found = slices.DeleteFunc(found, func(p published) bool { return !c.usable(p) }); len(found) == 0 {
		return nil
	}
	if dnsErr != nil {
		c.Note("dns", false, dnsErr.Error())
	}
	c.Verdict.Security, c.Verdict.Trust = proof.Insecure, proof.RegistrySigned
	c.OK("registry", "a listed registry holds ", name, ", for which DNS gave no usable key")
	return found
}
