package googledns

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/providers/internal/rest"
	"github.com/keyzone/keyzone/zone"
)

const (
	// fewNames are asked for one by one. For more, the whole zone is listed.
	fewNames = 5
	// One change may have so many additions, as many deletions, and so many bytes of values.
	batchSets  = 1000
	batchBytes = 100_000
)

var dialect = rdata.Dialect{Base: 10}

type rrset struct {
	Name   string   `json:"name"`
	Type   string   `json:"type"`
	TTL    uint32   `json:"ttl"`
	Values []string `json:"rrdatas"`
}

type change struct {
	Additions []rrset `json:"additions,omitempty"`
	Deletions []rrset `json:"deletions,omitempty"`
	ID        string  `json:"id,omitempty"`
	Status    string  `json:"status,omitempty"`
}

func (p *Provider) search(ctx context.Context, origin zone.Name, query url.Values) (records []providers.Record, err error) {
	path, err := p.path(ctx, origin, "/rrsets")
	if err != nil {
		return nil, err
	}
	found, err := p.getAll(ctx, path, query, "dns.resourceRecordSets.list")
	for _, set := range found.RRsets {
		name, err := zone.ParseName(set.Name)
		if err != nil || !name.Within(origin) {
			return nil, fmt.Errorf("the managed zone holds %q, which is not in %s: check zone_id", set.Name, origin.Bare())
		}
		record := providers.Record{Key: providers.Key{Name: name, Type: dns.StringToType[set.Type]}, TTL: set.TTL, Fixed: len(set.Values) == 0}
		if record.Fixed { // a routing policy holds its values
			records = append(records, record)
		}
		for _, text := range set.Values {
			record.Ref, record.Data = text, dialect.Decode(record.Type, text)
			records = append(records, record)
		}
	}
	return records, err
}

// List implements providers.Batcher.
func (p *Provider) List(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	records, err := p.search(ctx, origin, url.Values{"maxResults": {"1000"}})
	if err == nil && len(records) == 0 { // every zone has its SOA, and an empty list would say that all is missing
		err = errors.New("the list of records from Cloud DNS is empty")
	}
	return records, err
}

// Read implements providers.Batcher.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	names := providers.Names(keys)
	if len(names) > fewNames {
		return p.List(ctx, origin)
	}
	for _, name := range names {
		records, err := p.search(ctx, origin, url.Values{"name": {name.String()}})
		if err != nil {
			return nil, err
		}
		all = append(all, records...)
	}
	return all, nil
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(asked, math.MaxInt32) }

// Load implements providers.Batcher.
func (*Provider) Load(one providers.Change) float64 {
	c, size := changeOf([]providers.Change{one}), 0
	for _, set := range slices.Concat(c.Additions, c.Deletions) {
		for _, text := range set.Values {
			size += len(text)
		}
	}
	return max(float64(max(len(c.Additions), len(c.Deletions)))/batchSets, float64(size)/batchBytes)
}

func changeOf(changes []providers.Change) (c change) {
	// It keeps the API's own spelling of each value that is already there.
	add := func(sets []rrset, records []providers.Record) []rrset {
		if len(records) == 0 {
			return sets
		}
		set := rrset{Name: records[0].Name.String(), Type: dns.Type(records[0].Type).String(), TTL: records[0].TTL}
		for _, record := range records {
			if record.Ref == "" {
				record.Ref = dialect.Encode(record.Type, record.Data)
			}
			set.Values = append(set.Values, record.Ref)
		}
		return append(sets, set)
	}
	for _, one := range changes {
		for _, edit := range one.Edits {
			c.Deletions, c.Additions = add(c.Deletions, edit.Old), add(c.Additions, slices.Concat(edit.Add, edit.Kept()))
		}
	}
	return c
}

// Write implements providers.Batcher. Its receipt is the path of the change.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	path, err := p.path(ctx, origin, "/changes")
	if err != nil {
		return "", err
	}
	call := rest.Call{Method: http.MethodPost, Permission: "dns.changes.create, and dns.resourceRecordSets.create, .update and .delete"}
	if call.URL, err = p.url(ctx, path); err != nil {
		return "", err
	}
	if call.Body, err = json.Marshal(changeOf(changes)); err != nil {
		return "", err
	}
	body, err := p.api.Do(ctx, call)
	var made change
	switch {
	case err != nil:
		return "", err
	case json.Unmarshal(body, &made) != nil || made.ID == "":
		return "", fmt.Errorf("%w: the reply from Cloud DNS names no change", providers.ErrTemporary)
	case made.Status == "done":
		return "", nil
	}
	return path + "/" + url.PathEscape(made.ID), nil
}

// Settled implements providers.Settler: it reports whether a change is done.
func (p *Provider) Settled(ctx context.Context, receipt string) (bool, error) {
	made, err := get[change](ctx, p, receipt, "dns.changes.get")
	if refusal, ok := errors.AsType[*rest.Refusal](err); ok && refusal.Status == http.StatusNotFound {
		return true, nil // the nameservers alone confirm a change that is forgotten
	}
	return made.Status == "done", err
}
