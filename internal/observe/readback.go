package observe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// expectation is a pending RRset, what it should hold, and what the servers showed.
type expectation struct {
	store.Pending
	want zone.RRset
	// elsewhere is true if the name belongs to a child zone, so that no server answers for it from this one.
	elsewhere bool
	// serial is the zone's, with the change in it.
	serial uint32

	shown       bool
	ttl         uint32
	signedUntil time.Time
	// staleUntil is when the signature expires that a server showed on a withdrawn record.
	staleUntil time.Time
	// strangers holds, by server, the keys in values that keyzone did not publish.
	strangers map[string][]store.Fingerprint
}

// readback is one look at a zone's servers.
type readback struct {
	zone    *store.Zone
	servers []query.Server
	network Network

	mu sync.Mutex
	// lagging holds, by server, why it does not show the zone as it should.
	lagging     map[string]string
	serials     map[string][]uint32
	negativeTTL uint32
}

func newReadback(z *store.Zone, servers []query.Server, network Network) *readback {
	return &readback{zone: z, servers: servers, network: network, lagging: map[string]string{}, serials: map[string][]uint32{}}
}

func (r *readback) lag(server, reason string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.lagging[server] == "" {
		r.lagging[server] = reason
	}
}

// eachServer runs look on every server at once, and on each of its addresses in turn.
func (r *readback) eachServer(look func(server, address string)) {
	var all sync.WaitGroup
	for _, server := range r.servers {
		all.Go(func() {
			for _, address := range server.Reachable() {
				look(server.Name, address)
			}
		})
	}
	all.Wait()
}

// readSOA learns each server's serial. One that fails on any address gets none.
func (r *readback) readSOA(ctx context.Context) {
	r.eachServer(func(server, address string) {
		answer, err := r.network.Ask(ctx, address, r.zone.Name(), dns.TypeSOA)
		if err == nil && len(answer.Set.Data) == 0 {
			err = errors.New("it does not serve the zone")
		}
		if err != nil {
			r.lag(server, err.Error())
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.serials[server] = append(r.serials[server], answer.Set.Serial())
		r.negativeTTL = max(r.negativeTTL, answer.Set.NegativeTTL())
	})
	for server := range r.lagging {
		delete(r.serials, server)
	}
}

// readRecords sets shown on the expectations that every server meets. A server
// that has missed a few is not asked for the rest, which then stay pending.
func (r *readback) readRecords(ctx context.Context, batch []*expectation) {
	const (
		inFlight = 8
		giveUp   = 20
	)
	for _, e := range batch {
		e.shown = true
	}
	r.eachServer(func(server, address string) {
		misses := 0
		var group errgroup.Group
		group.SetLimit(inFlight)
		for _, e := range batch {
			r.mu.Lock()
			skip := misses >= giveUp || r.serials[server] == nil
			e.shown = e.shown && !skip
			r.mu.Unlock()
			if skip {
				continue
			}
			if e.elsewhere {
				r.judgeBySerial(server, e)
				continue
			}
			group.Go(func() error {
				answer, err := r.network.Ask(ctx, address, e.Name, e.Type)
				r.mu.Lock()
				reason := e.judge(server, answer, err)
				if reason != "" {
					misses++
				}
				r.mu.Unlock()
				if reason != "" {
					r.lag(server, reason)
				}
				return nil
			})
		}
		_ = group.Wait()
	})
}

// judgeBySerial stands in for a query whose answer may come from the child. A server
// with an older version of the zone may lack the cut, and still answer for the name.
func (r *readback) judgeBySerial(server string, e *expectation) {
	for _, serial := range r.serials[server] {
		if r.zone.Config.Served() && zone.SerialBefore(serial, e.serial) {
			r.lag(server, fmt.Sprintf("it has serial %d, not %d", serial, e.serial))
			r.mu.Lock()
			e.shown = false
			r.mu.Unlock()
		}
	}
}

// judge notes one server's answer, and gives the reason if it falls short.
// Values that keyzone did not publish may stand beside its own.
func (e *expectation) judge(server string, answer query.Answer, err error) (reason string) {
	defer func() { e.shown = e.shown && reason == "" }()
	if _, delegated := errors.AsType[*query.Delegated](err); delegated && (len(e.want.Data) == 0 || e.Identity == "") {
		return "" // nothing is served from below a cut, and glue shows only in referrals
	}
	if err != nil {
		return err.Error()
	}
	served := answer.Set
	switch {
	case answer.Apex && !e.Sent.IsZero():
		return "" // a server that also holds the child never shows the delegation, so the provider's word must do
	case slices.ContainsFunc(e.Withdrawn, func(rdata []byte) bool { return providers.Holds(e.Type, served.Data, rdata) }):
		e.staleUntil = times.Later(e.staleUntil, answer.SignedUntil)
		return "it still serves the old record at " + e.Name.Bare()
	case slices.ContainsFunc(e.want.Data, func(rdata []byte) bool { return !providers.Holds(e.Type, served.Data, rdata) }):
		return "it does not yet serve the record at " + e.Name.Bare()
	case len(e.want.Data) > 0 && served.TTL > e.TTL && e.Type != dns.TypeNS:
		return fmt.Sprintf("it still serves %s with a TTL of %d", e.Name.Bare(), served.TTL)
	}
	e.ttl, e.signedUntil = max(e.ttl, served.TTL), times.Later(e.signedUntil, answer.SignedUntil)
	for _, rdata := range served.Data {
		if e.Type == dns.TypeTXT && !providers.Holds(e.Type, e.want.Data, rdata) {
			if e.strangers == nil {
				e.strangers = map[string][]store.Fingerprint{}
			}
			e.strangers[server] = append(e.strangers[server], keyrecord.Keys(rdata)...)
		}
	}
	return ""
}
