// Package powerdns is the adapter for the HTTP API of the PowerDNS Authoritative Server.
//
// That API replaces an RRset whatever it holds. So each write first reads its RRsets once more, and
// stops if they have changed. What another program writes between those two calls is overwritten.
package powerdns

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

// Options says how to reach the server.
type Options struct {
	// Endpoint is the web server's address, with or without /api/v1.
	Endpoint string
	APIKey   string
	// ServerID is localhost if empty, which is all that PowerDNS itself knows. A proxy may have others.
	ServerID string
}

// Provider implements the libdns interfaces, providers.Batcher and providers.Describer.
type Provider struct {
	providers.LibDNS
	api  *rest.Client
	base string
	// primaries holds the zones that were read, and have secondaries to notify.
	primaries sync.Map
}

// New makes no call.
func New(options Options) (*Provider, error) {
	key, err := rest.Fixed("the API key for PowerDNS", options.APIKey)
	if err != nil {
		return nil, err
	}
	if options.Endpoint == "" {
		return nil, errors.New("the endpoint of PowerDNS is not set")
	}
	base := strings.TrimSuffix(strings.TrimRight(options.Endpoint, "/"), "/api/v1") + "/api/v1/servers/" + url.PathEscape(cmp.Or(options.ServerID, "localhost"))
	p := &Provider{base: base, api: &rest.Client{Name: "PowerDNS", Gate: pace.For(base), Field: "X-API-Key", Secret: key, Problem: problem, Explain: explain}}
	p.LibDNS = providers.NewLibDNS(p)
	return p, nil
}

func problem(body []byte) (code, message string) {
	var reply struct{ Error string }
	_ = json.Unmarshal(body, &reply) // some refusals are plain text that says no more than the status
	return "", reply.Error
}

func explain(call rest.Call, refusal *rest.Refusal) error {
	switch {
	case refusal.Status == http.StatusForbidden && call.Method == http.MethodPatch: // a proxy can go by name
		return fmt.Errorf("%w: %w: the API key must have the permission to edit these names", providers.ErrRejected, refusal)
	case refusal.Denied():
		return fmt.Errorf("%w: the API key must be the server's api-key, or have the permission for this zone at its proxy", refusal)
	case refusal.Status == http.StatusNotFound:
		return fmt.Errorf("%w: it must hold the zone, and have api=yes at this endpoint", refusal)
	case call.Method == http.MethodPatch:
		return fmt.Errorf("%w: %w", providers.ErrRejected, refusal)
	}
	return refusal
}

func idOf(origin zone.Name) string {
	var id []byte
	for _, c := range []byte(origin.String()) {
		if 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '.' || c == '-' {
			id = append(id, c)
		} else {
			id = fmt.Appendf(id, "=%02X", c)
		}
	}
	return string(id)
}

func (p *Provider) url(origin zone.Name, rest string) string {
	return p.base + "/zones/" + idOf(origin) + rest
}

// ZoneID implements providers.Describer. It follows from the name.
func (*Provider) ZoneID(_ context.Context, origin zone.Name) (string, error) {
	return idOf(origin), nil
}

// Describe implements providers.Describer.
func (p *Provider) Describe(ctx context.Context, origin zone.Name) (described providers.Description, err error) {
	z, err := rest.Get[hostedZone](ctx, p.api, rest.Call{URL: p.url(origin, "?rrsets=false")})
	if described.Signed = z.DNSSEC; err != nil || !z.DNSSEC {
		return described, err
	}
	keys, err := rest.Get[[]struct {
		Active bool
		DS     []string
	}](ctx, p.api, rest.Call{URL: p.url(origin, "/cryptokeys")})
	for _, key := range keys {
		for _, text := range key.DS { // one for each kind of digest
			if ds := rdata.Parse(dns.TypeDS, text); key.Active && len(ds) > 4 && ds[3] == dns.SHA256 {
				described.DS = append(described.DS, ds)
			}
		}
	}
	return described, err
}

// Quota implements providers.Describer. There is none.
func (*Provider) Quota(_ context.Context, _ zone.Name, listed []providers.Record) (used, limit int) {
	return len(listed), 0
}
