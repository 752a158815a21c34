// Package googledns is the adapter for Google Cloud DNS. Each write deletes the RRset exactly
// as it was read and adds the new one, so it fails as a whole if another writer came between.
//
// It has been tested against a model of the API, and not yet against the service.
package googledns

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"sync"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/providers/internal/rest"
	"github.com/keyzone/keyzone/zone"
)

// Options says how to reach Cloud DNS. The zero value is ready to use.
type Options struct {
	Endpoint string
	// Project is that of the environment, or else of the credentials, if empty.
	Project string
	// Token, an access token, or else Credentials, the text of a JSON key file, stands in for the Application Default Credentials.
	Token, Credentials string
}

// Provider implements the libdns interfaces, and providers.Batcher, Settler and Describer.
type Provider struct {
	providers.LibDNS
	api      *rest.Client
	account  *account
	endpoint string
	zoneID   string
	zones    *sync.Map
}

// New makes no call. Credentials are looked for at the first one.
func New(options Options) (*Provider, error) {
	endpoint := strings.TrimSuffix(strings.TrimRight(cmp.Or(options.Endpoint, "https://dns.googleapis.com"), "/"), "/dns/v1") + "/dns/v1"
	account, err := newAccount(options)
	if err != nil {
		return nil, err
	}
	p := &Provider{account: account, endpoint: endpoint, zones: &sync.Map{}, api: &rest.Client{
		Name: "Cloud DNS", Gate: pace.For(endpoint + " " + options.Project), Field: "Authorization", Scheme: "Bearer ", Secret: account.token, Problem: problem, Explain: explain,
	}}
	return p.WithZoneID(""), nil
}

// WithZoneID gives a provider with the same credentials that is tied to one managed
// zone, by its name in the project, and so does not search for it. An empty ID ties it to none.
func (p *Provider) WithZoneID(id string) *Provider {
	tied := *p
	tied.zoneID, tied.LibDNS = id, providers.NewLibDNS(&tied)
	return &tied
}

func problem(body []byte) (code, message string) {
	var reply struct {
		Error struct {
			Message string
			Errors  []struct{ Reason string }
		}
	}
	if json.Unmarshal(body, &reply) == nil && len(reply.Error.Errors) > 0 {
		code = reply.Error.Errors[0].Reason
	}
	return code, reply.Error.Message
}

func explain(call rest.Call, refusal *rest.Refusal) error {
	writes := call.Method == http.MethodPost
	switch {
	case strings.HasSuffix(strings.ToLower(refusal.Code), "ratelimitexceeded"):
		return fmt.Errorf("%w: %w", providers.ErrTemporary, refusal)
	case refusal.Code == "quotaExceeded" && writes:
		return fmt.Errorf("%w: %w: if the zone's record quota is used up, move the identities to a child zone", providers.ErrRejected, refusal)
	case refusal.Code == "accessNotConfigured":
		return refusal
	case refusal.Denied():
		return fmt.Errorf("%w: the Google credentials must be valid, and have the permission %s", refusal, call.Permission)
	case !writes:
		return refusal
	case refusal.Status == http.StatusPreconditionFailed || refusal.Status == http.StatusConflict || refusal.Status == http.StatusNotFound:
		return fmt.Errorf("%w: %w", providers.ErrConflict, refusal)
	}
	return fmt.Errorf("%w: %w", providers.ErrRejected, refusal)
}

// url gives that of a path below the project's managed zones.
func (p *Provider) url(ctx context.Context, path string) (string, error) {
	project, err := pace.Retry(ctx, providers.ErrTemporary, func() (string, error) { return p.account.project(ctx) })
	return p.endpoint + "/projects/" + url.PathEscape(project) + "/managedZones" + path, err
}

func get[T any](ctx context.Context, p *Provider, path, permission string) (result T, err error) {
	address, err := p.url(ctx, path)
	if err != nil {
		return result, err
	}
	return rest.Get[T](ctx, p.api, rest.Call{URL: address, Permission: permission})
}

// page is one of any list. The API leaves an empty list out.
type page struct {
	NextPageToken string
	ManagedZones  []managedZone
	RRsets        []rrset
	DNSKeys       []dnsKey
}

// getAll joins the pages of a list.
func (p *Provider) getAll(ctx context.Context, path string, query url.Values, permission string) (all page, err error) {
	for seen := map[string]bool{}; ; {
		next, err := get[page](ctx, p, path+"?"+query.Encode(), permission)
		if err != nil {
			return page{}, err
		}
		all.ManagedZones, all.RRsets, all.DNSKeys = append(all.ManagedZones, next.ManagedZones...), append(all.RRsets, next.RRsets...), append(all.DNSKeys, next.DNSKeys...)
		if next.NextPageToken == "" {
			return all, nil
		}
		if seen[next.NextPageToken] {
			return page{}, errors.New("a list from Cloud DNS does not end")
		}
		seen[next.NextPageToken] = true
		query.Set("pageToken", next.NextPageToken)
	}
}

type managedZone struct {
	Name, DNSName, Visibility string
	NameServers               []string
	DNSSECConfig              struct{ State string }
}

// ZoneID implements providers.Describer. It passes over private zones, which the internet cannot see.
func (p *Provider) ZoneID(ctx context.Context, origin zone.Name) (string, error) {
	if p.zoneID != "" {
		return p.zoneID, nil
	}
	if known, ok := p.zones.Load(origin); ok {
		return known.(string), nil
	}
	found, err := p.getAll(ctx, "", url.Values{"dnsName": {origin.String()}}, "dns.managedZones.list")
	if err != nil {
		return "", err
	}
	var public, private []string
	for _, z := range found.ManagedZones {
		if name, _ := zone.ParseName(z.DNSName); name == origin && z.Visibility == "private" {
			private = append(private, z.Name)
		} else if name == origin {
			public = append(public, z.Name)
		}
	}
	switch {
	case len(public) > 1:
		return "", fmt.Errorf("%d managed zones are for %s: set zone_id to one of %s", len(public), origin.Bare(), strings.Join(public, ", "))
	case len(public) == 0 && len(private) > 0:
		return "", fmt.Errorf("the managed zone %s is private, so the internet cannot see its keys: if that is meant, set zone_id to %s", origin.Bare(), private[0])
	case len(public) == 0:
		return "", fmt.Errorf("the Google Cloud project has no managed zone %s: check `project`", origin.Bare())
	}
	p.zones.Store(origin, public[0])
	return public[0], nil
}

func (p *Provider) path(ctx context.Context, origin zone.Name, rest string) (string, error) {
	id, err := p.ZoneID(ctx, origin)
	return "/" + url.PathEscape(id) + rest, err
}

type dnsKey struct {
	Type, Algorithm string
	IsActive        bool
	KeyTag          uint16
	Digests         []struct{ Type, Digest string }
}

// Describe implements providers.Describer.
func (p *Provider) Describe(ctx context.Context, origin zone.Name) (described providers.Description, err error) {
	path, err := p.path(ctx, origin, "")
	if err != nil {
		return described, err
	}
	z, err := get[managedZone](ctx, p, path, "dns.managedZones.get")
	// In the state "transfer" the zone is signed, and also publishes another signer's keys.
	if described.Signed = z.DNSSECConfig.State == "on" || z.DNSSECConfig.State == "transfer"; err != nil || !described.Signed {
		return described, err
	}
	keys, err := p.getAll(ctx, path+"/dnsKeys", url.Values{"digestType": {"sha256"}}, "dns.dnsKeys.list")
	for _, key := range keys.DNSKeys {
		for _, digest := range key.Digests {
			ds := rdata.Parse(dns.TypeDS, fmt.Sprint(key.KeyTag, dns.StringToAlgorithm[strings.ToUpper(key.Algorithm)], dns.SHA256, " ", digest.Digest))
			if key.Type == "keySigning" && key.IsActive && digest.Type == "sha256" && ds != nil {
				described.DS = append(described.DS, ds)
			}
		}
	}
	return described, err
}

// Quota implements providers.Describer. It counts RRsets, against the default limit.
func (*Provider) Quota(_ context.Context, _ zone.Name, listed []providers.Record) (used, limit int) {
	return providers.CountRRsets(listed), 10_000
}
