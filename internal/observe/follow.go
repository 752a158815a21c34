package observe

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// maxHops is more aliases and referrals than resolvers follow for one name.
const maxHops = 16

// lead is a place that a query for a name is sent on to, and what a verifier gets there.
type lead struct {
	// way says how it gets there, as in "is an alias of b.example.net".
	way string
	// records holds all that it is given on the way, aliases included.
	records []zone.Record
	// ttl is the longest with which any step can be cached, and signedUntil the last expiry of a signature.
	ttl         uint32
	signedUntil time.Time
	// declared is true if it ends in a zone of this state, which may be about to change too.
	declared bool
	// err is set if no server that is authoritative for the end could be asked.
	err error
}

// follower goes where answers lead, as a verifier would, but past every cache.
type follower struct {
	*Observer
	mu sync.Mutex
	// servers holds what has been found for each zone, or each name's parent.
	servers map[string]func() ([]source, error)
}

// source is one server to ask.
type source struct {
	network query.Network
	address string
}

func (o *Observer) newFollower() *follower {
	return &follower{Observer: o, servers: map[string]func() ([]source, error){}}
}

// leadsOn reports whether an answer to a query for TXT sends a verifier elsewhere.
func leadsOn(answer query.Answer, err error) bool {
	_, cut := errors.AsType[*query.Delegated](err)
	return cut || len(targetsOf(answer)) > 0
}

func targetsOf(answer query.Answer) (targets []zone.Name) {
	for _, record := range keyrecord.Split([]zone.RRset{answer.Alias, answer.Set}) {
		if target := keyrecord.Target(record); target != "" {
			targets = append(targets, target)
		}
	}
	return targets
}

// follow goes on from what one server has answered for a name.
func (f *follower) follow(ctx context.Context, from source, name zone.Name, answer query.Answer, err error) lead {
	var l lead
	if cut, ok := errors.AsType[*query.Delegated](err); ok {
		l.way = fmt.Sprintf("lies below the delegation of %s to %s", cut.NS.Name.Bare(), query.HostsIn(cut.NS)[0].Bare())
	} else if len(answer.Alias.Data) > 0 {
		l.way = "is an alias of " + targetsOf(answer)[0].Bare()
	} else {
		l.way = "includes " + targetsOf(answer)[0].Bare()
	}
	f.step(ctx, &l, map[string]bool{}, from, name, answer, err)
	return l
}

// step notes one answer, and asks wherever it leads. seen holds the questions so far, which ends a loop.
func (f *follower) step(ctx context.Context, l *lead, seen map[string]bool, from source, name zone.Name, answer query.Answer, err error) {
	if cut, ok := errors.AsType[*query.Delegated](err); ok {
		l.ttl = max(l.ttl, cut.NS.TTL)
		sources, err := f.below(ctx, cut)
		f.ask(ctx, l, seen, string(cut.NS.Name), name, sources, err)
		return
	}
	l.records = append(l.records, keyrecord.Split([]zone.RRset{answer.Alias, answer.Set})...)
	l.ttl, l.signedUntil = max(l.ttl, answer.Alias.TTL, answer.Set.TTL), times.Later(l.signedUntil, answer.SignedUntil)
	for _, target := range targetsOf(answer) {
		sources, declared, err := f.above(ctx, target)
		l.declared = l.declared || declared
		// The server that gave the alias may hold its target too, and a resolver may then believe it.
		if from.network != nil && !declared {
			sources = append(slices.Clone(sources), from)
		}
		f.ask(ctx, l, seen, "", target, sources, err)
	}
}

// ask puts one question to every server of a zone, and needs an authoritative answer from one at least.
func (f *follower) ask(ctx context.Context, l *lead, seen map[string]bool, cut string, name zone.Name, sources []source, notFound error) {
	if seen[cut+string(name)] {
		return
	}
	if seen[cut+string(name)] = true; len(seen) > maxHops {
		l.err = fmt.Errorf("it leads on more than %d times", maxHops)
		return
	}
	answers, errs := make([]query.Answer, len(sources)), make([]error, len(sources))
	atOnce(len(sources), len(sources), func(i int) { answers[i], errs[i] = sources[i].network.Ask(ctx, sources[i].address, name, dns.TypeTXT) })
	answered := false
	for i, s := range sources {
		referral, referred := errors.AsType[*query.Delegated](errs[i])
		switch {
		case referred && len(referral.NS.Name) <= len(cut): // a referral must lead down
			notFound = cmp.Or(notFound, fmt.Errorf("%s is not authoritative for it", s.address))
		case referred || errs[i] == nil:
			answered = true
			f.step(ctx, l, seen, s, name, answers[i], errs[i])
		default:
			notFound = cmp.Or(notFound, fmt.Errorf("%s: %w", s.address, errs[i]))
		}
	}
	if !answered {
		l.err = fmt.Errorf("no nameserver of %s could be asked: %w", name.Bare(), cmp.Or(notFound, errors.New("none was found")))
	}
}

// KeysBehind gives the keys that a verifier gets at the target of a delegate, or of an include. For
// an identity in a trial zone it asks nobody, unless a resolver is configured or the target is keyzone's own.
func (o *Observer) KeysBehind(ctx context.Context, z *store.Zone, target zone.Name) (keys []store.Fingerprint, err error) {
	if err := o.state.Read(ctx, func(ch *change.Change) error {
		settings, err := ch.Tx.Settings()
		if err != nil || settings.Resolver != "" {
			return err
		}
		if home, err := ch.Home(target); err != nil || home != nil {
			return err
		}
		if trial, err := IsTrial(ch, z); err != nil || !trial {
			return err
		}
		return errors.New("the zone is a trial, and no `resolver` is configured")
	}); err != nil {
		return nil, err
	}
	var from source
	if listed := z.Config.Confirm; len(listed) > 0 {
		from = source{o.network, listed[0]}
	}
	l := o.newFollower().follow(ctx, from, "", query.Answer{Alias: zone.RRset{Type: dns.TypeCNAME, Data: [][]byte{[]byte(target)}}}, nil)
	for _, record := range l.records {
		if record.Type == dns.TypeTXT {
			keys = append(keys, keyrecord.Keys(record.Data)...)
		}
	}
	return keys, l.err
}
