package observe

import (
	"context"
	"net"
	"os"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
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

// Servers gives the servers that must show a zone's changes. For a zone that
// keyzone serves, its own running servers are among them, and have caught up.
func (o *Observer) Servers(ctx context.Context, z *store.Zone) ([]query.Server, error) {
	var registered []store.Server
	var settings config.Settings
	err := o.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		if z.Config.Served() {
			registered, err = tx.Servers()
		} else {
			settings, err = tx.Settings()
		}
		return err
	})
	switch {
	case err != nil:
		return nil, err
	case !z.Config.Served() && len(z.Config.Confirm) > 0:
		return serversAt(z.Config.Confirm), nil
	case !z.Config.Served():
		return o.hostedServers(ctx, z, settings.Resolver)
	}
	addresses, err := o.wakeServers(ctx, registered, z.Name())
	addresses = append(addresses, z.Config.Witnesses()...)
	slices.Sort(addresses)
	return serversAt(slices.Compact(addresses)), err
}

// wakeServers tells the running servers of a change, and gives their addresses.
func (o *Observer) wakeServers(ctx context.Context, registered []store.Server, origin zone.Name) ([]string, error) {
	host, _ := os.Hostname()
	var addresses []string
	for _, server := range registered {
		running, err := o.state.Store().Held(ctx, server.Lock())
		if err != nil {
			return nil, err
		}
		address := addressOf(server)
		if running && server.Host == host {
			wake(ctx, server.Wake)
		}
		// A server that is cut off from a shared database loses its lock, and goes on answering.
		if !running && o.state.Store().Shared() {
			_, err := o.network.Ask(ctx, address, origin, dns.TypeSOA)
			running = err == nil
		}
		if running {
			addresses = append(addresses, address)
		}
	}
	return addresses, nil
}

// addressOf gives the address at which this machine reaches a server.
func addressOf(server store.Server) string {
	if host, _ := os.Hostname(); server.Host == host || server.Remote == "" {
		return server.Local
	}
	return server.Remote
}

// hostedServers gives the servers of a provider's zone that has no `confirm` list.
func (o *Observer) hostedServers(ctx context.Context, z *store.Zone, resolver string) ([]query.Server, error) {
	if path := z.Config.ConfirmedByFile(); path != "" {
		return serversAt([]string{path}), nil
	}
	// No resolver finds a child zone until keyzone has delegated it, which waits for this very confirmation.
	if hosts := z.HostedNS(); len(hosts.Data) > 0 && (z.Delegation.Waiting || z.Delegation.Parent != 0) {
		names := make([]string, len(hosts.Data))
		for i, rdata := range hosts.Data {
			names[i] = zone.Name(rdata).String()
		}
		return query.Hosts(ctx, resolver, z.Name(), names)
	}
	return o.network.Nameservers(ctx, resolver, z.Name())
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
