// Package cloudflare is the adapter for Cloudflare's DNS API. It edits records
// one by one, by their IDs, so it cannot overwrite another writer's.
//
// It has been tested against a model of the API, and not yet against the service.
package cloudflare

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	sdk "github.com/cloudflare/cloudflare-go"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

// Options says how to reach Cloudflare. Only Token is required.
type Options struct {
	Token    string
	Endpoint string
	// ZoneID spares the search for the zone, and ties the provider to that one.
	ZoneID string
}

// Provider implements the libdns interfaces, providers.Batcher and providers.Describer.
type Provider struct {
	providers.LibDNS
	options Options
	api     *sdk.API
	limits  *limits
	zones   *zoneIndex
}

// New makes no call.
func New(options Options) (*Provider, error) {
	if options.Token == "" || strings.ContainsFunc(options.Token, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return nil, errors.New("the Cloudflare API token is empty, or holds a space or a character that no token has")
	}
	endpoint := strings.TrimSuffix(cmp.Or(options.Endpoint, "https://api.cloudflare.com/client/v4"), "/")
	p := &Provider{options: options, limits: newLimits(endpoint, options.Token), zones: &zoneIndex{named: map[zone.Name][]hostedZone{}}}
	// The SDK would repeat a write whose reply was lost, and knows nothing of Retry-After.
	api, err := sdk.NewWithAPIToken(options.Token, sdk.BaseURL(endpoint), sdk.UserAgent("keyzone"), sdk.UsingRetryPolicy(0, 0, 0),
		sdk.UsingRateLimit(1e6), sdk.HTTPClient(&http.Client{Transport: transport{p.limits}, Timeout: pace.Timeout}))
	p.api = api
	return p.WithZoneID(options.ZoneID), err
}

// WithZoneID gives a provider with the same token that is tied to one zone, and so
// does not search for it. An empty ID ties it to none. They share what their searches find.
func (p *Provider) WithZoneID(id string) *Provider {
	tied := *p
	tied.options.ZoneID, tied.LibDNS = id, providers.NewLibDNS(&tied)
	return &tied
}

// refusal is a reply that is not a success.
type refusal struct {
	status int
	Errors []problem `json:"errors"`
}

type problem struct {
	Code    int       `json:"code"`
	Message string    `json:"message"`
	Chain   []problem `json:"error_chain"`
}

func (r *refusal) Error() string { return fmt.Sprintf("HTTP %d", r.status) }

// transport turns a refusal into an error before the SDK drops its details.
type transport struct{ limits *limits }

func (t transport) RoundTrip(request *http.Request) (*http.Response, error) {
	response, err := http.DefaultTransport.RoundTrip(request)
	if err != nil {
		return nil, err
	}
	if t.limits.heed(request.Context(), response.Header); response.StatusCode < http.StatusMultipleChoices {
		return response, nil
	}
	defer response.Body.Close()
	t.limits.gate.Heed(response.Header)
	refused := &refusal{status: response.StatusCode}
	_ = json.NewDecoder(io.LimitReader(response.Body, 1<<20)).Decode(refused) // a proxy's page has no details
	return nil, refused
}

// call makes one attempt. permission is what the token needs for it.
func (p *Provider) call(ctx context.Context, method, path string, body []byte, permission string) (reply sdk.RawResponse, err error) {
	if err := p.limits.pass(ctx); err != nil {
		return reply, err
	}
	if body == nil {
		reply, err = p.api.Raw(ctx, method, path, nil, nil)
	} else {
		reply, err = p.api.Raw(ctx, method, path, body, nil)
	}
	refused, isRefusal := errors.AsType[*refusal](err)
	switch {
	case err != nil && ctx.Err() != nil:
		return reply, context.Cause(ctx)
	case isRefusal:
		return reply, p.explain(refused, method, permission)
	case err != nil:
		return reply, fmt.Errorf("%w: no usable reply from Cloudflare: %s", providers.ErrTemporary, pace.Quote(pace.RootCause(err), p.options.Token))
	case !reply.Success:
		refused = &refusal{status: http.StatusOK}
		for _, info := range reply.Errors {
			refused.Errors = append(refused.Errors, problem{Code: info.Code, Message: info.Message})
		}
		return reply, p.explain(refused, method, permission)
	}
	return reply, nil
}

func (p *Provider) explain(refused *refusal, method, permission string) error {
	var codes []int
	text := "Cloudflare answers " + refused.Error()
	for _, top := range refused.Errors {
		for _, each := range append([]problem{top}, top.Chain...) {
			codes, text = append(codes, each.Code), text+fmt.Sprintf(", code %d %s", each.Code, pace.Quote(each.Message, p.options.Token))
		}
	}
	has := func(wanted ...int) bool {
		return slices.ContainsFunc(wanted, func(code int) bool { return slices.Contains(codes, code) })
	}
	switch {
	case refused.status == http.StatusTooManyRequests || refused.status >= http.StatusInternalServerError || has(971):
		return fmt.Errorf("%w: %s", providers.ErrTemporary, text)
	case refused.status == http.StatusUnauthorized || refused.status == http.StatusForbidden || has(10000, 6003):
		return fmt.Errorf("%s: the API token must be valid, and have the permission %s for this zone", text, permission)
	case method == http.MethodGet:
		return errors.New(text)
	case has(81044, 81057, 81058):
		return fmt.Errorf("%w: %s", providers.ErrConflict, text)
	case has(81045):
		text += ": the zone's record quota is used up; move the identities to a child zone"
	}
	return fmt.Errorf("%w: %s", providers.ErrRejected, text)
}

// get reads one reply's result.
func get[T any](ctx context.Context, p *Provider, path, permission string) (result T, info *sdk.ResultInfo, err error) {
	reply, err := pace.Retry(ctx, providers.ErrTemporary, func() (sdk.RawResponse, error) { return p.call(ctx, http.MethodGet, path, nil, permission) })
	if err == nil && (string(reply.Result) == "null" || json.Unmarshal(reply.Result, &result) != nil) {
		err = errors.New("the result in Cloudflare's reply is missing or malformed")
	}
	return result, reply.ResultInfo, err
}

var errTooManyPages = errors.New("too many pages")

// getAll reads every page, if there are no more than maxPages (0 for no bound).
// Pages are no snapshot, so it starts again when they do not add up.
func getAll[T interface{ id() string }](ctx context.Context, p *Provider, path string, query url.Values, permission string, maxPages int) ([]T, error) {
	return pace.Retry(ctx, providers.ErrTemporary, func() (all []T, err error) {
		seen, total := map[string]bool{}, 0
		for page := 1; ; page++ {
			query.Set("page", strconv.Itoa(page))
			items, info, err := get[[]T](ctx, p, path+"?"+query.Encode(), permission)
			switch {
			case err != nil:
				return nil, err
			case info == nil:
				return nil, errors.New("a list from Cloudflare does not say how many pages it has")
			case maxPages > 0 && info.TotalPages > maxPages:
				return nil, errTooManyPages
			case page == 1:
				total = info.Total
			}
			for _, item := range items {
				if !seen[item.id()] {
					seen[item.id()], all = true, append(all, item)
				}
			}
			last := page >= info.TotalPages || len(items) == 0
			if info.Total != total || last && len(all) < total {
				return nil, fmt.Errorf("%w: a list from Cloudflare is incomplete, or changed while it was read", providers.ErrTemporary)
			}
			if last {
				return all, nil
			}
		}
	})
}
