// Package adapters opens the provider that a zone's configuration names. It alone imports the vendors' SDKs.
package adapters

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/azure"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/providers/googledns"
	"github.com/keyzone/keyzone/providers/powerdns"
	"github.com/keyzone/keyzone/providers/program"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/providers/zonefile"
)

const commandTimeout = time.Minute

// Accounts holds the clients of one run, so that its zones fetch credentials once, and share their searches for IDs.
type Accounts struct {
	cloudflare clients[cloudflare.Options, *cloudflare.Provider]
	route53    clients[route53.Options, *route53.Provider]
	google     clients[googledns.Options, *googledns.Provider]
	// azure goes by endpoint.
	azure clients[string, *azure.Credentials]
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
	token, err := provider.Token.Reveal(unseal)
	if err != nil {
		return nil, err
	}
	if token == "" && provider.Token.File != "" { // or other credentials would be looked for
		return nil, fmt.Errorf("the token in %s is empty", provider.Token.File)
	}
	run := command.Spec{Dir: settings.Dir, Env: []string{"KEYZONE_ZONE=" + z.Name().Bare()}}
	switch provider.Type {
	case config.PowerDNS:
		return powerdns.New(powerdns.Options{Endpoint: endpoint, APIKey: token, ServerID: string(provider.Account)})
	case config.GoogleDNS:
		return a.openGoogle(provider, token, zoneID)
	case config.Azure:
		return a.openAzure(provider, token)
	case config.Exec:
		run.Args, run.Timeout = provider.Run, provider.Timeout
		return program.New(program.Options{ZoneID: string(provider.ZoneID), Run: func(ctx context.Context, input []byte) ([]byte, error) { return output(ctx, run, input) }}), nil
	case config.Cloudflare:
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
		run.Args, run.Timeout = provider.Reload, commandTimeout
		options.Reload = func(ctx context.Context) error { return command.Run(ctx, run) }
	}
	return zonefile.New(options), nil
}

func (a *Accounts) openGoogle(provider config.Provider, token, zoneID string) (providers.Provider, error) {
	key, err := config.Secret{File: provider.CredentialsFile}.Reveal(nil)
	if err == nil && key == "" && provider.CredentialsFile != "" {
		err = fmt.Errorf("%s is empty", provider.CredentialsFile)
	}
	if err != nil {
		return nil, err
	}
	client, err := a.google.get(googledns.Options{Endpoint: string(provider.Endpoint), Project: string(provider.Account), Token: token, Credentials: key}, googledns.New)
	if err != nil {
		return nil, err
	}
	return client.WithZoneID(zoneID), nil
}

func (a *Accounts) openAzure(provider config.Provider, token string) (_ providers.Provider, err error) {
	options := azure.Options{Endpoint: string(provider.Endpoint), Subscription: string(provider.Account), ResourceGroup: string(provider.ResourceGroup)}
	if token != "" {
		options.Credentials, err = azure.FixedToken(token)
	} else {
		options.Credentials, err = a.azure.get(options.Endpoint, func(endpoint string) (*azure.Credentials, error) {
			return azure.FindCredentials(endpoint, func(ctx context.Context, args ...string) ([]byte, error) {
				return output(ctx, command.Spec{Args: args, Timeout: commandTimeout}, nil)
			}), nil
		})
	}
	if err != nil {
		return nil, err
	}
	return azure.New(options)
}

// output runs a program, and gives what it has printed, also if it fails.
func output(ctx context.Context, spec command.Spec, input []byte) ([]byte, error) {
	var printed bounded
	spec.Stdin, spec.Stdout = input, &printed
	err := command.Run(ctx, spec)
	return printed, err
}

// bounded stops a program that prints without end.
type bounded []byte

func (b *bounded) Write(more []byte) (int, error) {
	const most = 256 << 20
	if len(*b)+len(more) > most {
		return 0, errors.New("the output is too long")
	}
	*b = append(*b, more...)
	return len(more), nil
}
