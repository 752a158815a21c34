// Package serve is the long-running process: a nameserver that follows the
// state, and the scheduler that does what is due.
package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/adapters"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/httpserver"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/public"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/web"
)

// Options is how one process serves.
type Options struct {
	Server config.Server
	// Settings is this machine's copy, for TSIG secrets that are written in its file.
	Settings config.Settings
	// Replica only answers queries. It changes nothing, and needs no master key.
	Replica bool
	Logger  *slog.Logger
}

// Daemon is a running server.
type Daemon struct {
	// Addresses are those that the nameserver listens on.
	Addresses []netip.AddrPort
	// URL is that of the status page, if there is one.
	URL string

	options   Options
	state     *state.State
	logger    *slog.Logger
	scheduler *schedule.Scheduler
	revoker   *revoke.Revoker
	dns       *authserver.Server
	web       *web.Server
	public    *httpserver.Server
	log       *registry.Log
	follower  *follower
	entry     store.Server
	alive     *store.Lock
	wakes     net.Listener
	stop      context.CancelFunc
	workers   sync.WaitGroup
}

// Start loads the zones from the state, and begins to answer.
func Start(ctx context.Context, s *state.State, options Options) (_ *Daemon, err error) {
	d := &Daemon{state: s, logger: options.Logger, options: options, Addresses: append([]netip.AddrPort(nil), options.Server.Listen...)}
	d.dns = authserver.New(authserver.Config{
		Journal: journal{s.Store()}, Update: d.update, Logger: d.logger, RateLimit: options.Server.RateLimit,
		MaxTCPConnections: options.Server.MaxTCPConnections, TCPIdleTimeout: options.Server.TCPIdleTimeout, NSID: options.Server.NSID,
	})
	d.follower = newFollower(s, d.dns, options.Settings, d.logger)
	observer := observe.New(s, query.DNS{})
	publisher := publish.New(s, adapters.New, observer, d.logger)
	d.scheduler = schedule.New(s, publisher, observer, d.logger)
	if !options.Replica {
		d.follower.fellBehind = d.scheduler.Suspect
	}
	d.revoker = revoke.New(s, d.scheduler, publisher, observer)
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	d.stop = stop
	defer func() {
		if err != nil {
			_ = d.Shutdown(context.WithoutCancel(ctx))
		}
	}()
	// It registers before it loads, so that no change can be confirmed without it
	// and then be missed by it. Only a port that is yet to be chosen is bound first.
	if err := d.listen(true); err != nil {
		return nil, err
	}
	if err := d.register(ctx); err != nil {
		return nil, err
	}
	if err := d.follower.sync(ctx); err != nil {
		return nil, err
	}
	if err := d.listenPublic(ctx); err != nil {
		return nil, err
	}
	if err := d.listenHTTP(); err != nil {
		return nil, err
	}
	if err := d.listenTLS(); err != nil {
		return nil, err
	}
	if err := d.listen(false); err != nil {
		return nil, err
	}
	d.workers.Go(func() { d.acknowledgeWakes(background) })
	d.workers.Go(func() { d.follower.follow(background) })
	d.workers.Go(func() { d.stayRegistered(background) })
	if d.log != nil {
		d.workers.Go(func() { d.log.Run(background) })
	}
	if !options.Replica {
		d.workers.Go(func() { d.runSchedule(background) })
	}
	return d, nil
}

func (d *Daemon) listen(anyPort bool) error {
	for i, address := range d.options.Server.Listen {
		if (address.Port() == 0) != anyPort {
			continue
		}
		var err error
		if d.Addresses[i], err = d.dns.Listen(address.String()); err != nil {
			return fault.WithHint(fmt.Errorf("listening on %s: %w", address, err), "stop what uses the address, or change `server.listen`; a port below 1024 needs a privilege")
		}
	}
	return nil
}

func (d *Daemon) listenTLS() error {
	settings := d.options.Server.TLS
	certificate, err := httpserver.TLS(settings.Cert, settings.Key, d.logger)
	if err != nil {
		return fault.Input(fmt.Errorf("`server.tls`: %w", err), "")
	}
	for _, address := range settings.Listen {
		bound, err := d.dns.ListenTLS(address.String(), certificate)
		if err != nil {
			return fault.WithHint(fmt.Errorf("listening on %s: %w", address, err), "stop what uses the address, or change `server.tls.listen`; a port below 1024 needs a privilege")
		}
		d.logger.Info("listening for TLS", "address", bound)
	}
	return nil
}

func (d *Daemon) listenPublic(ctx context.Context) (err error) {
	if d.options.Server.Public.Address == "" {
		if name := d.options.Settings.Registry.Name; name != "" {
			d.logger.Warn("this server has no `server.public`, so it gives the revocation log to nobody", "registry", name)
		}
		return nil
	}
	d.log = registry.OpenLog(ctx, d.state, d.logger)
	d.follower.mu.Lock() // an update on a port that is bound already may have it at work
	d.follower.looked = d.log.Wake
	d.follower.mu.Unlock()
	d.public, err = public.Listen(public.Options{State: d.state, Log: d.log, Listener: d.options.Server.Public, Replica: d.options.Replica, Logger: d.logger})
	if err != nil {
		return err
	}
	d.logger.Info("serving keys to the public", "url", d.public.URL)
	d.entry.PublicURL = d.public.URL // directories are read back there
	return d.storeEntry(ctx)
}

// Local gives an address at which this machine reaches the nameserver.
func (d *Daemon) Local() netip.AddrPort {
	switch address := d.Addresses[0]; {
	case !address.Addr().IsUnspecified():
		return address
	case address.Addr().Is4():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), address.Port())
	default:
		return netip.AddrPortFrom(netip.IPv6Loopback(), address.Port())
	}
}

// register tells every writer that this server must show its changes.
func (d *Daemon) register(ctx context.Context) (err error) {
	if d.wakes, err = net.Listen("tcp", "127.0.0.1:0"); err != nil {
		return err
	}
	host, _ := os.Hostname()
	d.entry = store.Server{ID: host + "/" + d.Local().String(), Host: host, Local: d.Local().String(), Remote: d.options.Server.Advertise, Wake: d.wakes.Addr().String()}
	d.entry.Public = config.BeyondLoopback(d.Addresses) || config.BeyondLoopback(d.options.Server.TLS.Listen)
	if address := d.Addresses[0]; d.entry.Remote == "" && (address.Addr().IsUnspecified() || address.Addr().IsLoopback()) {
		d.entry.Remote = net.JoinHostPort(host, fmt.Sprint(address.Port()))
	}
	limited, cancel := context.WithTimeout(ctx, time.Second) // a writer holds the lock for a moment, to test it
	defer cancel()
	if d.alive, err = d.state.Store().Lock(limited, d.entry.Lock()); errors.Is(err, context.DeadlineExceeded) {
		return fault.WithHint(fmt.Errorf("another keyzone already serves this state on %s", d.entry.Local), "send it SIGHUP to apply the configuration again")
	} else if err != nil {
		return err
	}
	return d.storeEntry(ctx)
}

func (d *Daemon) storeEntry(ctx context.Context) error {
	return d.state.Store().Write(ctx, store.Urgent, func(tx *store.Tx) error { return tx.PutServer(d.entry) })
}

// stayRegistered takes the lock again after a database outage has ended it, and
// registers again in a state that a restore has made anew.
func (d *Daemon) stayRegistered(ctx context.Context) {
	for d.state.Clock.Sleep(ctx, pollInterval) == nil {
		if d.alive != nil && d.alive.Check(ctx) != nil && ctx.Err() == nil {
			d.alive.Release()
			d.alive = nil
		}
		if d.alive == nil {
			d.alive, _ = d.state.Store().TryLock(ctx, d.entry.Lock()) // the follower reports the outage
		}
		var servers []store.Server
		if err := d.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
			servers, err = tx.Servers()
			return err
		}); err == nil && d.alive != nil && !slices.Contains(servers, d.entry) {
			_ = d.storeEntry(ctx)
		}
	}
}

// acknowledgeWakes answers each connection with one byte, once all that is committed is being served.
func (d *Daemon) acknowledgeWakes(ctx context.Context) {
	for {
		conn, err := d.wakes.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			_ = d.state.Clock.Sleep(ctx, 100*time.Millisecond)
			continue
		}
		if d.follower.sync(ctx) == nil {
			_, _ = conn.Write([]byte{'\n'})
		}
		_ = conn.Close()
	}
}

// Sync returns once all that is committed is being served.
func (d *Daemon) Sync(ctx context.Context) error { return d.follower.sync(ctx) }

// Shutdown stops the scheduler, lets replies and transfers under way finish, and leaves the register.
func (d *Daemon) Shutdown(ctx context.Context) error {
	const drainLimit = 10 * time.Second
	if d.web != nil { // first, since a change under way is confirmed on the nameserver
		d.web.Shutdown(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, drainLimit)
	defer cancel()
	if d.public != nil {
		d.public.Shutdown(ctx)
	}
	err := d.dns.Shutdown(ctx)
	d.stop()
	if d.wakes != nil {
		_ = d.wakes.Close()
	}
	d.workers.Wait()
	if d.alive != nil {
		ctx, cancel := context.WithTimeout(ctx, 3*time.Second)
		defer cancel()
		// If this fails, writers still see from the lock that the server is gone.
		_ = d.state.Store().Write(ctx, store.Urgent, func(tx *store.Tx) error { return tx.DeleteServer(d.entry.ID) })
		d.alive.Release()
	}
	return err
}
