// Package adapters opens the provider that a zone's configuration names. It alone imports the vendors' SDKs.
package adapters

import (
	"cmp"
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/providers/zonefile"
)

const reloadTimeout = time.Minute

// Accounts holds the clients of one run, so that its zones fetch credentials once, and share their searches for IDs.
type Accounts struct {
	cloudflare clients[cloudflare.Options, *cloudflare.Provider]
	route53    clients[route53.Options, *route53.Provider]
}

// New gives the accounts of one run.
func New() *Accounts { return &Accounts{} }

type clients[Options comparable, Client any] struct {
	mu   sync.Mutex
	open map[Options]Client
}

func (c *clients[Options, Client]) get(options Options, open func(Options) (Client, error)) (client Client, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	client, known := c.open[options]
	if !known {
		if client, err = open(options); err != nil {
			return client, err
		}
		if c.open == nil {
			c.open = map[Options]Client{}
		}
		c.open[options] = client
	}
	return client, nil
}

// Open makes no call. It goes by what z.Hosting has kept, such as the provider's ID for the zone.
func (a *Accounts) Open(ctx context.Context, z *store.Zone, settings config.Settings, unseal func(string) ([]byte, error)) (providers.Provider, error) {
	provider, err := z.Config.Provider.Expand()
	if err != nil {
		return nil, err
	}
	endpoint, zoneID := string(provider.Endpoint), cmp.Or(string(provider.ZoneID), z.Hosting.ZoneID)
	switch provider.Type {
	case config.Cloudflare:
		token, err := provider.Token.Reveal(unseal)
		if err != nil {
			return nil, err
		}
		client, err := a.cloudflare.get(cloudflare.Options{Token: token, Endpoint: endpoint}, cloudflare.New)
		if err != nil {
			return nil, err
		}
		return client.WithZoneID(zoneID), nil
	case config.Route53:
		options := route53.Options{Endpoint: endpoint, Profile: string(provider.Profile), RoleARN: string(provider.RoleARN), ExternalID: string(provider.ExternalID)}
		client, err := a.route53.get(options, func(options route53.Options) (*route53.Provider, error) { return route53.New(ctx, options) })
		if err != nil {
			return nil, err
		}
		return client.WithZoneID(zoneID), nil
	case config.RFC2136:
		if z.Leaving != nil {
			settings.TSIG = z.Leaving.TSIG
		}
		key, ok := settings.Key(provider.TSIG)
		if !ok {
			return nil, fmt.Errorf("its TSIG key %s is no longer declared: keep the key under `tsig:` until the zone has drained", provider.TSIG.Bare())
		}
		secret, err := key.Reveal(unseal)
		if err != nil {
			return nil, err
		}
		return rfc2136.New(rfc2136.Options{Server: string(provider.Server), KeyName: key.Name, Algorithm: key.Algorithm, Secret: secret})
	}
	options := zonefile.Options{Path: provider.Path}
	if len(provider.Reload) > 0 {
		options.Reload = func(ctx context.Context) error {
			return command.Run(ctx, command.Spec{Args: provider.Reload, Dir: settings.Dir, Timeout: reloadTimeout, Env: []string{"KEYZONE_ZONE=" + z.Name().Bare()}})
		}
	}
	return zonefile.New(options), nil
}
