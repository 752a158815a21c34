package route53

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	sdk "github.com/aws/aws-sdk-go-v2/service/route53"
	"github.com/aws/aws-sdk-go-v2/service/route53/types"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

const (
	fullPage        = 300
	batchValues     = 1000
	batchCharacters = 32_000
	// batchChanges fits into the half of the bucket of changes that routine work gets.
	batchChanges = 700
)

var dialect = rdata.Dialect{Base: 8}

// cursor walks a zone's RRsets from some name onwards.
type cursor struct {
	*Provider
	origin zone.Name
	input  sdk.ListResourceRecordSetsInput
	// next is the name that the next page starts at; empty at the zone's end.
	next zone.Name
}

func (p *Provider) cursor(ctx context.Context, origin zone.Name, pageSize int32) (*cursor, error) {
	id, err := p.ZoneID(ctx, origin)
	return &cursor{Provider: p, origin: origin, input: sdk.ListResourceRecordSetsInput{HostedZoneId: &id, MaxItems: &pageSize}}, err
}

func (c *cursor) seek(name zone.Name) {
	c.input.StartRecordName, c.input.StartRecordType, c.input.StartRecordIdentifier = new(formatName(name)), "", nil
}

func (c *cursor) position() string {
	return aws.ToString(c.input.StartRecordName) + " " + string(c.input.StartRecordType) + " " + aws.ToString(c.input.StartRecordIdentifier)
}

func (c *cursor) page(ctx context.Context) (records []providers.Record, err error) {
	input, from := c.input, c.position()
	page, err := read(ctx, c.Provider, "ListResourceRecordSets", c.client.ListResourceRecordSets, &input)
	if err != nil {
		return nil, err
	}
	for _, set := range page.ResourceRecordSets {
		name, err := parseName(set.Name)
		if err != nil || !name.Within(c.origin) {
			return nil, fmt.Errorf("the hosted zone holds %q, which is not in %s: check zone_id", aws.ToString(set.Name), c.origin.Bare())
		}
		records = append(records, decode(name, set)...)
	}
	c.next = ""
	c.input.StartRecordName, c.input.StartRecordType, c.input.StartRecordIdentifier = page.NextRecordName, page.NextRecordType, page.NextRecordIdentifier
	if page.IsTruncated {
		c.next, err = parseName(page.NextRecordName)
	}
	// The SDK reads an empty reply as an empty page, which would say that every record is missing.
	if err != nil || page.MaxItems == nil && len(records) == 0 || page.IsTruncated && (page.NextRecordName == nil || c.position() == from) {
		return nil, errors.New("the list of records from Route 53 is incomplete")
	}
	return records, nil
}

func decode(name zone.Name, set types.ResourceRecordSet) (records []providers.Record) {
	record := providers.Record{
		Key: providers.Key{Name: name, Type: dns.StringToType[string(set.Type)]}, TTL: uint32(aws.ToInt64(set.TTL)),
		Fixed: set.SetIdentifier != nil || set.AliasTarget != nil || set.TrafficPolicyInstanceId != nil || set.HealthCheckId != nil,
	}
	if len(set.ResourceRecords) == 0 {
		return []providers.Record{record}
	}
	for _, value := range set.ResourceRecords {
		record.Ref = aws.ToString(value.Value)
		record.Data = dialect.Decode(record.Type, record.Ref)
		records = append(records, record)
	}
	return records
}

// List implements providers.Batcher.
func (p *Provider) List(ctx context.Context, origin zone.Name) (all []providers.Record, err error) {
	c, err := p.cursor(ctx, origin, fullPage)
	for err == nil {
		var records []providers.Record
		records, err = c.page(ctx)
		if all = append(all, records...); err == nil && c.next == "" {
			return all, nil
		}
	}
	return nil, err
}

// Read implements providers.Batcher. It starts a page at each name that the last one did not reach.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	names := providers.Names(keys)
	slices.SortFunc(names, func(a, b zone.Name) int { return strings.Compare(sortKey(a), sortKey(b)) })
	c, err := p.cursor(ctx, origin, int32(min(10*len(names), fullPage)))
	if err != nil {
		return nil, err
	}
	for len(names) > 0 {
		if c.next != names[0] {
			c.seek(names[0])
		}
		records, err := c.page(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, records...)
		if c.next != names[0] {
			names = names[1:]
		}
		for len(names) > 0 && (c.next == "" || sortKey(names[0]) < sortKey(c.next)) {
			names = names[1:]
		}
	}
	return all, nil
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(asked, math.MaxInt32) }

// Load implements providers.Batcher.
func (*Provider) Load(change providers.Change) float64 {
	all, values, characters := steps(change), 0, 0
	for _, step := range all {
		for _, value := range step.ResourceRecordSet.ResourceRecords {
			values, characters = values+1, characters+len(*value.Value)
		}
	}
	return max(float64(values)/batchValues, float64(characters)/batchCharacters, float64(len(all))/batchChanges)
}

// steps gives a name's deletions, DS before NS, and then its creations.
func steps(change providers.Change) (all []types.Change) {
	for _, edit := range slices.Backward(change.Edits) {
		if len(edit.Old) > 0 {
			all = append(all, types.Change{Action: types.ChangeActionDelete, ResourceRecordSet: encode(edit.Old)})
		}
	}
	for _, edit := range change.Edits {
		if records := slices.Concat(edit.Add, edit.Kept()); len(records) > 0 {
			all = append(all, types.Change{Action: types.ChangeActionCreate, ResourceRecordSet: encode(records)})
		}
	}
	return all
}

// encode keeps Route 53's own spelling of each value that it already holds.
func encode(records []providers.Record) *types.ResourceRecordSet {
	first := records[0]
	set := &types.ResourceRecordSet{Name: new(formatName(first.Name)), Type: types.RRType(dns.Type(first.Type).String()), TTL: new(int64(first.TTL))}
	for _, record := range records {
		text := record.Ref
		if text == "" {
			text = dialect.Encode(record.Type, record.Data)
		}
		set.ResourceRecords = append(set.ResourceRecords, types.ResourceRecord{Value: &text})
	}
	return set
}

// Write implements providers.Batcher. Its receipt is the change's ID.
func (p *Provider) Write(ctx context.Context, origin zone.Name, all []providers.Change) (string, error) {
	id, err := p.ZoneID(ctx, origin)
	if err != nil {
		return "", err
	}
	batch := &types.ChangeBatch{Comment: new("keyzone")}
	for _, change := range all {
		batch.Changes = append(batch.Changes, steps(change)...)
	}
	cost := changes.Take(len(batch.Changes))
	out, err := once(ctx, p, writeAction, p.client.ChangeResourceRecordSets, &sdk.ChangeResourceRecordSetsInput{HostedZoneId: &id, ChangeBatch: batch}, cost)
	switch {
	case errors.Is(err, errThrottled):
		budget.Exhaust(ctx, p.account, changes)
		return "", err
	case errors.Is(err, providers.ErrRejected): // or singling out one name would take many times the batch
		budget.Refund(ctx, p.account, cost)
		return "", err
	case err != nil:
		return "", err
	case out.ChangeInfo == nil || out.ChangeInfo.Id == nil:
		return "", fmt.Errorf("%w: the reply from Route 53 names no change", providers.ErrTemporary)
	case out.ChangeInfo.Status == types.ChangeStatusInsync:
		return "", nil
	}
	return bareID(*out.ChangeInfo.Id), nil
}
