package azure

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rest"
	"github.com/keyzone/keyzone/zone"
)

const (
	// fewSets are asked for one by one. For more, the whole zone is listed.
	fewSets = 12
	// A batch has so many names, of which so many are written at once.
	batchNames, inFlight = 50, 8
)

func versionFor(keys ...providers.Key) string {
	if slices.ContainsFunc(keys, func(key providers.Key) bool { return key.Type == dns.TypeDS }) {
		return preview
	}
	return stable
}

func (p *Provider) callFor(op operation, origin zone.Name, key providers.Key) (*rest.Client, rest.Call) {
	name := "@"
	if key.Name != origin {
		name = strings.TrimSuffix(key.Name.String(), "."+origin.String())
	}
	return p.call(op, origin, dns.Type(key.Type).String(), name, versionFor(key))
}

// List implements providers.Batcher.
func (p *Provider) List(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	return p.list(ctx, origin, preview)
}

func (p *Provider) list(ctx context.Context, origin zone.Name, version string) (all []providers.Record, err error) {
	api, call := p.call(listing, origin, "recordsets", "", version)
	first, _ := url.Parse(call.URL)
	call.URL += "&$top=1000"
	for seen := map[string]bool{}; call.URL != ""; {
		seen[call.URL] = true
		page, err := rest.Get[struct {
			Value    []recordSet
			NextLink string
		}](ctx, api, call)
		if err != nil {
			return nil, err
		}
		for _, set := range page.Value {
			key, err := set.key(origin)
			if err != nil {
				return nil, err
			}
			all = append(all, set.decode(key)...)
		}
		// Only the query is taken, so that the token goes nowhere else.
		next, err := url.Parse(page.NextLink)
		if call.URL = ""; err == nil && page.NextLink != "" {
			first.RawQuery = next.RawQuery
			call.URL = first.String()
		}
		if err != nil || seen[call.URL] || page.Value == nil {
			return nil, errors.New("the list of records from Azure is incomplete")
		}
	}
	return all, nil
}

// Read implements providers.Batcher.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	if len(keys) > fewSets {
		return p.list(ctx, origin, versionFor(keys...))
	}
	for _, key := range keys {
		api, call := p.callFor(getting, origin, key)
		switch set, err := rest.Get[recordSet](ctx, api, call); {
		case errors.Is(err, errAbsent):
		case err != nil:
			return nil, err
		case set.ETag == "":
			return nil, fmt.Errorf("the reply from Azure for %s has no etag", key)
		default:
			all = append(all, set.decode(key)...)
		}
	}
	return all, nil
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(max(asked, 1), math.MaxInt32) }

// Load implements providers.Batcher.
func (*Provider) Load(providers.Change) float64 { return 1.0 / batchNames }

// Write implements providers.Batcher, as far as the API lets it. Delegations are written before the rest.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	var wrote, failed atomic.Bool
	var group errgroup.Group
	group.SetLimit(inFlight)
	for _, change := range changes {
		group.Go(func() error {
			if failed.Load() {
				return nil
			}
			err := p.writeName(ctx, origin, change, &wrote)
			failed.CompareAndSwap(false, err != nil)
			return err
		})
		if change.Edits[0].Type == dns.TypeNS {
			_ = group.Wait() // the last Wait gives the error
		}
	}
	err := group.Wait()
	if errors.Is(err, providers.ErrRejected) && wrote.Load() {
		// A rejection would say that nothing was written. After a new read, the name at fault is rejected again.
		return "", fmt.Errorf("%w: %s", providers.ErrConflict, err.Error())
	}
	return "", err
}

// writeName removes RRsets last, so that the name is never empty, except where a CNAME comes or goes.
func (p *Provider) writeName(ctx context.Context, origin zone.Name, change providers.Change, wrote *atomic.Bool) error {
	var puts, deletes []func() error
	for _, edit := range change.Edits {
		set, err := encode(edit)
		if err != nil {
			return err
		}
		step := func() error {
			return p.writeSet(ctx, origin, providers.Key{Name: change.Name, Type: edit.Type}, edit.Old, set)
		}
		if set == nil {
			deletes = slices.Insert(deletes, 0, step) // a DS goes before its NS
		} else {
			puts = append(puts, step)
		}
	}
	steps := slices.Concat(puts, deletes)
	if slices.ContainsFunc(change.Edits, func(edit providers.Edit) bool { return edit.Type == dns.TypeCNAME }) {
		steps = slices.Concat(deletes, puts)
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
		wrote.Store(true)
	}
	return nil
}

func (p *Provider) writeSet(ctx context.Context, origin zone.Name, key providers.Key, old []providers.Record, set *recordSet) (err error) {
	op, condition := creating, http.Header{"If-None-Match": {"*"}}
	if len(old) > 0 {
		op, condition = updating, http.Header{"If-Match": {cmp.Or(refOf(old[0]).ETag, "unknown")}}
	}
	var body []byte
	if set == nil {
		op = deleting
	} else if body, err = json.Marshal(set); err != nil {
		return err
	}
	api, call := p.callFor(op, origin, key)
	call.Header, call.Body = condition, body
	_, err = api.Do(ctx, call)
	return err
}
