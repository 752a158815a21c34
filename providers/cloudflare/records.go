package cloudflare

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/miekg/dns"
	"golang.org/x/net/idna"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

const (
	// batchSize is the free plan's, which every plan takes.
	batchSize = 200
	// automaticTTL is what a TTL of 1 stands for.
	automaticTTL = 300
)

var dialect = rdata.Dialect{Base: 10, UTF8: true}

type record struct {
	ID       string          `json:"id,omitempty"`
	Type     string          `json:"type,omitempty"`
	Name     string          `json:"name,omitempty"`
	Content  string          `json:"content,omitempty"`
	TTL      uint32          `json:"ttl,omitempty"`
	Priority *uint16         `json:"priority,omitempty"`
	Proxied  *bool           `json:"proxied,omitempty"`
	Settings *settings       `json:"settings,omitempty"`
	Data     json.RawMessage `json:"data,omitempty"`
}

type settings struct {
	Flatten bool `json:"flatten_cname"`
}

// The ways in which a CNAME is not served as one.
const (
	proxied   = "proxied"
	flattened = "flattened"
)

func (r record) masked() string {
	var ways []string
	if r.Proxied != nil && *r.Proxied {
		ways = append(ways, proxied)
	}
	if r.Settings != nil && r.Settings.Flatten {
		ways = append(ways, flattened)
	}
	return strings.Join(ways, " and ")
}

// replace makes the record a patch of an old one. A patch leaves alone what it does not name, so it names what masks that.
func (r *record) replace(old providers.Record) {
	if r.ID = old.Ref; strings.Contains(old.Masked, proxied) {
		r.Proxied = new(false)
	}
	if strings.Contains(old.Masked, flattened) {
		r.Settings = &settings{}
	}
}

func (r record) id() string { return r.ID }

type dsData struct {
	KeyTag     uint16 `json:"key_tag"`
	Algorithm  uint8  `json:"algorithm"`
	DigestType uint8  `json:"digest_type"`
	Digest     string `json:"digest"`
}

func parseName(text string) (zone.Name, error) {
	if ascii, err := idna.Punycode.ToASCII(text); err == nil {
		text = ascii
	}
	return zone.ParseName(text)
}

func (r record) decode(origin zone.Name) (providers.Record, error) {
	name, err := parseName(r.Name)
	if err != nil || !name.Within(origin) {
		return providers.Record{}, fmt.Errorf("the zone at Cloudflare holds %q, which is not in %s: check zone_id", r.Name, origin.Bare())
	}
	decoded := providers.Record{Key: providers.Key{Name: name, Type: dns.StringToType[strings.ToUpper(r.Type)]}, TTL: r.TTL, Ref: r.ID}
	if r.TTL == 1 {
		decoded.TTL = automaticTTL
	}
	if decoded.Type == dns.TypeCNAME {
		decoded.Masked = r.masked()
	}
	var ds dsData
	switch {
	case decoded.Type == dns.TypeTXT:
		decoded.Data = zone.PackTXT(dialect.Unquote(r.Content))
	case decoded.Type == dns.TypeDS && json.Unmarshal(r.Data, &ds) == nil && ds.Digest != "":
		decoded.Data = rdata.Parse(dns.TypeDS, fmt.Sprint(ds.KeyTag, ds.Algorithm, ds.DigestType, " ", ds.Digest))
	case r.Priority != nil && (decoded.Type == dns.TypeMX || decoded.Type == dns.TypeSRV):
		decoded.Data = rdata.Parse(decoded.Type, fmt.Sprint(*r.Priority, " ", r.Content))
	default:
		decoded.Data = rdata.Parse(decoded.Type, r.Content)
	}
	return decoded, nil
}

func encode(r providers.Record) (encoded record, err error) {
	encoded = record{Type: dns.Type(r.Type).String(), Name: r.Name.Bare(), TTL: r.TTL}
	switch {
	case r.Type == dns.TypeTXT:
		encoded.Content = dialect.Quote(zone.JoinTXT(r.Data))
	case r.Type == dns.TypeCNAME || r.Type == dns.TypeNS || r.Type == dns.TypePTR:
		encoded.Content = zone.Name(r.Data).Bare()
	case r.Type == dns.TypeA || r.Type == dns.TypeAAAA:
		encoded.Content = zone.DataText(r.Type, r.Data)
	case r.Type == dns.TypeMX && len(r.Data) > 2:
		encoded.Priority, encoded.Content = new(binary.BigEndian.Uint16(r.Data)), zone.Name(r.Data[2:]).Bare()
	case r.Type == dns.TypeDS && len(r.Data) > 4:
		encoded.Data, err = json.Marshal(dsData{binary.BigEndian.Uint16(r.Data), r.Data[2], r.Data[3], hex.EncodeToString(r.Data[4:])})
	default:
		err = fmt.Errorf("%w: the Cloudflare adapter does not write %s", providers.ErrRejected, r.Key)
	}
	return encoded, err
}

func (p *Provider) search(ctx context.Context, origin zone.Name, query url.Values, maxPages int) ([]providers.Record, error) {
	path, err := p.path(ctx, origin, "/dns_records")
	if err != nil {
		return nil, err
	}
	query.Set("per_page", "5000")
	found, err := getAll[record](ctx, p, path, query, editRecords, maxPages)
	records := make([]providers.Record, len(found))
	for i := 0; err == nil && i < len(found); i++ {
		records[i], err = found[i].decode(origin)
	}
	if err != nil {
		return nil, err
	}
	return records, nil
}

// List implements providers.Batcher.
func (p *Provider) List(ctx context.Context, origin zone.Name) ([]providers.Record, error) {
	return p.search(ctx, origin, url.Values{}, 0)
}

// Read implements providers.Batcher. It asks for many names by the start and the
// end that they share, unless that takes more pages than there are names.
func (p *Provider) Read(ctx context.Context, origin zone.Name, keys []providers.Key) (all []providers.Record, err error) {
	const few = 3
	names := providers.Names(keys)
	if len(names) > few {
		if all, err = p.search(ctx, origin, sharedEnds(names), len(names)); !errors.Is(err, errTooManyPages) {
			return all, err
		}
	}
	for _, name := range names {
		records, err := p.search(ctx, origin, url.Values{"name.exact": {name.Bare()}}, 0)
		if err != nil {
			return nil, err
		}
		all = append(all, slices.DeleteFunc(records, func(r providers.Record) bool { return r.Name != name })...)
	}
	return all, nil
}

func sharedEnds(names []zone.Name) url.Values {
	start, end := names[0].Bare(), names[0]
	for _, name := range names {
		for text := name.Bare(); !strings.HasPrefix(text, start); {
			start = start[:len(start)-1]
		}
		for !name.Within(end) {
			end = end.Parent()
		}
	}
	query := url.Values{"name.endswith": {end.Bare()}}
	if start != "" {
		query.Set("name.startswith", start)
	}
	return query
}

// TTL implements providers.Batcher.
func (*Provider) TTL(asked uint32) uint32 { return min(max(asked, 60), 86400) }

// Load implements providers.Batcher.
func (*Provider) Load(change providers.Change) (load float64) {
	for _, edit := range change.Edits {
		load += float64(max(len(edit.Add), len(edit.Remove))) / batchSize
	}
	return load
}

type batch struct {
	Deletes []record `json:"deletes,omitempty"`
	Patches []record `json:"patches,omitempty"`
	Posts   []record `json:"posts,omitempty"`
}

// add turns a removal and an addition into one patch, since a batch does not
// reach the nameservers at one moment. That also keeps the record's comment and tags.
func (b *batch) add(edit providers.Edit) error {
	spare, added := slices.Clone(edit.Remove), make([]record, len(edit.Add))
	for i, r := range edit.Add {
		var err error
		if added[i], err = encode(r); err != nil {
			return err
		}
		// A value that changes only its TTL keeps its record, or it would be there twice for a moment.
		if at := slices.IndexFunc(spare, func(old providers.Record) bool { return providers.Holds(r.Type, [][]byte{r.Data}, old.Data) }); at >= 0 {
			added[i].replace(spare[at])
			spare = slices.Delete(spare, at, at+1)
		}
	}
	for _, r := range added {
		if r.ID == "" && len(spare) > 0 {
			r.replace(spare[0])
			spare = spare[1:]
		}
		if r.ID == "" {
			b.Posts = append(b.Posts, r)
		} else {
			b.Patches = append(b.Patches, r)
		}
	}
	for _, r := range spare {
		b.Deletes = append(b.Deletes, record{ID: r.Ref})
	}
	return nil
}

// Write implements providers.Batcher.
func (p *Provider) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	var request batch
	for _, change := range changes {
		for _, edit := range change.Edits {
			if err := request.add(edit); err != nil {
				return "", err
			}
		}
	}
	slices.Reverse(request.Deletes) // a DS goes before its NS
	body, err := json.Marshal(request)
	if err != nil {
		return "", err
	}
	path, err := p.path(ctx, origin, "/dns_records/batch")
	if err == nil {
		_, err = p.call(ctx, http.MethodPost, path, body, editRecords)
	}
	return "", err
}
