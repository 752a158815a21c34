package reporter

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"log/slog"
	"maps"
	"net/mail"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/fetch"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/uasi"
	"github.com/keyzone/keyzone/records"
)

const (
	// A report that could not be delivered is tried again for retryFor, while no more than maxUnsent domains wait.
	retryFor  = 24 * time.Hour
	maxUnsent = 4 * maxOwners
	atOnce    = 8
	// maxAddresses is how many of a policy's addresses get its report.
	maxAddresses = 2
)

// AggregateOptions says who reports, and by which ways.
type AggregateOptions struct {
	Org, Contact string
	// Every is the length of a period. A day begins at midnight UTC.
	Every time.Duration
	// Outside lists the domains, each with its subdomains, that may get the reports on any domain.
	Outside []string
	// Fetch guards the way to an https address.
	Fetch fetch.Config
	// Sendmail is a command that takes a mail on standard input. Without it, no report goes to a mailto address.
	Sendmail []string
	From     *mail.Address
}

// Counts are those of the reports of one kind. Dropped counts what there was no room to keep.
type Counts struct{ Sent, Failed, Dropped atomic.Uint64 }

// Aggregates counts UASI's results, and sends each domain that asks for it a report.
type Aggregates struct {
	Counts
	options  AggregateOptions
	policies *uasi.Verifier
	client   *fetch.Client
	logger   *slog.Logger

	mu      sync.Mutex
	current *tally
	// unsent belongs to Run, and to Close after it.
	unsent []*batch
}

// batch is one period's counts for one registered domain. They make a report for each policy there.
type batch struct {
	id     string
	period uasireport.Range
	// cells holds what has not been reported yet, and settled each policy's domain and address that needs no other try.
	cells   map[signer]*cell
	settled [][2]string
}

// NewAggregates sends nothing.
func NewAggregates(options AggregateOptions, config proof.Config, logger *slog.Logger) (*Aggregates, error) {
	policies, err := uasi.NewVerifier(config, uasi.Options{})
	options.Fetch.Timeout = cmp.Or(options.Fetch.Timeout, sendTimeout)
	return &Aggregates{options: options, policies: policies, client: fetch.New(options.Fetch), logger: logger, current: newTally(time.Now())}, err
}

// Count takes one signature's verdict. One that names no domain cannot be reported to anyone.
func (a *Aggregates) Count(v proof.Verdict, source netip.Addr) {
	if v.Protocol != records.ProtocolUASI || v.Domain == "" || len(v.Domain) > 253 {
		return
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	if !a.current.add(v, source, time.Now()) {
		a.Dropped.Add(1)
	}
}

// Run sends the reports at the end of each period, until ctx ends.
func (a *Aggregates) Run(ctx context.Context) {
	const firstRetry, lastRetry = time.Minute, time.Hour
	end, retry := time.Now().Truncate(a.options.Every).Add(a.options.Every), firstRetry
	for {
		// A long sleep would miss a clock that is stepped, or a machine that was suspended.
		pause := min(time.Until(end), lastRetry)
		if len(a.unsent) > 0 {
			pause, retry = min(pause, retry), min(2*retry, lastRetry)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
		if now := time.Now(); !now.Before(end) {
			a.endPeriod(now)
			end, retry = now.Truncate(a.options.Every).Add(a.options.Every), firstRetry
		}
		a.sendAll(ctx)
	}
}

// Close sends what has been counted so far. It comes after Run has returned.
func (a *Aggregates) Close(ctx context.Context) {
	a.endPeriod(time.Now())
	if a.sendAll(ctx); len(a.unsent) > 0 {
		a.logger.Warn("some UASI reports could not be sent before the end, and are lost", "domains", len(a.unsent))
	}
}

func (a *Aggregates) endPeriod(now time.Time) {
	a.mu.Lock()
	ended := a.current
	a.current = newTally(now)
	a.mu.Unlock()
	// The last second belongs to the period if it has begun, and otherwise to the next one.
	begin, end := ended.begin.UTC().Truncate(time.Second), now.UTC().Truncate(time.Second)
	if end.After(begin) && end.Equal(end.Truncate(a.options.Every)) {
		end = end.Add(-time.Second)
	}
	for _, owner := range slices.Sorted(maps.Keys(ended.owners)) {
		a.unsent = append(a.unsent, &batch{rand.Text(), uasireport.Range{Begin: begin, End: end}, ended.owners[owner].cells, nil})
	}
}

func (a *Aggregates) sendAll(ctx context.Context) {
	var group errgroup.Group
	group.SetLimit(atOnce)
	for _, b := range a.unsent {
		group.Go(func() error {
			a.send(ctx, b)
			return nil
		})
	}
	_ = group.Wait()
	a.unsent = slices.DeleteFunc(a.unsent, func(b *batch) bool { return len(b.cells) == 0 })
	for len(a.unsent) > maxUnsent || len(a.unsent) > 0 && time.Since(a.unsent[0].period.End) > retryFor {
		a.Dropped.Add(1)
		a.unsent[0], a.unsent = nil, a.unsent[1:]
	}
}

// published is a policy, and the domain that it stands at.
type published struct {
	domain string
	records.UASIPolicy
}

// send leaves in the batch what is to be tried again.
func (a *Aggregates) send(ctx context.Context, b *batch) {
	// Anyone can claim subdomains whose nameservers are slow. Those are judged by the registered domain's policy.
	lookups, cancel := context.WithTimeout(ctx, sendTimeout)
	defer cancel()
	policies, groups := map[string]published{}, map[string]map[signer]*cell{}
	for key, c := range b.cells {
		p, known := policies[key.domain]
		if !known {
			var err error
			if p.domain, p.UASIPolicy, err = a.policies.Policy(lookups, key.domain, binding); err != nil {
				p.domain, p.UASIPolicy, err = a.policies.Policy(ctx, ownerOf(key.domain), binding)
			}
			if err != nil {
				return
			}
			policies[key.domain], policies[p.domain] = p, p
		}
		if groups[p.domain] == nil {
			groups[p.domain] = map[signer]*cell{}
		}
		groups[p.domain][key] = c
	}
	for domain, cells := range groups {
		if a.report(ctx, b, policies[domain], cells) {
			maps.DeleteFunc(b.cells, func(key signer, _ *cell) bool { return cells[key] != nil })
		}
	}
}

// report gives false if it is to be tried again.
func (a *Aggregates) report(ctx context.Context, b *batch, p published, cells map[signer]*cell) (done bool) {
	addresses, level := uasireport.Addresses(p.RUA), cmp.Or(p.ReportLevel, "s")
	if done = true; len(addresses) == 0 {
		return done
	}
	report := &uasireport.Report{
		Version:  uasireport.Version,
		Metadata: uasireport.Metadata{Org: a.options.Org, Contact: a.options.Contact, ID: b.id + "." + p.domain, Range: b.period, Generated: time.Now().UTC().Truncate(time.Second)},
		Policy:   uasireport.Policy{Domain: p.domain, Mode: p.Mode, Percent: new(uasireport.Count(*cmp.Or(p.Percent, new(100)))), Bindings: p.Bindings, Level: level},
		Records:  recordsOf(cells, p.domain, level),
	}
	for _, address := range addresses[:min(len(addresses), maxAddresses)] {
		if slices.Contains(b.settled, [2]string{p.domain, address}) {
			continue
		}
		err := a.deliver(ctx, address, report)
		_, hopeless := errors.AsType[final](err)
		if err == nil {
			a.Sent.Add(1)
			a.logger.Info("sent a UASI report", "domain", p.domain, "to", address)
		} else {
			a.Failed.Add(1)
			a.logger.Warn("a UASI report was not sent", "domain", p.domain, "to", address, "error", err, "tried_again", !hopeless)
		}
		if err == nil || hopeless {
			b.settled = append(b.settled, [2]string{p.domain, address})
		} else {
			done = false
		}
	}
	return done
}
