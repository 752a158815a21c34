package observe

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/miekg/dns"
	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// readback is one look at a zone's servers.
type readback struct {
	// revoking is true if its servers were found while a revocation was pending.
	revoking bool
	zone     *store.Zone
	servers  []query.Server
	network  query.Network
	// unlisted marks the NS hosts that the operator did not list. foreign marks those that belong to
	// another host of a moving zone: they have none of its versions, and are asked only about revocations.
	unlisted, foreign map[string]bool
	// unready is why a child zone cannot be delegated yet.
	unready string
	notes   []string

	mu sync.Mutex
	// lagging holds, by server, why it does not show the zone as it should. open holds, by name, what waiting will not mend.
	lagging     map[string]string
	open        map[zone.Name]string
	serials     map[string][]uint32
	negativeTTL uint32
}

func newReadback(z *store.Zone, servers []query.Server, network query.Network) *readback {
	return &readback{
		zone: z, servers: servers, network: network, unlisted: map[string]bool{}, foreign: map[string]bool{},
		lagging: map[string]string{}, open: map[zone.Name]string{}, serials: map[string][]uint32{},
	}
}

func (r *readback) note(format string, args ...any) {
	r.notes = append(r.notes, fmt.Sprintf(format, args...))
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

// readSOA learns each server's serial. One that fails on any address gets none, and is left out if it is unlisted.
func (r *readback) readSOA(ctx context.Context) {
	r.eachServer(func(server, address string) {
		answer, err := askSOA(ctx, r.network, address, r.zone.Name())
		if err != nil {
			r.lag(server, err.Error())
			return
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		r.serials[server] = append(r.serials[server], answer.Set.Serial())
		r.negativeTTL = max(r.negativeTTL, answer.Set.NegativeTTL())
	})
	for server, reason := range r.lagging {
		if delete(r.serials, server); r.unlisted[server] && ctx.Err() == nil {
			r.note("%s, a nameserver of %s, was not checked: %s", strings.TrimSuffix(server, "."), r.zone.Name().Bare(), reason)
			r.servers = slices.DeleteFunc(r.servers, func(s query.Server) bool { return s.Name == server })
			delete(r.lagging, server)
		}
	}
}

// readRecords holds the expectations against every server. A server that has
// missed a few is not asked for the rest, which then stay pending.
func (r *readback) readRecords(ctx context.Context, batch []*expectation, f *follower) {
	const (
		inFlight = 8
		giveUp   = 20
	)
	for _, e := range batch {
		if leadsOn(e.stored, e.storedErr) {
			e.leads = append(e.leads, f.follow(ctx, source{}, e.Name, e.stored, e.storedErr))
		}
	}
	r.eachServer(func(server, address string) {
		misses := 0
		var group errgroup.Group
		group.SetLimit(inFlight)
		for _, e := range batch {
			if !e.Urgent && (r.foreign[server] || e.Refused != "") {
				continue
			}
			r.mu.Lock()
			skip := misses >= giveUp || r.serials[server] == nil
			if skip {
				e.miss()
			}
			r.mu.Unlock()
			switch {
			case skip:
			case e.elsewhere:
				r.judgeBySerial(server, e)
			default:
				group.Go(func() error {
					if reason := r.ask(ctx, f, server, address, e); reason != "" && e.Refused == "" {
						r.lag(server, reason)
						r.mu.Lock()
						defer r.mu.Unlock()
						misses++
					}
					return nil
				})
			}
		}
		_ = group.Wait()
	})
}

// ask holds one expectation against one server. For a revocation it also asks as a verifier does, and goes where that leads.
func (r *readback) ask(ctx context.Context, f *follower, server, address string, e *expectation) (reason string) {
	answer, err := r.network.Ask(ctx, address, e.Name, e.Type)
	r.mu.Lock()
	reason = e.judge(server, r.foreign[server], answer, err)
	gone := e.gone
	r.mu.Unlock()
	if !e.revokes() || !gone {
		return reason
	}
	if e.Type != dns.TypeTXT {
		answer, err = r.network.Ask(ctx, address, e.Name, dns.TypeTXT)
	}
	// keyzone's own new record may lead on too, and so does a cut to a zone that is confirmed by itself.
	_, cut := errors.AsType[*query.Delegated](err)
	own := len(e.want.Data) > 0 && keyrecord.Target(e.want.Records()[0]) != ""
	var leads []lead
	if leadsOn(answer, err) && !own && (!cut || !e.declaredCut) {
		leads = []lead{f.follow(ctx, source{r.network, address}, e.Name, answer, err)}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.leads = append(e.leads, leads...); err != nil && !cut {
		e.miss()
		return err.Error()
	}
	if e.Type != dns.TypeTXT {
		e.noteStrangers(server, answer.Set)
	}
	return reason
}

// judgeBySerial stands in for a query whose answer may come from the child. A server
// with an older version of the zone may lack the cut, and still answer for the name.
func (r *readback) judgeBySerial(server string, e *expectation) {
	for _, serial := range r.serials[server] {
		if r.zone.Config.Served() && !r.foreign[server] && zone.SerialBefore(serial, e.serial) {
			r.lag(server, fmt.Sprintf("it has serial %d, not %d", serial, e.serial))
			r.mu.Lock()
			e.miss()
			r.mu.Unlock()
		}
	}
}
