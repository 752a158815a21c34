package publish

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/store"
)

// DNS cannot show a revoked key at a name that keyzone does not know, so each run also lists a few zones of each service, in turn.
const (
	listedEachRun = 2
	// A zone of more than one page has the service rest for a while for each page.
	pageSize = 300
	pageRest = 15 * time.Second
)

// turn is how far the listing of one service's zones has come.
type turn struct {
	// Last is the zone that was listed last. Until Rest, no other's turn comes.
	Last int64     `json:"last"`
	Rest time.Time `json:"rest,omitzero"`
}

func turnName(z *store.Zone) string { return "turn/" + z.Config.Provider.Service() }

// TakeTurns picks the zones that RepairDrift lists in this run, whatever DNS shows of them.
func (s *Session) TakeTurns(ctx context.Context, zones []*store.Zone) error {
	if s.options.ListAll || len(zones) == 0 || !s.listings.takeTurn(s.state.Uptime(), s.options.ListEvery) {
		return nil
	}
	queues := map[string][]*store.Zone{}
	for _, z := range slices.SortedFunc(slices.Values(zones), func(a, b *store.Zone) int { return cmp.Compare(a.ID, b.ID) }) {
		queues[turnName(z)] = append(queues[turnName(z)], z)
	}
	picked, moved := map[int64]bool{}, map[string]turn{}
	err := s.state.Store().Read(ctx, func(tx *store.Tx) error {
		for name, queue := range queues {
			last, err := store.Tally[turn](tx, name)
			if err != nil {
				return err
			}
			if rest := last.Rest.Sub(s.state.Now()); rest > 0 && rest <= time.Hour { // a longer one comes from a wrong clock
				continue
			}
			first := max(slices.IndexFunc(queue, func(z *store.Zone) bool { return z.ID > last.Last }), 0)
			for i := range min(listedEachRun, len(queue)) {
				id := queue[(first+i)%len(queue)].ID
				if picked[id] = true; len(queue) > listedEachRun {
					moved[name] = turn{Last: id}
				}
			}
		}
		return nil
	})
	s.mu.Lock()
	s.turns = picked
	s.mu.Unlock()
	if err != nil || len(moved) == 0 {
		return err
	}
	return s.state.Store().Write(ctx, store.Ordinary, func(tx *store.Tx) (err error) {
		for name, next := range moved {
			err = cmp.Or(err, store.PutTally(tx, name, next))
		}
		return err
	})
}

func (s *Session) hasTurn(z *store.Zone) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.turns[z.ID]
}

// restAfter puts the next turn off, if the zone that has had one was large.
func (s *Session) restAfter(ctx context.Context, z *store.Zone, records int) error {
	if records <= pageSize || !s.hasTurn(z) {
		return nil
	}
	return s.state.Store().Write(ctx, store.Ordinary, func(tx *store.Tx) error {
		last, err := store.Tally[turn](tx, turnName(z))
		last.Rest = s.state.Now().Add(min(time.Duration(records/pageSize)*pageRest, time.Hour))
		return cmp.Or(err, store.PutTally(tx, turnName(z), last))
	})
}

// listingLog remembers, across a scheduler's runs, when each zone is next to be looked at. Its times are uptimes.
type listingLog struct {
	mu       sync.Mutex
	zones    map[int64]lastListing
	nextTurn time.Duration
}

type lastListing struct {
	// layout is the declaration that it went by.
	layout int64
	next   time.Duration
	err    error
}

func (l *listingLog) get(zoneID int64) lastListing {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.zones[zoneID]
}

func (l *listingLog) set(zoneID int64, last lastListing) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.zones[zoneID] = last
}

func (l *listingLog) takeTurn(now, every time.Duration) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	due := every == 0 || now >= l.nextTurn
	if due {
		l.nextTurn = now + every
	}
	return due
}
