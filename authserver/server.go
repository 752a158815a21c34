// Package authserver is an authoritative nameserver that any Go program can embed.
//
// It serves RRsets that are already signed, and holds no private key. A [Builder]
// makes a [Zone], [Server.SetZone] serves it, and [Server.Apply] moves it to its
// next version at the cost of the change alone. Versions are immutable and share
// their memory, so each query and each transfer sees exactly one of them.
//
// The server is also a primary: it sends AXFR, IXFR and NOTIFY as far as
// [Server.SetAccess] allows, and hands signed updates to an [UpdateFunc].
package authserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"hash/maphash"
	"log/slog"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Config holds what is fixed for a server's life. The zero value is ready to use.
type Config struct {
	// Journal feeds IXFR. Without one, every transfer is a whole zone.
	Journal Journal
	// Update carries out dynamic updates. Without it they are refused.
	Update UpdateFunc
	// Logger receives failed transfers and notifications. Nil discards them.
	Logger    *slog.Logger
	RateLimit RateLimit
	// CookieSecret lets servers behind one address accept each other's cookies.
	// The zero value picks a random one.
	CookieSecret [16]byte
	// NSID names this server to clients that ask (RFC 5001). Its first 128 bytes count.
	NSID string
	// MaxTCPConnections is the limit over all listeners. The default is 512.
	MaxTCPConnections int
	// TCPIdleTimeout is the time that a client has to send a whole request, or
	// to take a reply. The default is 10 seconds.
	TCPIdleTimeout time.Duration
}

// Server answers for a set of zones. Its methods are safe for concurrent use.
type Server struct {
	config   Config
	log      *slog.Logger
	access   atomic.Pointer[accessRules]
	limiter  *limiter
	counters counters
	notifier notifier

	zonesMu sync.RWMutex
	zones   map[zone.Name]*servedZone

	updateSlots, transferSlots chan struct{}

	// stopping ends when Shutdown starts, and aborted when it stops waiting.
	stopping, aborted context.Context
	stop, abort       context.CancelFunc
	running           sync.WaitGroup

	mu        sync.Mutex
	listeners []*listener
	conns     map[*tcpConn]struct{}
}

type servedZone struct {
	writing sync.Mutex
	version atomic.Pointer[Zone]
}

// New makes a server with no zones, which does not listen yet.
func New(config Config) *Server {
	config.MaxTCPConnections = cmp.Or(max(config.MaxTCPConnections, 0), 512)
	config.TCPIdleTimeout = cmp.Or(max(config.TCPIdleTimeout, 0), 10*time.Second)
	config.NSID = config.NSID[:min(len(config.NSID), maxNSID)]
	if config.CookieSecret == [16]byte{} {
		_, _ = rand.Read(config.CookieSecret[:]) // it never fails
	}
	limit := RateLimit{cmp.Or(config.RateLimit.PerSecond, 200), cmp.Or(config.RateLimit.Slip, 2), slices.Clone(config.RateLimit.Exempt)}
	s := &Server{
		config:        config,
		log:           cmp.Or(config.Logger, slog.New(slog.DiscardHandler)),
		limiter:       &limiter{RateLimit: limit, seed: maphash.MakeSeed()},
		zones:         map[zone.Name]*servedZone{},
		updateSlots:   make(chan struct{}, maxUpdates),
		transferSlots: make(chan struct{}, maxTransfers),
		conns:         map[*tcpConn]struct{}{},
	}
	s.notifier = notifier{server: s, pending: map[notice]chan struct{}{}, windows: map[netip.AddrPort]chan struct{}{}}
	s.access.Store(&accessRules{})
	s.stopping, s.stop = context.WithCancel(context.Background())
	s.aborted, s.abort = context.WithCancel(context.Background())
	return s
}

// SetZone serves z, in place of any zone of the same name, and notifies its secondaries.
func (s *Server) SetZone(z *Zone) {
	origin, served := zone.Name(z.origin), &servedZone{}
	served.version.Store(z)
	s.zonesMu.Lock()
	s.zones[origin] = served
	s.zonesMu.Unlock()
	s.notifier.announce(origin)
}

// RemoveZone stops serving a zone. Transfers under way finish.
func (s *Server) RemoveZone(origin zone.Name) {
	s.zonesMu.Lock()
	defer s.zonesMu.Unlock()
	delete(s.zones, origin)
}

// Apply moves a zone to its next version in one step, and notifies its secondaries.
// It fails, and changes nothing, unless change.From is the serial being served.
// It keeps no reference to change.
func (s *Server) Apply(change zone.Changeset) error {
	served := s.served(change.Origin)
	if served == nil {
		return zoneError(change.Origin, errors.New("it is not served"))
	}
	served.writing.Lock()
	defer served.writing.Unlock()
	next, err := served.version.Load().changed(change)
	if err != nil {
		return zoneError(change.Origin, err)
	}
	served.version.Store(next)
	s.notifier.announce(change.Origin)
	return nil
}

// Serial gives the serial being served, and whether the zone is served at all.
func (s *Server) Serial(origin zone.Name) (serial uint32, served bool) {
	if z := s.current(origin); z != nil {
		return z.serial, true
	}
	return 0, false
}

func (s *Server) served(origin zone.Name) *servedZone {
	s.zonesMu.RLock()
	defer s.zonesMu.RUnlock()
	return s.zones[origin]
}

func (s *Server) current(origin zone.Name) *Zone {
	if served := s.served(origin); served != nil {
		return served.version.Load()
	}
	return nil
}

// zoneFor gives the zone that answers for name, or nil.
func (s *Server) zoneFor(name []byte, qtype uint16) *Zone {
	z := s.closestZone(name)
	if qtype == dns.TypeDS && z != nil && len(name) == len(z.origin) && len(name) > 1 {
		// The DS of an apex comes from the parent, if that is served too (RFC 4035 §3.1.4.1).
		if above := s.closestZone(parent(name)); above != nil {
			if m := above.search(name, qtype); m.outcome == found && m.ns != nil {
				return above
			}
		}
	}
	return z
}

func (s *Server) closestZone(name []byte) *Zone {
	s.zonesMu.RLock()
	defer s.zonesMu.RUnlock()
	for ; len(name) > 0; name = parent(name) {
		if served := s.zones[zone.Name(name)]; served != nil {
			return served.version.Load()
		}
	}
	return nil
}
