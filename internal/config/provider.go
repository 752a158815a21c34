package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/lazy"
	"github.com/keyzone/keyzone/zone"
)

// The types of provider.
const (
	Cloudflare = "cloudflare"
	Route53    = "route53"
	RFC2136    = "rfc2136"
	ZoneFile   = "zonefile"
	PowerDNS   = "powerdns"
	GoogleDNS  = "googledns"
	Azure      = "azure"
	Exec       = "exec"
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

	// Account is the Google Cloud project, the Azure subscription, or the server's ID at PowerDNS.
	Account         Template `json:"account,omitempty"`
	ResourceGroup   Template `json:"resource_group,omitempty"`
	CredentialsFile string   `json:"credentials_file,omitempty"`

	Run     []string      `json:"run,omitempty"`
	Timeout time.Duration `json:"timeout,omitempty"`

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
	return p.Type == other.Type && p.Server == other.Server && p.Endpoint == other.Endpoint && p.ZoneID == other.ZoneID && p.Path == other.Path &&
		p.Account == other.Account && p.ResourceGroup == other.ResourceGroup && slices.Equal(p.Run, other.Run)
}

// Service names what the zones that share its fate have in common: an outage, or a rate limit. nil is keyzone's own server.
func (p *Provider) Service() string {
	if p == nil {
		return ""
	}
	return fmt.Sprint([]Template{Template(p.Type), p.Server, p.Endpoint, Template(p.Path), p.Account}, p.Run)
}

// UsualWait is how long a change may well take to reach all the provider's nameservers. It is 0 where that is at once.
func (p *Provider) UsualWait() time.Duration {
	switch {
	case p == nil || p.Type == RFC2136 || p.Type == ZoneFile:
		return 0
	case p.Type == Cloudflare || p.Type == PowerDNS:
		return 30 * time.Second
	}
	return 2 * time.Minute
}

// Expand gives the provider with its environment variables put in, and checked.
func (p Provider) Expand() (Provider, error) {
	for _, setting := range []*Template{&p.Server, &p.Endpoint, &p.ZoneID, &p.Profile, &p.RoleARN, &p.ExternalID, &p.Account, &p.ResourceGroup} {
		text, err := setting.expand()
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
	return p, cmp.Or(checkEndpoint(p.Endpoint), checkRole(p.RoleARN))
}

var roleARN = lazy.Regexp(`^arn:[a-z-]+:iam::[0-9]+:role/.+$`)

func checkRole(role Template) error {
	if role != "" && !roleARN().MatchString(string(role)) {
		return fmt.Errorf("role_arn %q is not of the form arn:aws:iam::ACCOUNT:role/NAME", role)
	}
	return nil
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
	Route53:    {"type", "zone_id", "endpoint", "profile", "role_arn", "external_id"},
	RFC2136:    {"type", "server", "endpoint", "tsig"},
	ZoneFile:   {"type", "path", "reload", "negative_ttl"},
	PowerDNS:   {"type", "endpoint", "token", "token_file", "server_id"},
	GoogleDNS:  {"type", "project", "zone_id", "credentials_file", "token", "token_file", "endpoint"},
	Azure:      {"type", "subscription", "resource_group", "token", "token_file", "endpoint"},
	Exec:       {"type", "run", "timeout", "zone_id"},
}

func (d *decoder) provider(n *node, origin zone.Name, settings Settings) *Provider {
	types := []string{Cloudflare, Route53, GoogleDNS, Azure, PowerDNS, RFC2136, ZoneFile, Exec}
	if n.kind != mapping || (fields{node: n}).get("type") == nil {
		d.fields(n, slices.Compact(slices.Sorted(slices.Values(slices.Concat(slices.Collect(maps.Values(providerKeys))...)))))
		d.fail(n, "write type: and one of "+strings.Join(types, ", "), "the provider has no `type`")
		return nil
	}
	provider := &Provider{Type: d.choice(fields{node: n}.get("type"), "", types...)}
	if provider.Type == "" {
		return nil
	}
	f := d.fields(n, providerKeys[provider.Type])
	provider.Endpoint, provider.ZoneID = Template(d.text(f.get("endpoint"))), Template(d.text(f.get("zone_id")))
	if provider.Endpoint.fixed() && provider.Type != RFC2136 {
		d.check(f.get("endpoint"), checkEndpoint(provider.Endpoint), "")
	}
	template := func(key string) Template { return Template(d.text(f.get(key))) }
	provider.Token = d.secret(f, "token", "provider/"+origin.Bare())
	switch provider.Type {
	case Cloudflare:
		provider.Token = cmp.Or(provider.Token, Secret{Env: "${CLOUDFLARE_API_TOKEN}", At: n.at})
	case Route53:
		provider.Profile, provider.RoleARN, provider.ExternalID = template("profile"), template("role_arn"), template("external_id")
		if provider.RoleARN == "" && provider.ExternalID != "" {
			d.require(f, n, "role_arn", "an `external_id` is for assuming a role")
		} else if provider.RoleARN.fixed() {
			d.check(f.get("role_arn"), checkRole(provider.RoleARN), "")
		}
	case PowerDNS:
		d.require(f, n, "endpoint", "name the server's web address, as in endpoint: http://127.0.0.1:8081")
		provider.Account, provider.Token = template("server_id"), cmp.Or(provider.Token, Secret{Env: "${PDNS_API_KEY}", At: n.at})
	case GoogleDNS:
		if provider.Account, provider.CredentialsFile = template("project"), d.path(f.get("credentials_file")); provider.CredentialsFile != "" {
			d.forbid(f, "`credentials_file`", "token", "token_file")
		}
	case Azure:
		provider.Account = cmp.Or(template("subscription"), "${AZURE_SUBSCRIPTION_ID}")
		provider.ResourceGroup = Template(d.text(d.require(f, n, "resource_group", "name the resource group that holds the zone")))
	case Exec:
		provider.Run = d.command(d.require(f, n, "run", "name the program, as in run: [./my-host]"))
		provider.Timeout = d.lifetime(f.get("timeout"), time.Minute)
	case RFC2136:
		server := f.get("endpoint") // what the other APIs call it
		if provider.Endpoint = ""; server == nil {
			server = d.require(f, n, "server", "name the primary that takes updates, as in server: 192.0.2.1:53")
		}
		if provider.Server = Template(d.text(server)); provider.Server.fixed() {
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
