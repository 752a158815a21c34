// Package publish writes a zone's pending RRsets to its provider, and finds what
// others have altered there. It changes only the values that are keyzone's.
package publish

import (
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// Nameservers tells what a provider's API does not. observe.Observer implements it.
type Nameservers interface {
	Apex(ctx context.Context, z *store.Zone, withNS bool) (store.Signing, zone.RRset)
	SignatureExpiries(ctx context.Context, z *store.Zone, pending []store.Pending, wants []providers.Want) map[zone.Name]time.Time
	Sample(ctx context.Context, z *store.Zone, resolver string, keys []providers.Key) (soa query.Answer, replies []query.Reply, ok bool)
}

// Publisher works at the providers of one state's zones. It is safe for concurrent use.
type Publisher struct {
	newAccounts func() Accounts
	state       *state.State
	nameservers Nameservers
	logger      *slog.Logger
	listings    listingLog

	routineQueue, urgentQueue sync.Mutex
}

// New gives a publisher. logger hears of what is odd at a provider, and fails nothing.
func New[A Accounts](s *state.State, newAccounts func() A, nameservers Nameservers, logger *slog.Logger) *Publisher {
	return &Publisher{
		newAccounts: func() Accounts { return newAccounts() },
		state:       s, nameservers: nameservers, logger: logger, listings: listingLog{zones: map[int64]lastListing{}},
	}
}

// Options says how one run publishes.
type Options struct {
	// Urgent marks the kill switch, which no provider holds up for longer than Wait.
	Urgent bool
	Wait   time.Duration
	// ListEvery is how often a scheduler looks for drift. With zero, every run does.
	ListEvery time.Duration
	// ListAll lists every zone through its provider's API. Otherwise DNS is asked, and the zones are listed in turn.
	ListAll bool
	// Patient waits for room in a rate limit, however long that takes. Otherwise the work is left to a later run.
	Patient bool
}

// Session is one run's work at providers. It remembers what it has sent, and shares their clients between zones.
type Session struct {
	*Publisher
	options Options
	began   time.Time
	// deadline is when the kill switch's wait ends, by the system's clock.
	deadline time.Time
	accounts Accounts

	mu sync.Mutex
	// sent holds the stamp with which each RRset was converged.
	sent  map[sentID]int64
	polls map[string]poll
	// refused holds, by zone, the names that its provider did not take.
	refused map[int64]map[zone.Name]error
	// checked holds the zones whose counter has been read.
	checked map[int64]bool
	// strangers holds the names at which someone else's identity record stays.
	strangers map[zone.Name]bool
	// turns holds the zones whose turn it is to be listed.
	turns    map[int64]bool
	services map[string]*service
	// announced is when the wait ends that the operator was last told of.
	announced time.Time
}

// Begin starts a run's work.
func (p *Publisher) Begin(options Options) *Session {
	return &Session{
		Publisher: p, options: options, began: p.state.Now(), accounts: p.newAccounts(), sent: map[sentID]int64{}, polls: map[string]poll{},
		strangers: map[zone.Name]bool{}, refused: map[int64]map[zone.Name]error{}, checked: map[int64]bool{},
		deadline: time.Now().Add(options.Wait), turns: map[int64]bool{}, services: map[string]*service{},
	}
}

// Strangers gives the names that were written to, and at which someone else's identity record stays.
func (s *Session) Strangers() []zone.Name {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Sorted(maps.Keys(s.strangers))
}
