package controller

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/command"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/zone"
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
func (c *Controller) openHost(ctx context.Context, z *store.Zone, settings config.Settings, shared *accounts) (*host, error) {
	provider, err := z.Config.Provider.Expand()
	if err != nil {
		return nil, err
	}
	unseal := func(name string) (secret []byte, err error) {
		err = c.read(ctx, func(ch *change) error {
			secret, err = ch.unseal(name)
			return err
		})
		return secret, err
	}
	endpoint, zoneID := string(provider.Endpoint), cmp.Or(string(provider.ZoneID), z.Hosting.ZoneID)
	h := &host{}
	switch provider.Type {
	case config.Cloudflare:
		var token string
		if token, err = provider.Token.Reveal(unseal); err == nil {
			h.adapter, err = cloudflare.New(cloudflare.Options{Token: token, Endpoint: endpoint, ZoneID: zoneID})
		}
	case config.Route53:
		h.adapter, err = shared.route53(ctx, endpoint, zoneID)
	case config.RFC2136:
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
func (r *run) host(ctx context.Context, z *store.Zone) (*host, error) {
	settings, err := r.settings(ctx)
	if err != nil {
		return nil, err
	}
	return r.openHost(ctx, z, settings, &r.outbox.accounts)
}

// confirmedByFile gives the path of a zone's file, if reading that back is all the confirmation there is.
func confirmedByFile(z config.Zone) string {
	if z.Served() || len(z.Confirm) > 0 {
		return ""
	}
	return z.Provider.Path
}

// hostedAuthorities gives the servers of a provider's zone that has no `confirm` list.
func (c *Controller) hostedAuthorities(ctx context.Context, z *store.Zone, resolver string) ([]query.Server, error) {
	if path := confirmedByFile(z.Config); path != "" {
		return serversAt([]string{path}), nil
	}
	// No resolver finds a child zone until keyzone has delegated it, which waits for this very confirmation.
	if hosts := hostedNS(z); len(hosts.Data) > 0 && (z.Delegation.Waiting || z.Delegation.Parent != 0) {
		names := make([]string, len(hosts.Data))
		for i, rdata := range hosts.Data {
			names[i] = zone.Name(rdata).String()
		}
		return query.Hosts(ctx, resolver, z.Name(), names)
	}
	return c.Network.Nameservers(ctx, resolver, z.Name())
}

// hostedNS gives a provider's zone's nameservers: those that are declared, or else its own.
func hostedNS(z *store.Zone) zone.RRset {
	declared := z.Config
	if len(declared.Nameservers) == 0 {
		declared.Nameservers = z.Hosting.Nameservers
	}
	return nsSet(declared)
}

// networkOf gives what answers for a zone's authorities.
func (c *Controller) networkOf(z *store.Zone) Network {
	path := confirmedByFile(z.Config)
	if path == "" {
		return c.Network
	}
	return fileNetwork{c.Network, sync.OnceValues(func() (map[providers.Key]zone.RRset, error) {
		listed, err := zonefile.New(zonefile.Options{Path: path}).List(context.Background(), z.Name())
		sets := setsOf(listed)
		// The SOA is in the including file, so its negative TTL is declared.
		sets[providers.Key{Name: z.Name(), Type: dns.TypeSOA}] = soaSet(config.Zone{
			Name: z.Name(), Nameservers: []zone.Name{z.Name()}, NegativeTTL: z.Config.Provider.NegativeTTL,
		})
		return sets, err
	})}
}

// fileNetwork answers from one reading of a file, in place of a nameserver.
type fileNetwork struct {
	Network
	sets func() (map[providers.Key]zone.RRset, error)
}

func (f fileNetwork) Ask(_ context.Context, _ string, name zone.Name, rrtype uint16) (query.Answer, error) {
	sets, err := f.sets()
	return query.Answer{Set: sets[providers.Key{Name: name, Type: rrtype}]}, err
}

// setsOf groups a provider's records. A set has the longest of their TTLs.
func setsOf(listed []providers.Record) map[providers.Key]zone.RRset {
	sets := map[providers.Key]zone.RRset{}
	for _, record := range listed {
		if old := sets[record.Key]; record.Data != nil {
			sets[record.Key] = zone.RRset{Name: record.Name, Type: record.Type, TTL: max(old.TTL, record.TTL), Data: append(old.Data, record.Data)}
		}
	}
	return sets
}

// hostedStatus adds what the last look at the provider showed.
func (z *zoneEdit) hostedStatus(status *ZoneStatus) {
	status.Provider, status.Signed = z.Config.Provider.Type, z.Hosting.Signing == store.Signed
	switch z.Hosting.Signing {
	case store.Unsigned:
		status.Notes = append(status.Notes, "warning: not signed by its provider, so anyone on the path can forge its keys; turn on DNSSEC there")
	case "":
		status.SigningUnknown = true
		status.Notes = append(status.Notes, "warning: not known to be signed, since neither its provider nor a nameserver has said so")
	}
	if path := confirmedByFile(z.Config); path != "" {
		status.Notes = append(status.Notes, "changes are confirmed by reading "+path+" back; list servers under `confirm` to have them asked")
	}
	for _, warning := range z.Hosting.Warnings {
		status.Notes = append(status.Notes, "warning: "+warning)
	}
}
