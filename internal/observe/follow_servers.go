package observe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

func (f *follower) once(key string, find func() ([]source, error)) ([]source, error) {
	f.mu.Lock()
	if f.servers[key] == nil {
		f.servers[key] = sync.OnceValues(find)
	}
	found := f.servers[key]
	f.mu.Unlock()
	return found()
}

// below gives the servers that a referral names, and those of the child if it is a zone of this state.
func (f *follower) below(ctx context.Context, cut *query.Delegated) ([]source, error) {
	return f.once("below "+string(cut.NS.Name), func() (sources []source, err error) {
		home, resolver, err := f.homeOf(ctx, cut.NS.Name)
		if err == nil && home != nil && home.Name() == cut.NS.Name {
			sources, err = f.sourcesOf(ctx, home)
		}
		more, failure := f.sourcesAt(ctx, resolver, query.HostsIn(cut.NS), cut.Glue)
		return append(sources, more...), cmp.Or(err, failure)
	})
}

// above gives the servers of a zone that holds a name, or refers to one that does.
func (f *follower) above(ctx context.Context, name zone.Name) (sources []source, declared bool, err error) {
	home, resolver, err := f.homeOf(ctx, name)
	if err != nil {
		return nil, false, err
	}
	if home != nil {
		sources, err = f.once("zone "+string(home.Name()), func() ([]source, error) { return f.sourcesOf(ctx, home) })
		return sources, true, err
	}
	// The search starts above the name, since a resolver would follow an alias at the name itself.
	sources, err = f.once("above "+string(name.Parent()), func() ([]source, error) {
		limited, cancel := context.WithTimeout(ctx, lookupTime)
		defer cancel()
		for origin := name.Parent(); ; origin = origin.Parent() {
			if hosts, err := f.network.LookupNS(limited, resolver, origin); err == nil {
				return f.sourcesAt(ctx, resolver, hosts, nil)
			} else if !errors.Is(err, query.ErrNoZone) || origin == zone.Root {
				return nil, err
			}
		}
	})
	return sources, false, err
}

func (f *follower) homeOf(ctx context.Context, name zone.Name) (home *store.Zone, resolver string, err error) {
	err = f.state.Read(ctx, func(ch *change.Change) error {
		settings, err := ch.Tx.Settings()
		if resolver = settings.Resolver; err != nil {
			return err
		}
		z, err := ch.Home(name)
		if z != nil {
			home = z.Zone
		}
		return err
	})
	return home, resolver, err
}

// sourcesOf gives the servers of one of the state's zones. The state itself stands in for a server that does not run.
func (f *follower) sourcesOf(ctx context.Context, z *store.Zone) (sources []source, err error) {
	servers, err := f.serversOf(ctx, z)
	look := newReadback(z, servers, f.networkOf(z))
	if err = cmp.Or(err, f.addUnlisted(ctx, look, true)); z.Config.Served() && len(look.servers) == 0 {
		return []source{{network: storedNetwork{f.network, f.state, z}}}, err
	}
	for _, server := range look.servers {
		for _, address := range server.Reachable() {
			sources = append(sources, source{look.network, address})
		}
	}
	return sources, err
}

func (f *follower) sourcesAt(ctx context.Context, resolver string, hosts []zone.Name, glue map[zone.Name][]string) (sources []source, err error) {
	ctx, cancel := context.WithTimeout(ctx, lookupTime)
	defer cancel()
	for _, host := range hosts {
		server := query.Server{Addresses: glue[host]}
		if len(server.Addresses) == 0 {
			var failure error
			if server.Addresses, failure = f.network.LookupHost(ctx, resolver, host); failure != nil {
				err = fmt.Errorf("%s: %w", host.Bare(), failure)
			}
		}
		for _, address := range server.Reachable() {
			sources = append(sources, source{f.network, address})
		}
	}
	return sources, err
}
