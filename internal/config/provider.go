package config

import (
	"slices"

	"github.com/keyzone/keyzone/zone"
)

// Provider is the service that holds a zone.
type Provider struct {
	Type string `json:"type"`

	Server Template  `json:"server,omitempty"`
	TSIG   zone.Name `json:"tsig,omitempty"`

	Endpoint Template `json:"endpoint,omitempty"`
	ZoneID   Template `json:"zone_id,omitempty"`
	Token    Secret   `json:"token,omitzero"`

	Path   string   `json:"path,omitempty"`
	Reload []string `json:"reload,omitempty"`
}

var providerKeys = map[string][]string{
	"cloudflare": {"type", "token", "token_file", "zone_id", "endpoint"},
	"route53":    {"type", "zone_id", "endpoint"},
	"rfc2136":    {"type", "server", "tsig"},
	"zonefile":   {"type", "path", "reload"},
}

func (d *decoder) provider(n *node, origin zone.Name, settings Settings) *Provider {
	types := []string{"cloudflare", "route53", "rfc2136", "zonefile"}
	if n.kind != mapping || (fields{n}).get("type") == nil {
		d.fields(n, slices.Concat(providerKeys[types[0]], providerKeys[types[2]], providerKeys[types[3]]))
		d.fail(n, "write type: cloudflare, route53, rfc2136 or zonefile", "the provider has no `type`")
		return nil
	}
	provider := &Provider{Type: d.choice(fields{n}.get("type"), types[0], types...)}
	f := d.fields(n, providerKeys[provider.Type])
	provider.Endpoint, provider.ZoneID = Template(d.text(f.get("endpoint"))), Template(d.text(f.get("zone_id")))
	switch provider.Type {
	case "cloudflare":
		if provider.Token = d.secret(f, "token", "provider/"+origin.Bare()); provider.Token.IsZero() {
			provider.Token = Secret{Env: "${CLOUDFLARE_API_TOKEN}", At: n.at}
		}
	case "rfc2136":
		server := d.require(f, n, "server", "name the primary that takes updates, as in server: 192.0.2.1:53")
		if provider.Server = Template(d.text(server)); provider.Server.Fixed() {
			provider.Server = Template(d.address(server))
		}
		provider.TSIG = d.tsigName(d.require(f, n, "tsig", "updates are signed: name a key from the top-level `tsig:`"), settings)
	case "zonefile":
		provider.Path = d.path(d.require(f, n, "path", "name the file that the zone reads with $INCLUDE"))
		provider.Reload = d.command(f.get("reload"))
	}
	return provider
}
