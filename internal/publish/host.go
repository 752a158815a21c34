package publish

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/change"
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

// host is a zone's provider, opened for one piece of work.
type host struct {
	*providers.Engine
	adapter providers.Provider
}

// accounts holds the AWS clients of one run by endpoint, so that its zones fetch credentials once.
type accounts struct {
	mu  sync.Mutex
	aws map[string]*route53.Provider
}

// openHost makes no call. It goes by what z.Hosting has kept, such as the provider's ID for the zone.
func (s *Session) openHost(ctx context.Context, z *store.Zone, settings config.Settings) (*host, error) {
	provider, err := z.Config.Provider.Expand()
	if err != nil {
		return nil, err
	}
	unseal := func(name string) (secret []byte, err error) {
		err = s.state.Read(ctx, func(ch *change.Change) error {
			secret, err = ch.Unseal(name)
			return err
		})
		return secret, err
	}
	endpoint, zoneID := string(provider.Endpoint), cmp.Or(string(provider.ZoneID), z.Hosting.ZoneID)
	h := &host{}
	switch kind := provider.Type; {
	case s.Adapter != nil:
		h.adapter = s.Adapter(provider)
	case kind == config.Cloudflare:
		var token string
		if token, err = provider.Token.Reveal(unseal); err == nil {
			h.adapter, err = cloudflare.New(cloudflare.Options{Token: token, Endpoint: endpoint, ZoneID: zoneID})
		}
	case kind == config.Route53:
		h.adapter, err = s.accounts.route53(ctx, endpoint, zoneID)
	case kind == config.RFC2136:
		if z.Leaving != nil {
			settings.TSIG = z.Leaving.TSIG
		}
		key, ok := settings.Key(provider.TSIG)
		if !ok {
			return nil, fmt.Errorf("its TSIG key %s is no longer declared: keep the key under `tsig:` until the zone has drained", provider.TSIG.Bare())
		}
		var secret []byte
		if secret, err = key.Reveal(unseal); err == nil {
			h.adapter, err = rfc2136.New(rfc2136.Options{Server: string(provider.Server), KeyName: key.Name, Algorithm: key.Algorithm, Secret: secret})
		}
	default:
		options := zonefile.Options{Path: provider.Path}
		if len(provider.Reload) > 0 {
			options.Reload = func(ctx context.Context) error {
				return command.Run(ctx, command.Spec{Args: provider.Reload, Dir: settings.Dir, Timeout: reloadTimeout, Env: []string{"KEYZONE_ZONE=" + z.Name().Bare()}})
			}
		}
		h.adapter = zonefile.New(options)
	}
	if err != nil {
		return nil, err
	}
	h.Engine = providers.New(h.adapter, z.Name())
	h.Rounding = maps.Clone(z.Hosting.Rounding)
	return h, nil
}

func (a *accounts) route53(ctx context.Context, endpoint, zoneID string) (*route53.Provider, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.aws[endpoint] == nil {
		provider, err := route53.New(ctx, route53.Options{Endpoint: endpoint})
		if err != nil {
			return nil, err
		}
		if a.aws == nil {
			a.aws = map[string]*route53.Provider{}
		}
		a.aws[endpoint] = provider
	}
	return a.aws[endpoint].WithZoneID(zoneID), nil
}

// host opens a stored zone's provider.
func (s *Session) host(ctx context.Context, z *store.Zone) (*host, error) {
	settings, err := s.state.Settings(ctx)
	if err != nil {
		return nil, err
	}
	return s.openHost(ctx, z, settings)
}

// limit keeps a provider that does not answer from holding the kill switch past its wait. A reload has its own limit.
func (s *Session) limit(ctx context.Context, z *store.Zone) (context.Context, context.CancelFunc) {
	const least = 5 * time.Second
	if !s.options.Urgent || z.Config.Provider.Type == config.ZoneFile {
		return ctx, func() {}
	}
	wait := max(s.options.Wait, least)
	return context.WithTimeoutCause(ctx, wait, fmt.Errorf("%s did not take the change within %v", z.Config.Provider.Type, wait))
}
