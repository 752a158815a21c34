// Package azure is the adapter for Azure DNS. Its API writes one RRset in each call, on the condition
// that this is still as it was read. So a batch is not atomic: after a failure, some of it may stand.
//
// It has been tested against a model of the API, and not yet against the service.
package azure

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/providers/internal/rdata"
	"github.com/keyzone/keyzone/providers/internal/rest"
	"github.com/keyzone/keyzone/zone"
)

const (
	publicCloud = "https://management.azure.com"
	// Only the preview knows of DNSSEC, and so of DS records. A revocation never needs it.
	stable, preview = "2018-05-01", "2023-07-01-preview"
)

// Options says where the zones are. Subscription and ResourceGroup are required.
type Options struct {
	Endpoint                    string
	Subscription, ResourceGroup string
	// Credentials are those of the environment if nil. Providers may share them.
	Credentials *Credentials
}

// Provider implements the libdns interfaces, providers.Batcher and providers.Describer.
type Provider struct {
	providers.LibDNS
	api             *rest.Client
	endpoint, group string
}

// New makes no call.
func New(options Options) (*Provider, error) {
	if options.Subscription == "" || options.ResourceGroup == "" {
		return nil, errors.New("a zone at Azure needs its subscription and its resource group")
	}
	endpoint := strings.TrimRight(cmp.Or(options.Endpoint, publicCloud), "/")
	if options.Credentials == nil {
		options.Credentials = FindCredentials(endpoint, nil)
	}
	service := "azure " + endpoint + " " + options.Subscription
	p := &Provider{
		endpoint: endpoint, group: "/subscriptions/" + url.PathEscape(options.Subscription) + "/resourceGroups/" + url.PathEscape(options.ResourceGroup),
		api: &rest.Client{Name: "Azure", Service: service, Field: "Authorization", Scheme: "Bearer ", Secret: options.Credentials.token, Problem: problem, Explain: explain},
	}
	p.LibDNS = providers.NewLibDNS(p)
	return p, nil
}

// operation is a kind of call. Each has a limit for a zone and minute, and draws on one of the subscription's buckets.
type operation struct {
	name, method string
	eachMinute   int
	bucket       string
}

var (
	getting  = operation{"gets", http.MethodGet, 1000, "read"}
	listing  = operation{"lists", http.MethodGet, 60, "read"}
	creating = operation{"creates", http.MethodPut, 200, "write"}
	updating = operation{"updates", http.MethodPut, 200, "write"}
	deleting = operation{"deletes", http.MethodDelete, 200, "delete"}
)

// call gives the client and the request for a resource below a zone, such as a type of record.
func (p *Provider) call(op operation, origin zone.Name, resource, name, version string) (*rest.Client, rest.Call) {
	bucket := budget.Limit{Name: op.bucket, Size: 190, Per: 19 * time.Second, Refills: true}
	if op.method == http.MethodGet {
		bucket.Size, bucket.Per = 240, 9600*time.Millisecond
	}
	own := budget.Limit{Name: op.name + " " + origin.Bare(), Size: op.eachMinute, Per: time.Minute}
	// One zone's overrun, or one kind of call's, must not hold up the rest.
	api := *p.api
	api.Gate = pace.For(api.Service + " " + own.Name)
	return &api, rest.Call{
		Method: op.method, URL: p.endpoint + p.id(origin) + "/" + strings.TrimSuffix(resource+"/"+url.PathEscape(name), "/") + "?api-version=" + version,
		Costs: []budget.Cost{bucket.Take(1), own.Take(1)}, Permission: "Microsoft.Network/dnsZones/" + resource + "/" + op.bucket,
	}
}

func (p *Provider) id(origin zone.Name) string {
	return p.group + "/providers/Microsoft.Network/dnsZones/" + url.PathEscape(origin.Bare())
}

func problem(body []byte) (code, message string) {
	type detail struct{ Code, Message string }
	var reply struct {
		detail // the DNS service words some errors without the wrapper
		Error  detail
	}
	_ = json.Unmarshal(body, &reply) // a proxy's page has no details
	return cmp.Or(reply.Error.Code, reply.Code), cmp.Or(reply.Error.Message, reply.Message)
}

// errAbsent says that the zone is there, and lacks what was asked for.
var errAbsent = errors.New("not found")

func explain(call rest.Call, refusal *rest.Refusal) error {
	denied := fmt.Errorf("%w: the Azure credentials must be valid, and have the permission %s", refusal, call.Permission)
	switch reads := call.Method == http.MethodGet; {
	case refusal.Status == http.StatusNotFound && reads && (refusal.Code == "NotFound" || refusal.Code == "ResourceNotFound"):
		return fmt.Errorf("%w: %w", errAbsent, refusal)
	case refusal.Status == http.StatusNotFound:
		return fmt.Errorf("%w: check `subscription` and `resource_group`", refusal)
	case refusal.Status == http.StatusUnauthorized || refusal.Denied() && reads:
		return denied
	case refusal.Denied(): // a role can be given for single RRsets
		return fmt.Errorf("%w: %w", providers.ErrRejected, denied)
	case reads:
		return refusal
	case refusal.Status == http.StatusPreconditionFailed:
		return fmt.Errorf("%w: %w", providers.ErrConflict, refusal)
	case refusal.Status == http.StatusConflict && strings.Contains(refusal.Error(), "operation is pending"):
		return fmt.Errorf("%w: %w", providers.ErrTemporary, refusal)
	}
	return fmt.Errorf("%w: %w", providers.ErrRejected, refusal)
}

// ZoneID implements providers.Describer. It follows from the options.
func (p *Provider) ZoneID(_ context.Context, origin zone.Name) (string, error) {
	return p.id(origin), nil
}

// Describe implements providers.Describer.
func (p *Provider) Describe(ctx context.Context, origin zone.Name) (described providers.Description, err error) {
	api, call := p.call(getting, origin, "dnssecConfigs", "default", preview)
	config, err := rest.Get[struct {
		Properties struct {
			SigningKeys []struct{ DelegationSignerInfo []struct{ Record string } }
		}
	}](ctx, api, call)
	if errors.Is(err, errAbsent) {
		return described, nil
	}
	described.Signed = len(config.Properties.SigningKeys) > 0
	for _, key := range config.Properties.SigningKeys {
		for _, info := range key.DelegationSignerInfo {
			if ds := rdata.Parse(dns.TypeDS, info.Record); ds != nil {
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
