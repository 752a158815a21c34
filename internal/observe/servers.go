package observe

import (
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

func serversAt(addresses []string) []query.Server {
	var servers []query.Server
	for _, address := range addresses {
		servers = append(servers, query.At(address))
	}
	return servers
}

// serversOf gives the servers that must show a zone's changes: those that the operator has listed,
// or else a provider's. For a zone that keyzone serves, its own running servers are among them, and have caught up.
func (o *Observer) serversOf(ctx context.Context, z *store.Zone) ([]query.Server, error) {
	if z.Config.Served() {
		own, err := o.ownServers(ctx, z.Name())
		addresses := slices.Clone(z.Config.Witnesses())
		for _, server := range own {
			addresses = append(addresses, addressOf(server))
		}
		slices.Sort(addresses)
		return serversAt(slices.Compact(addresses)), err
	}
	if len(z.Config.Confirm) > 0 {
		return serversAt(z.Config.Confirm), nil
	}
	if path := z.Config.ConfirmedByFile(); path != "" {
		return serversAt([]string{path}), nil
	}
	settings, err := o.state.Settings(ctx)
	if err != nil {
		return nil, err
	}
	// No resolver leads to a child zone before keyzone has delegated it, nor to both hosts of a zone that moves.
	if hosts := hostsOf(z); len(hosts) > 0 && (z.Delegation.Waiting || z.Delegation.Parent != 0 || z.Moving()) {
		return query.Hosts(ctx, o.network, settings.Resolver, z.Name(), hosts)
	}
	if len(z.Former) > 0 {
		return nil, fmt.Errorf("the nameservers of %s at %s are not known yet; list them under `nameservers`", z.Name().Bare(), z.Host())
	}
	return query.Nameservers(ctx, o.network, settings.Resolver, z.Name())
}

// hostsOf gives the nameservers of a provider's zone, as far as they are known.
func hostsOf(z *store.Zone) []zone.Name {
	if z.Leaving != nil {
		return z.Leaving.Nameservers
	}
	return query.HostsIn(z.HostedNS())
}

// registered gives the servers in the state's register. In a database that a restore has just made,
// those that were running have yet to register, so it waits for them: longer if one is seen to be there.
func (o *Observer) registered(ctx context.Context) (servers []store.Server, err error) {
	const usual, longest, pause = time.Second, 15 * time.Second, 100 * time.Millisecond
	for {
		var since time.Duration
		if err := o.state.Read(ctx, func(ch *change.Change) (err error) {
			since = ch.Now.Sub(ch.Head.Installed).Abs()
			servers, err = ch.Tx.Servers()
			return err
		}); err != nil || since > longest || since > usual && len(servers) > 0 {
			return servers, err
		}
		if since > usual {
			if running, err := o.state.Store().Held(ctx, store.SchedulerLock); err != nil || !running {
				return servers, err
			}
		}
		if err := o.state.Clock.Sleep(ctx, pause); err != nil {
			return nil, err
		}
	}
}

// ownServers tells keyzone's running servers of a change, and gives them.
func (o *Observer) ownServers(ctx context.Context, origin zone.Name) (running []store.Server, err error) {
	registered, err := o.registered(ctx)
	if err != nil {
		return nil, err
	}
	host, _ := os.Hostname()
	for _, server := range registered {
		alive, err := o.state.Store().Held(ctx, server.Lock())
		if err != nil {
			return nil, err
		}
		if alive && server.Host == host {
			wake(ctx, server.Wake)
		}
		// A server that is cut off from a shared database loses its lock, and goes on answering.
		if !alive && o.state.Store().Shared() {
			_, err := o.network.Ask(ctx, addressOf(server), origin, dns.TypeSOA)
			alive = err == nil
		}
		if alive {
			running = append(running, server)
		}
	}
	return running, nil
}

// addressOf gives the address at which this machine reaches a server.
func addressOf(server store.Server) string {
	if host, _ := os.Hostname(); server.Host == host || server.Remote == "" {
		return server.Local
	}
	return server.Remote
}

// wake waits until a server has applied all that is committed. It may fail,
// since the server also polls, and what it serves is read back in any case.
func wake(ctx context.Context, address string) {
	const limit = time.Second
	conn, err := (&net.Dialer{Timeout: limit}).DialContext(ctx, "tcp", address)
	if err != nil {
		return
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(limit))
	_, _ = conn.Read(make([]byte, 1))
}
