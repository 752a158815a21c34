package controller

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

func sendLock(zoneID int64) string { return fmt.Sprint("send-", zoneID) }

func isCut(rrtype uint16) bool { return rrtype == dns.TypeNS || rrtype == dns.TypeDS }

// limit keeps a provider that does not answer from holding the kill switch past its wait. A reload has its own limit.
func (r *run) limit(ctx context.Context, z *store.Zone) (context.Context, context.CancelFunc) {
	const least = 5 * time.Second
	if r.priority != store.Urgent || z.Config.Provider.Type == config.ZoneFile {
		return ctx, func() {}
	}
	wait := max(r.Wait, least)
	return context.WithTimeoutCause(ctx, wait, fmt.Errorf("%s did not take the change within %v", z.Config.Provider.Type, wait))
}

// poll follows one write until the provider says that it has settled.
type poll struct {
	settled     bool
	next, pause time.Duration
}

// awaitSettling holds back what the servers show until the provider, too, says
// that all its servers have it: from here, anycast shows only the nearest ones.
// It asks only then, so that a write mostly takes one such call.
func (r *run) awaitSettling(ctx context.Context, look *readback, batch []*expectation) error {
	for _, e := range batch {
		if !e.shown || e.Receipt == "" || look.zone.Config.Served() {
			continue
		}
		r.outbox.mu.Lock()
		if r.outbox.polls[e.Receipt] == nil {
			r.outbox.polls[e.Receipt] = &poll{pause: time.Second}
		}
		p := r.outbox.polls[e.Receipt]
		r.outbox.mu.Unlock()
		if !p.settled && r.Clock.Read().Uptime >= p.next {
			h, err := r.host(ctx, look.zone)
			if err != nil {
				return err
			}
			limited, cancel := r.limit(ctx, look.zone)
			p.settled, err = h.Settled(limited, e.Receipt)
			if cancel(); err != nil {
				return err
			}
			p.next, p.pause = r.Clock.Read().Uptime+p.pause, min(2*p.pause, 8*time.Second)
		}
		if e.shown = p.settled; !e.shown {
			look.lag(look.zone.Config.Provider.Type, "the change is not yet INSYNC")
		}
	}
	return nil
}

// readSignatures gives, by identity, when the provider's signatures on the records
// that are about to go expire. Providers re-sign, so no earlier reading would do.
// It holds a revocation up only briefly.
func (c *Controller) readSignatures(ctx context.Context, z *store.Zone, pending []store.Pending, wants []providers.Want) map[zone.Name]time.Time {
	const (
		patience = 500 * time.Millisecond
		inFlight = 32
	)
	if confirmedByFile(z.Config) != "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	servers, _ := c.authorities(ctx, z) // the confirmation reports a failure
	var mu sync.Mutex
	expiries := map[zone.Name]time.Time{}
	var group errgroup.Group
	group.SetLimit(inFlight)
	for i, p := range pending {
		for j := 0; p.Identity != "" && j < len(servers) && ctx.Err() == nil; j++ {
			group.Go(func() error {
				answer, _ := c.Network.Ask(ctx, servers[j].Reachable()[0], p.Name, p.Type)
				if slices.ContainsFunc(answer.Set.Data, func(rdata []byte) bool { return !providers.Holds(p.Type, wants[i].Data, rdata) }) {
					mu.Lock()
					defer mu.Unlock()
					expiries[p.Identity] = later(expiries[p.Identity], answer.SignedUntil)
				}
				return nil
			})
		}
	}
	_ = group.Wait()
	return expiries
}

// noteSignatures moves the identities' replay bounds up to the expiries.
func (ch *change) noteSignatures(expiries map[zone.Name]time.Time) error {
	for name, until := range expiries {
		id, err := ch.identity(name)
		if err != nil {
			return err
		}
		if id != nil && until.After(id.SignedUntil) {
			id.SignedUntil, id.dirty = until, true
		}
	}
	return nil
}

// staleSignatures gives the expiries that lagging servers showed on withdrawn records.
func staleSignatures(batch []*expectation) map[zone.Name]time.Time {
	expiries := map[zone.Name]time.Time{}
	for _, e := range batch {
		if e.Identity != "" && !e.staleUntil.IsZero() {
			expiries[e.Identity] = later(expiries[e.Identity], e.staleUntil)
		}
	}
	return expiries
}
