package controller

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

// authorities gives the servers that must show a zone's changes. For a zone that
// keyzone serves, its own running servers are among them, and have caught up.
func (c *Controller) authorities(ctx context.Context, z *store.Zone) ([]query.Server, error) {
	var registered []store.Server
	var settings config.Settings
	err := c.store.Read(ctx, func(tx *store.Tx) (err error) {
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
		return c.hostedAuthorities(ctx, z, settings.Resolver)
	}
	addresses, err := c.wakeServers(ctx, registered, z.Name())
	addresses = append(addresses, z.Config.Witnesses()...)
	slices.Sort(addresses)
	return serversAt(slices.Compact(addresses)), err
}

// wakeServers tells the running servers of a change, and gives their addresses.
func (c *Controller) wakeServers(ctx context.Context, registered []store.Server, origin zone.Name) ([]string, error) {
	host, _ := os.Hostname()
	var addresses []string
	for _, server := range registered {
		running, err := c.store.Held(ctx, server.Lock())
		if err != nil {
			return nil, err
		}
		address := addressOf(server)
		if running && server.Host == host {
			wake(ctx, server.Wake)
		}
		// A server that is cut off from a shared database loses its lock, and goes on answering.
		if !running && c.store.Shared() {
			_, err := c.Network.Ask(ctx, address, origin, dns.TypeSOA)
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
