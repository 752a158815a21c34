package providers

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/providers/internal/pace"
	"github.com/keyzone/keyzone/zone"
)

// Engine converges one zone. It is not safe for concurrent use; engines of
// different zones may share a provider.
type Engine struct {
	// Rounding holds, for each TTL that has been written, the one that the provider
	// made of it. Keep it between runs, or a rounded TTL is written once more.
	Rounding map[uint32]uint32

	origin  zone.Name
	backend Batcher
}

// New gives an engine for the zone at a provider.
func New(provider Provider, origin zone.Name) *Engine {
	backend, ok := provider.(Batcher)
	if !ok {
		backend = &plain{provider: provider}
	}
	return &Engine{origin: origin, backend: backend}
}

// List gives every record of the zone.
func (e *Engine) List(ctx context.Context) ([]Record, error) { return e.backend.List(ctx, e.origin) }

// Read gives the records of the RRsets. With a Batcher it does not list the zone.
func (e *Engine) Read(ctx context.Context, keys ...Key) ([]Record, error) {
	records, err := e.backend.Read(ctx, e.origin, keys)
	wanted := map[Key]bool{}
	for _, key := range keys {
		wanted[key] = true
	}
	return slices.DeleteFunc(records, func(record Record) bool { return !wanted[record.Key] }), err
}

// Options says how to converge.
type Options struct {
	Claim Claim
	// Review, if set, is shown each RRset in which others have values, before
	// anything is written. What it gives is converged on in place of the want.
	Review func(Outcome) Want
	// Urgent spares the read that learns how the provider rounds a TTL, and
	// singles out every rejected name, however many writes that takes.
	Urgent bool
}

// Converge reads the wanted RRsets, and only then writes what differs. After a
// conflict or a lost reply it reads again, so nothing is written twice.
//
// It gives one outcome for each want, and the first of their errors.
func (e *Engine) Converge(ctx context.Context, wants []Want, options Options) ([]Outcome, error) {
	outcomes := make([]Outcome, len(wants))
	open := make([]*Outcome, len(wants))
	for i, want := range wants {
		if !want.Name.Within(e.origin) {
			return nil, fmt.Errorf("%s is not in the zone %s", want.Name.Bare(), e.origin.Bare())
		}
		outcomes[i].Want, open[i] = want, &outcomes[i]
	}
	var err error
	backoff := new(pace.Backoff)
	for len(open) > 0 {
		if err = e.compare(ctx, open, options); err != nil {
			break
		}
		before := len(open)
		if open, err = e.write(ctx, open, options.Urgent); !errors.Is(err, ErrConflict) && !errors.Is(err, ErrTemporary) {
			break
		}
		if len(open) < before {
			backoff = new(pace.Backoff)
		}
		if err = backoff.Wait(ctx, err, errors.Is(err, ErrConflict)); err != nil {
			break
		}
	}
	err = backoff.Explain(ctx, err)
	if finisher, ok := e.backend.(Finisher); ok {
		if failure := finisher.Finish(ctx); failure != nil {
			return failAll(outcomes, failure)
		}
	}
	for _, outcome := range open {
		outcome.Err = err
	}
	if err == nil && !options.Urgent {
		e.learnRounding(ctx, outcomes)
	}
	for _, outcome := range outcomes {
		err = cmp.Or(err, outcome.Err)
	}
	return outcomes, err
}

func failAll(outcomes []Outcome, err error) ([]Outcome, error) {
	for i := range outcomes {
		outcomes[i].Err = err
	}
	return outcomes, err
}

// compare brings the outcomes up to date with what the provider now holds.
func (e *Engine) compare(ctx context.Context, open []*Outcome, options Options) error {
	wants := make([]Want, len(open))
	for i, outcome := range open {
		wants[i] = outcome.Want
	}
	records, err := e.backend.Read(ctx, e.origin, keysFor(wants))
	if err != nil {
		return err
	}
	outcomes := e.Diff(records, wants, options.Claim)
	if options.Review != nil && slices.ContainsFunc(outcomes, func(o Outcome) bool { return len(o.Foreign) > 0 }) {
		for i, outcome := range outcomes {
			if len(outcome.Foreign) > 0 {
				wants[i] = options.Review(outcome)
			}
		}
		outcomes = e.Diff(records, wants, options.Claim)
	}
	for i, now := range outcomes {
		if now.Written = open[i].Written; now.Written && !now.Differs() { // the reply was lost
			now.Edit, now.Missing = open[i].Edit, open[i].Missing
			now.landed = true
		}
		*open[i] = now
	}
	return nil
}

// learnRounding reads back one record for each TTL that is new, or that had to be set again.
func (e *Engine) learnRounding(ctx context.Context, outcomes []Outcome) {
	samples := map[uint32]Record{}
	for _, outcome := range outcomes {
		if outcome.Err == nil && len(outcome.Edit.Add) > 0 && len(outcome.Foreign) == 0 {
			added := outcome.Edit.Add[0]
			if _, known := e.Rounding[added.TTL]; !known || !outcome.Missing {
				samples[added.TTL] = added
			}
		}
	}
	var keys []Key
	for _, sample := range samples {
		keys = append(keys, sample.Key)
	}
	if len(keys) == 0 {
		return
	}
	// What is written stands whether or not this read passes.
	records, _ := e.Read(ctx, keys...)
	for asked, sample := range samples {
		for _, record := range records {
			if record.Key == sample.Key && Holds(sample.Type, [][]byte{sample.Data}, record.Data) {
				if e.Rounding == nil {
					e.Rounding = map[uint32]uint32{}
				}
				e.Rounding[asked] = record.TTL
			}
		}
	}
	for i, outcome := range outcomes {
		if len(outcome.Edit.Add) > 0 {
			outcomes[i].TTL = max(outcome.TTL, e.Rounding[outcome.Edit.Add[0].TTL])
		}
	}
}

// Settled reports whether the provider has brought a write to all its nameservers.
func (e *Engine) Settled(ctx context.Context, receipt string) (bool, error) {
	if settler, ok := e.backend.(Settler); ok && receipt != "" {
		return settler.Settled(ctx, receipt)
	}
	return true, nil
}

// Wait waits until the outcomes' writes have settled, or ctx ends.
func (e *Engine) Wait(ctx context.Context, outcomes []Outcome) error {
	settled := map[string]bool{}
	for _, outcome := range outcomes {
		for pause := 250 * time.Millisecond; !settled[outcome.Receipt]; pause = min(2*pause, 8*time.Second) {
			done, err := e.Settled(ctx, outcome.Receipt)
			if settled[outcome.Receipt] = done; err == nil && !done {
				err = pace.Sleep(ctx, pause)
			}
			if err != nil {
				return err
			}
		}
	}
	return nil
}
