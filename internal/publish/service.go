package publish

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"maps"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
)

// book keeps the providers' rate limits in the state, for all its processes.
type book struct {
	state    *state.State
	priority store.Priority
	// queue spares this process's calls from polling for the state's lock.
	queue *sync.Mutex
}

func (b book) Update(ctx context.Context, service string, edit func(budget.Ledger) bool) error {
	name := fmt.Sprintf("budget/%.16x", sha256.Sum256([]byte(service))) // an endpoint may hold a secret
	b.queue.Lock()
	defer b.queue.Unlock()
	return b.state.Store().Write(ctx, b.priority, func(tx *store.Tx) error {
		ledger, err := store.Tally[budget.Ledger](tx, name)
		if ledger == nil {
			ledger = budget.Ledger{}
		}
		if err != nil || !edit(ledger) {
			return err
		}
		return store.PutTally(tx, name, ledger)
	})
}

// spending gives the context for calls to a provider. Only those for a revocation may use all of its rate limit.
func (s *Session) spending(ctx context.Context, revoking bool) context.Context {
	// patience outlasts the refill of a bucket, and leaves a run from cron short.
	const patience = 20 * time.Second
	revoking = revoking || s.options.Urgent
	queue := &s.routineQueue
	if revoking {
		queue = &s.urgentQueue
	}
	terms := budget.Terms{
		Book: book{s.state, store.Priority(revoking), queue}, Routine: !revoking, Insist: s.options.Urgent,
		Now: s.state.Now, Sleep: s.state.Clock.Sleep, Waiting: s.announceWait,
	}
	if !s.options.Patient && !s.options.Urgent {
		terms.Patience = patience
	}
	return budget.With(ctx, terms)
}

func (s *Session) announceWait(until time.Time) {
	const long = 20 * time.Second
	s.mu.Lock()
	defer s.mu.Unlock()
	if until.Sub(s.state.Now()) > long && until.Sub(s.announced) > long {
		s.announced = until
		s.logger.Info("waiting for room in a provider's rate limit", "until", until.Format(time.TimeOnly)+" UTC")
	}
}

// service is what a run has learned of the API that some zones share.
type service struct {
	// silent counts the zones in a row at which every attempt failed, and outage is the last one's error.
	silent int
	outage error
	// stillFailing counts the zones that had failed before, and have again.
	stillFailing int
	rounding     map[uint32]uint32
}

func (s *Session) withService(z *store.Zone, use func(*service)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	name := z.Config.Provider.Service()
	if s.services[name] == nil {
		s.services[name] = &service{rounding: map[uint32]uint32{}}
	}
	use(s.services[name])
}

// unlessDown does work at a zone's provider, unless several zones in a row have found that down.
// So an outage costs a run its timeouts once, and not for every zone. The kill switch finds that only once its wait is over.
func (s *Session) unlessDown(z *store.Zone, work func() error) (err error) {
	const enough = 4
	s.withService(z, func(at *service) {
		if at.silent >= enough {
			err = at.outage
		}
	})
	if err != nil {
		return err
	}
	err = work()
	s.withService(z, func(at *service) {
		if at.silent, at.outage = at.silent+1, err; !errors.Is(err, providers.ErrGaveUp) && !errors.Is(err, errTooSlow) {
			at.silent = 0
		}
	})
	return err
}

// retry does work on a zone that has failed, unless several such zones have just failed again, as all do with a token that has expired.
func (s *Session) retry(z *store.Zone, work func() error) (err error) {
	const enough = 4
	s.withService(z, func(at *service) {
		if at.stillFailing >= enough {
			err = errors.New(z.Failure)
		}
	})
	if err == nil {
		if err = work(); err != nil {
			s.withService(z, func(at *service) { at.stillFailing++ })
		}
	}
	return err
}

// roundingFor gives what the provider makes of TTLs. What another zone has learned in this run spares a read.
func (s *Session) roundingFor(z *store.Zone) (rounding map[uint32]uint32) {
	s.withService(z, func(at *service) { rounding = maps.Clone(at.rounding) })
	maps.Copy(rounding, z.Hosting.Rounding)
	return rounding
}

func (s *Session) shareRounding(z *store.Zone, rounding map[uint32]uint32) {
	s.withService(z, func(at *service) { maps.Copy(at.rounding, rounding) })
}
