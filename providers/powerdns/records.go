package powerdns

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/providers/internal/rest"
	"github.com/keyzone/keyzone/zone"
)

const (
	// fewNames are asked for one by one. For more, the whole zone is read.
	fewNames = 5
	// batchBytes leaves room under the 2 MB that a request may have.
	batchBytes = 1 << 20
)

var dialect = rdata.Dialect{Base: 10}

type hostedZone struct {
	Kind   string
	DNSSEC bool
	RRsets *[]rrset
}

type rrset struct {
	Name       string  `json:"name"`
	Type       string  `json:"type"`
	TTL        uint32  `json:"ttl"`
	ChangeType string  `json:"changetype"`
	Records    []value `json:"records"`
}

type value struct {
	Content  string `json:"content"`
	Disabled bool   `json:"disabled"`
}

// holdings is what the server holds. Disabled records are not served, and a write must keep them.
type holdings struct{ served, disabled []providers.Record }

func (h *holdings) add(origin zone.Name, set rrset) error {
	name, err := zone.ParseName(set.Name)
	if err != nil || !name.Within(origin) {
		return fmt.Errorf("the zone at PowerDNS holds %q, which is not in %s", set.Name, origin.Bare())
	}
	for _, v := range set.Records {
		record := providers.Record{Key: providers.Key{Name: name, Type: dns.StringToType[set.Type]}, TTL: set.TTL, Ref: v.Content}
		if record.Data = dialect.Decode(record.Type, v.Content); v.Disabled {
			h.disabled = append(h.disabled, record)
		} else {
			h.served = append(h.served, record)
		}
	}
	return nil
}

func (p *Provider) get(ctx context.Context, origin zone.Name, query string) (h holdings, err error) {
	z, err := rest.Get[hostedZone](ctx, p.api, rest.Call{URL: p.url(origin, query)})
	if err != nil {
		return h, err
	}
	if z.RRsets == nil {
		return h, errors.New("the reply from PowerDNS has no records")
	}
	p.primaries.Store(origin, z.Kind == "Master")
	for i := 0; err == nil && i < len(*z.RRsets); i++ {
		err = h.add(origin, (*z.RRsets)[i])
	}
	return h, err
}

// List implements providers.Batcher.
func (p *Provider) List(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	h, err := p.get(ctx, origin, "")
	if err != nil {
		return nil, err
	}
	return h.served, nil
}

// Read implements providers.Batcher.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	names := providers.Names(keys)
	if len(names) > fewNames {
		return p.List(ctx, origin)
	}
	for _, name := range names {
		h, err := p.get(ctx, origin, "?rrset_name="+url.QueryEscape(name.String()))
		if err != nil {
			return nil, err
		}
		// An older server knows no such filter, and gives all.
		all = append(all, slices.DeleteFunc(h.served, func(r providers.Record) bool { return r.Name != name })...)
	}
	return all, nil
}

// reread gives the changes' names with their disabled records, which a read by name leaves out.
func (p *Provider) reread(ctx context.Context, origin zone.Name, changes []providers.Change) (h holdings, err error) {
	const most = 1000
	if len(changes) > fewNames {
		return p.get(ctx, origin, "")
	}
	for _, change := range changes {
		found, err := rest.Get[[]struct {
			rrset
			value
			Zone string
		}](ctx, p.api, rest.Call{URL: fmt.Sprint(p.base, "/search-data?object_type=record&max=", most, "&q=", url.QueryEscape(change.Name.Bare()))})
		if errors.Is(err, providers.ErrGaveUp) {
			return h, err
		}
		if err != nil || len(found) >= most {
			return p.get(ctx, origin, "") // a proxy may allow no search
		}
		before := len(h.served)
		for _, hit := range found { // it searches values too, and every zone
			name, _ := zone.ParseName(hit.Name)
			if home, _ := zone.ParseName(hit.Zone); home == origin && name == change.Name {
				hit.Records = []value{hit.value}
				_ = h.add(origin, hit.rrset) // the name is in the zone
			}
		}
		if len(h.served) > before {
			continue
		}
		// Some backends find nothing at all.
		if served, err := p.Read(ctx, origin, []providers.Key{{Name: change.Name}}); err != nil || len(served) > 0 {
			return p.get(ctx, origin, "")
		}
	}
	return h, nil
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(asked, math.MaxInt32) }

// Load implements providers.Batcher.
func (*Provider) Load(change providers.Change) float64 {
	const frame, longestEscape = 100, 5
	size := 0
	for _, edit := range change.Edits {
		size += frame + len(change.Name)
		for _, record := range slices.Concat(edit.Kept(), edit.Add) {
			size += frame + longestEscape*len(record.Data)
		}
	}
	return float64(size) / batchBytes
}

func byKey(records []providers.Record) map[providers.Key][]providers.Record {
	sets := map[providers.Key][]providers.Record{}
	for _, record := range records {
		sets[record.Key] = append(sets[record.Key], record)
	}
	return sets
}

func spellings(records []providers.Record) (texts []string) {
	for _, record := range records {
		texts = append(texts, record.Ref)
	}
	slices.Sort(texts)
	return texts
}

// spell gives a value as the API takes it: in the server's own spelling. One that it holds keeps its strings
// as they are, unless it was put into the database with other spaces between them, or with no quotes.
func spell(record providers.Record) string {
	text := record.Ref
	odd := record.Type == dns.TypeTXT && (!strings.HasPrefix(text, `"`) || strings.Contains(text, `"  `) || strings.Contains(text, `""`))
	switch {
	case text != "" && !odd:
		return text
	case record.Type == dns.TypeDS:
		return strings.ToLower(dialect.Encode(record.Type, record.Data))
	}
	return dialect.Encode(record.Type, record.Data)
}

func replacement(key providers.Key, edit providers.Edit, disabled []providers.Record) rrset {
	set := rrset{Name: key.Name.String(), Type: dns.Type(key.Type).String(), ChangeType: "REPLACE", Records: []value{}}
	served := slices.Concat(edit.Add, edit.Kept())
	for i, record := range slices.Concat(served, disabled) {
		if i == 0 {
			set.TTL = record.TTL
		}
		if text := spell(record); !slices.ContainsFunc(set.Records, func(v value) bool { return v.Content == text }) {
			set.Records = append(set.Records, value{text, i >= len(served)})
		}
	}
	return set
}

// Write implements providers.Batcher.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	now, err := p.reread(ctx, origin, changes)
	if err != nil {
		return "", err
	}
	served, disabled := byKey(now.served), byKey(now.disabled)
	var emptied, filled []rrset
	for _, change := range changes {
		for _, edit := range change.Edits {
			key := providers.Key{Name: change.Name, Type: edit.Type}
			if !slices.Equal(spellings(served[key]), spellings(edit.Old)) {
				return "", fmt.Errorf("%w: %s", providers.ErrConflict, key)
			}
			// The server refuses a CNAME beside what is removed only later in the request.
			if set := replacement(key, edit, disabled[key]); len(edit.Add) == 0 {
				emptied = append(emptied, set)
			} else {
				filled = append(filled, set)
			}
		}
	}
	body, err := json.Marshal(map[string][]rrset{"rrsets": append(emptied, filled...)})
	if err == nil {
		_, err = p.api.Do(ctx, rest.Call{Method: http.MethodPatch, URL: p.url(origin, ""), Body: body})
	}
	if primary, _ := p.primaries.Load(origin); err == nil && primary == true {
		// Without this, the server notifies its secondaries within a minute.
		_, _ = p.api.Do(ctx, rest.Call{Method: http.MethodPut, URL: p.url(origin, "/notify")})
	}
	return "", err
}
