package reporter

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/registry"
	"github.com/keyzone/keyzone/proof/saip"
)

const (
	// reportEvery is how often one type of violation of one agent is reported.
	reportEvery = time.Hour
	maxQueued   = 1000
	// A registry that is away is tried again after a pause that doubles from a second, for about half an hour in all.
	maxTries = 12
)

// Violations tells the listed registries of each agent whose score is over 10 (SAIP §10.6.4).
type Violations struct {
	Counts
	registries registry.List
	key        httpproof.KeySource
	logger     *slog.Logger
	// places bounds the reports that are under way, or that wait for another try.
	places  chan struct{}
	ctx     context.Context
	stop    context.CancelFunc
	senders sync.WaitGroup

	mu   sync.Mutex
	told *simplelru.LRU[[2]string, time.Time]
}

// NewViolations gives a reporter that signs with key. If that is nil, it only logs that a report is due.
func NewViolations(registries registry.List, key httpproof.KeySource, logger *slog.Logger) *Violations {
	told, _ := simplelru.NewLRU[[2]string, time.Time](100_000, nil) // it fails only for a size below 1
	v := &Violations{registries: registries, key: key, logger: logger, places: make(chan struct{}, maxQueued), told: told}
	v.ctx, v.stop = context.WithCancel(context.Background())
	return v
}

// Consider starts the reports that a verdict calls for, and does not wait for them.
func (v *Violations) Consider(verdict *saip.Verdict) {
	for _, violation := range verdict.Violations {
		if violation.Penalty != "report" || !v.due(verdict.Record, violation.Type) {
			continue
		}
		trusted := v.registries.For(verdict.Domain)
		if len(trusted) == 0 || v.key == nil {
			v.logger.Warn("a violation is not reported, which takes --report-key and a --registry for its domain", "record", verdict.Record, "violation", violation.Type)
			continue
		}
		for _, to := range trusted {
			v.start(to, *verdict, violation)
		}
	}
}

func (v *Violations) due(record, kind string) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	if last, ok := v.told.Get([2]string{record, kind}); ok && time.Since(last) < reportEvery {
		return false
	}
	v.told.Add([2]string{record, kind}, time.Now())
	return true
}

func (v *Violations) start(to *registry.Follower, verdict saip.Verdict, violation saip.Violation) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if len(v.places) == maxQueued || v.ctx.Err() != nil {
		v.Dropped.Add(1)
		return
	}
	v.places <- struct{}{}
	v.senders.Go(func() {
		defer func() { <-v.places }()
		v.send(to, verdict, violation)
	})
}

func (v *Violations) send(to *registry.Follower, verdict saip.Verdict, violation saip.Violation) {
	at, logger := time.Now(), v.logger.With("record", verdict.Record, "violation", violation.Type, "registry", to.Status().Name)
	for try := range maxTries {
		key, err := v.key.Current()
		if err == nil {
			err = to.Report(v.ctx, registry.Reporter{Record: key.Record, Key: key.Signer}, verdict, violation, at)
		}
		if err == nil {
			v.Sent.Add(1)
			logger.Info("reported a violation")
			return
		}
		refusal, refused := errors.AsType[*registry.Refusal](err)
		again := try < maxTries-1 && v.ctx.Err() == nil && (!refused || refusal.Temporary())
		v.Failed.Add(1)
		if logger.Warn("a violation was not reported", "error", err, "tried_again", again); !again {
			return
		}
		select {
		case <-v.ctx.Done():
		case <-time.After(time.Second << try):
		}
	}
}

// Close ends the reports that are under way.
func (v *Violations) Close() {
	v.mu.Lock()
	v.stop()
	v.mu.Unlock()
	v.senders.Wait()
}
