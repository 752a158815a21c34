package cloudflare

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/zone"
)

const (
	readZones   = "Zone / Zone / Read"
	editRecords = "Zone / DNS / Edit"
)

type hostedZone struct {
	ID          string   `json:"id"`
	Name        string   `json:"name"`
	Nameservers []string `json:"name_servers"`
}

func (z hostedZone) id() string { return z.ID }

// zoneIndex holds the zones that searches have found.
type zoneIndex struct {
	mu       sync.Mutex
	named    map[zone.Name][]hostedZone
	searches int
	// listing is held while the list of all zones is read, which may spare the others their searches.
	listing sync.Mutex
}

func (x *zoneIndex) get(origin zone.Name) []hostedZone {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.named[origin]
}

func (p *Provider) searchZones(ctx context.Context, query url.Values, maxPages int) error {
	query.Set("per_page", "50") // the most that it takes
	found, err := getAll[hostedZone](ctx, p, "/zones", query, readZones, maxPages)
	named := map[zone.Name][]hostedZone{}
	for _, z := range found {
		name, _ := parseName(z.Name)
		named[name] = append(named[name], z)
	}
	p.zones.mu.Lock()
	defer p.zones.mu.Unlock()
	maps.Copy(p.zones.named, named)
	return err
}

// listZonesIfCheaper reads the list of all zones at the 4th search, the 8th and so on, unless it has many more pages than that.
func (p *Provider) listZonesIfCheaper(ctx context.Context, origin zone.Name) {
	x := p.zones
	x.listing.Lock()
	defer x.listing.Unlock()
	if len(x.get(origin)) > 0 {
		return
	}
	if x.searches++; x.searches >= 4 && x.searches&(x.searches-1) == 0 {
		_ = p.searchZones(ctx, url.Values{}, 2*x.searches) // the search by name reports a failure
	}
}

func (p *Provider) find(ctx context.Context, origin zone.Name) (hostedZone, error) {
	if p.options.ZoneID != "" {
		return hostedZone{ID: p.options.ZoneID}, nil
	}
	if p.listZonesIfCheaper(ctx, origin); len(p.zones.get(origin)) == 0 {
		if err := p.searchZones(ctx, url.Values{"name": {origin.Bare()}}, 0); err != nil {
			return hostedZone{}, err
		}
	}
	found := p.zones.get(origin)
	var ids []string
	for _, z := range found {
		ids = append(ids, z.ID)
	}
	switch {
	case len(ids) == 0:
		return hostedZone{}, fmt.Errorf("the API token sees no zone %s at Cloudflare: give it the permission %s for that zone, or set zone_id", origin.Bare(), readZones)
	case len(ids) > 1:
		return hostedZone{}, fmt.Errorf("%d zones at Cloudflare are named %s: set zone_id to one of %s", len(ids), origin.Bare(), strings.Join(ids, ", "))
	}
	return found[0], nil
}

// ZoneID implements providers.Describer.
func (p *Provider) ZoneID(ctx context.Context, origin zone.Name) (string, error) {
	z, err := p.find(ctx, origin)
	return z.ID, err
}

func (p *Provider) path(ctx context.Context, origin zone.Name, rest string) (string, error) {
	id, err := p.ZoneID(ctx, origin)
	return "/zones/" + url.PathEscape(id) + rest, err
}

// Describe implements providers.Describer.
func (p *Provider) Describe(ctx context.Context, origin zone.Name) (described providers.Description, err error) {
	z, err := p.find(ctx, origin)
	if err != nil {
		return described, err
	}
	for _, host := range z.Nameservers {
		if name, err := zone.ParseName(host); err == nil {
			described.Nameservers = append(described.Nameservers, name)
		}
	}
	signing, _, err := get[struct{ Status, DS string }](ctx, p, "/zones/"+url.PathEscape(z.ID)+"/dnssec", editRecords)
	// While pending, the zone is signed, and Cloudflare waits for the DS.
	if described.Signed = signing.Status == "active" || signing.Status == "pending"; described.Signed {
		fields := strings.Fields(signing.DS)
		ds := rdata.Parse(dns.TypeDS, strings.Join(fields[slices.Index(fields, "DS")+1:], " "))
		if ds != nil {
			described.DS = [][]byte{ds}
		}
	}
	if signing.Status == "error" {
		err = errors.New("the zone's DNSSEC status at Cloudflare is `error`")
	}
	return described, err
}

// freeQuota is assumed where Cloudflare does not tell.
const freeQuota = 200

// Quota implements providers.Describer.
func (p *Provider) Quota(ctx context.Context, origin zone.Name, listed []providers.Record) (used, limit int) {
	path, err := p.path(ctx, origin, "/dns_records/usage")
	if err != nil {
		return len(listed), freeQuota
	}
	usage, _, err := get[struct {
		Used  int `json:"record_usage"`
		Quota int `json:"record_quota"`
	}](ctx, p, path, editRecords)
	if err != nil {
		return len(listed), freeQuota
	}
	return max(usage.Used, len(listed)), usage.Quota
}
