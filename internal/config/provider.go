package config

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// The types of provider.
const (
	Cloudflare = "cloudflare"
	Route53    = "route53"
	RFC2136    = "rfc2136"
	ZoneFile   = "zonefile"
)

// assumedNegativeTTL is the longest that RFC 2308 §5 finds sensible, and BIND's cap.
const assumedNegativeTTL = 3 * 3600

// Provider is the service that holds a zone.
type Provider struct {
	Type string `json:"type"`

	Server Template  `json:"server,omitempty"`
	TSIG   zone.Name `json:"tsig,omitempty"`

	Endpoint Template `json:"endpoint,omitempty"`
	ZoneID   Template `json:"zone_id,omitempty"`
	Token    Secret   `json:"token,omitzero"`

	Profile    Template `json:"profile,omitempty"`
	RoleARN    Template `json:"role_arn,omitempty"`
	ExternalID Template `json:"external_id,omitempty"`

	Path   string   `json:"path,omitempty"`
	Reload []string `json:"reload,omitempty"`
	// NegativeTTL stands in for the SOA's, where no server is asked.
	NegativeTTL uint32 `json:"negative_ttl,omitempty"`
}

// SamePlace reports whether both hold a zone in one place, whatever their credentials. nil is keyzone's own server.
func (p *Provider) SamePlace(other *Provider) bool {
	if p == nil || other == nil {
		return p == other
	}
	return p.Type == other.Type && p.Server == other.Server && p.Endpoint == other.Endpoint && p.ZoneID == other.ZoneID && p.Path == other.Path
}

// Service names what the zones that share its fate have in common: an outage, or a rate limit. nil is keyzone's own server.
func (p *Provider) Service() string {
	if p == nil {
		return ""
	}
	return fmt.Sprint([]Template{Template(p.Type), p.Server, p.Endpoint, Template(p.Path), p.Profile, p.RoleARN})
}

// UsualWait is how long a change may well take to reach all the provider's nameservers. It is 0 where that is at once.
func (p *Provider) UsualWait() time.Duration {
	switch {
	case p == nil || p.Type == RFC2136 || p.Type == ZoneFile:
		return 0
	case p.Type == Cloudflare:
		return 30 * time.Second
	}
	return 2 * time.Minute
}

// Expand gives the provider with its environment variables put in, and checked.
func (p Provider) Expand() (Provider, error) {
	for _, setting := range []*Template{&p.Server, &p.Endpoint, &p.ZoneID, &p.Profile, &p.RoleARN, &p.ExternalID} {
		text, err := setting.Expand()
		if err != nil {
			return p, err
		}
		*setting = Template(text)
	}
	if p.Server != "" {
		address, err := ParseAddress(string(p.Server))
		p.Server = Template(address)
		return p, err
	}
	return p, checkEndpoint(p.Endpoint)
}

// checkEndpoint does not repeat the URL, which may hold a secret.
func checkEndpoint(endpoint Template) error {
	parsed, err := url.Parse(string(endpoint))
	if endpoint != "" && (err != nil || parsed.Host == "" || parsed.Scheme != "https" && parsed.Scheme != "http") {
		return errors.New("the provider's endpoint is not an http or https URL")
	}
	return nil
}

var providerKeys = map[string][]string{
	Cloudflare: {"type", "token", "token_file", "zone_id", "endpoint"},
	Route53:    {"type", "zone_id", "endpoint"},
	RFC2136:    {"type", "server", "endpoint", "tsig"},
	ZoneFile:   {"type", "path", "reload", "negative_ttl"},
}

func (d *decoder) provider(n *node, origin zone.Name, settings Settings) *Provider {
	types := []string{Cloudflare, Route53, RFC2136, ZoneFile}
	if n.kind != mapping || (fields{n}).get("type") == nil {
		d.fields(n, slices.Concat(providerKeys[types[0]], providerKeys[types[2]], providerKeys[types[3]]))
		d.fail(n, "write type: cloudflare, route53, rfc2136 or zonefile", "the provider has no `type`")
		return nil
	}
	provider := &Provider{Type: d.choice(fields{n}.get("type"), types[0], types...)}
	f := d.fields(n, providerKeys[provider.Type])
	provider.Endpoint, provider.ZoneID = Template(d.text(f.get("endpoint"))), Template(d.text(f.get("zone_id")))
	if provider.Endpoint.Fixed() && provider.Type != RFC2136 {
		d.check(f.get("endpoint"), checkEndpoint(provider.Endpoint), "")
	}
	switch provider.Type {
	case Cloudflare:
		if provider.Token = d.secret(f, "token", "provider/"+origin.Bare()); provider.Token.IsZero() {
			provider.Token = Secret{Env: "${CLOUDFLARE_API_TOKEN}", At: n.at}
		}
	case RFC2136:
		server := f.get("endpoint") // what the other APIs call it
		if provider.Endpoint = ""; server == nil {
			server = d.require(f, n, "server", "name the primary that takes updates, as in server: 192.0.2.1:53")
		}
		if provider.Server = Template(d.text(server)); provider.Server.Fixed() {
			provider.Server = Template(d.address(server))
		}
		provider.TSIG = d.tsigName(d.require(f, n, "tsig", "updates are signed: name a key from the top-level `tsig:`"), settings)
	case ZoneFile:
		provider.Path = d.path(d.require(f, n, "path", "name the file that the zone reads with $INCLUDE"))
		provider.Reload = d.command(f.get("reload"))
		provider.NegativeTTL = d.ttl(f.get("negative_ttl"), assumedNegativeTTL)
	}
	return provider
}
