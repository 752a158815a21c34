package route53

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

// ZoneID implements providers.Describer. A private zone of the same name counts as a second match.
func (p *Provider) ZoneID(ctx context.Context, origin zone.Name) (string, error) {
	p.mu.Lock()
	id := p.zoneID + p.zones[origin]
	p.mu.Unlock()
	if id != "" {
		return id, nil
	}
	var matches []string
	// The name is where the list starts, and no filter.
	for input := (&sdk.ListHostedZonesByNameInput{DNSName: new(formatName(origin))}); ; {
		page, err := read(ctx, p, "ListHostedZonesByName", p.client.ListHostedZonesByName, input)
		if err != nil {
			return "", err
		}
		for _, z := range page.HostedZones {
			if name, _ := parseName(z.Name); name == origin {
				id = bareID(aws.ToString(z.Id))
				if matches = append(matches, id); z.Config != nil && z.Config.PrivateZone {
					matches[len(matches)-1] += " (private)"
				}
			}
		}
		if next, _ := parseName(page.NextDNSName); !page.IsTruncated || next != "" && sortKey(next) > sortKey(origin) {
			break
		}
		if page.NextHostedZoneId == nil || *page.NextHostedZoneId == aws.ToString(input.HostedZoneId) {
			return "", errors.New("the list of zones from Route 53 is incomplete")
		}
		input = &sdk.ListHostedZonesByNameInput{DNSName: page.NextDNSName, HostedZoneId: page.NextHostedZoneId}
	}
	switch {
	case len(matches) == 0:
		return "", fmt.Errorf("the AWS account has no hosted zone %s", origin.Bare())
	case len(matches) > 1:
		return "", fmt.Errorf("%d hosted zones are named %s: set zone_id to one of %s", len(matches), origin.Bare(), strings.Join(matches, ", "))
	case matches[0] != id:
		return "", fmt.Errorf("the hosted zone %s is private, so the internet cannot see its keys: if that is meant, set zone_id to %s", origin.Bare(), id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.zones[origin] = id
	return id, nil
}

// Describe implements providers.Describer.
func (p *Provider) Describe(ctx context.Context, origin zone.Name) (described providers.Description, err error) {
	id, err := p.ZoneID(ctx, origin)
	if err != nil {
		return described, err
	}
	out, err := read(ctx, p, "GetDNSSEC", p.client.GetDNSSEC, &sdk.GetDNSSECInput{HostedZoneId: &id})
	if err != nil {
		return described, err
	}
	if out.Status == nil {
		return described, errors.New("the reply from Route 53 has no DNSSEC status")
	}
	status := aws.ToString(out.Status.ServeSignature)
	if !slices.Contains([]string{"SIGNING", "NOT_SIGNING", "DELETING"}, status) {
		return described, fmt.Errorf("the zone's DNSSEC status at Route 53 is %q", status)
	}
	described.Signed = status == "SIGNING"
	for _, key := range out.KeySigningKeys {
		if ds := rdata.Parse(dns.TypeDS, aws.ToString(key.DSRecord)); described.Signed && ds != nil && aws.ToString(key.Status) == "ACTIVE" {
			described.DS = append(described.DS, ds)
		}
	}
	return described, nil
}

// Quota implements providers.Describer. It counts RRsets, against the default limit.
func (*Provider) Quota(_ context.Context, _ zone.Name, listed []providers.Record) (used, limit int) {
	return providers.CountRRsets(listed), 10_000
}

// formatName escapes in octal all that Route 53 does.
func formatName(name zone.Name) string {
	var text []byte
	for ; name != zone.Root; name = name.Parent() {
		for _, c := range []byte(name.Label()) {
			if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' || c == '_' {
				text = append(text, c)
			} else {
				text = fmt.Appendf(text, `\%03o`, c)
			}
		}
		text = append(text, '.')
	}
	return string(text)
}

func parseName(text *string) (zone.Name, error) {
	var decimal []byte
	for rest := aws.ToString(text); rest != ""; {
		c, size := rest[0], 1
		if c == '\\' {
			c, size = dialect.Unescape(rest)
			decimal = fmt.Appendf(decimal, `\%03d`, c)
		} else {
			decimal = append(decimal, c)
		}
		rest = rest[size:]
	}
	return zone.ParseName(string(decimal))
}

// sortKey gives Route 53's order of names: by their labels from the right, each with its dot.
func sortKey(name zone.Name) string {
	labels := strings.SplitAfter(formatName(name), ".")
	slices.Reverse(labels)
	return strings.Join(labels, "")
}
