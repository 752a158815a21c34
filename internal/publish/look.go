package publish

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
)

// lookSize bounds the RRsets of one zone that a look asks for, since hosts charge for queries too.
const lookSize = 500

// look is a zone as the state has it, and as one of its nameservers shows it.
type look struct {
	zone     *store.Zone
	settings config.Settings
	wants    []providers.Want
	pending  map[providers.Key]*store.Pending
	// uncompared is true if the state went back in time, and the zone is yet to be listed for that.
	uncompared bool

	// answered is true if a nameserver has. partial is true if the zone is too large to be asked for whole.
	answered, partial bool
	comparison
	// facts are what a listing describes, such as whether the zone is signed. findings are what is amiss.
	facts, findings []string
}

// look makes no call to the provider. It reads the state first: a change that overtakes
// the look, or the listing after it, then shows as one of the state, and not as drift.
func (s *Session) look(ctx context.Context, z *store.Zone, settings config.Settings) (l *look, err error) {
	l = &look{zone: z, settings: settings}
	if l.wants, l.pending, err = s.published(ctx, z.ID); err != nil || z.ID == 0 || z.Config.Provider.Type == config.ZoneFile {
		return l, err
	}
	var head store.Head
	var asked []providers.Want
	if err := s.state.Read(ctx, func(ch *change.Change) (err error) {
		head = *ch.Head
		asked, err = l.questions(ch)
		return err
	}); err != nil {
		return nil, err
	}
	l.uncompared = head.Rollback != nil && !z.Hosting.Compared
	keys := make([]providers.Key, len(asked))
	for i, want := range asked {
		keys[i] = want.Key
	}
	soa, replies, answered := s.nameservers.Sample(ctx, z, settings.Resolver, keys)
	if l.answered = answered; !answered {
		return l, context.Cause(ctx)
	}
	l.facts = []string{fmt.Sprint("signed: ", !soa.SignedUntil.IsZero())}
	compared := l.take(asked, replies)
	h, err := s.openHost(ctx, z, settings)
	if err == nil {
		err = s.compare(ctx, &l.comparison, h.Engine, compared, l.pending)
	}
	for _, d := range l.drift {
		l.findings = append(l.findings, fmt.Sprint(d.Want.Key, d.String(), plainRecords(d.Edit.Old)))
	}
	if l.findings = append(l.findings, l.hosting.Conflicts...); counterIsAhead(&head, z, l.listed) {
		l.findings = append(l.findings, fmt.Sprint("the counter is ahead of ", z.Counter.Written))
	}
	return l, err
}

// questions gives the RRsets to ask for: those that are confirmed, those of revoked identities, the counter,
// and what a parent that keyzone holds must follow.
func (l *look) questions(ch *change.Change) (asked []providers.Want, err error) {
	asked = slices.DeleteFunc(slices.Clone(l.wants), func(want providers.Want) bool { return l.pending[want.Key] != nil })
	z, err := ch.Zone(l.zone.ID)
	var ids []*change.Identity
	if err == nil && z != nil && z.Counts.Revoked > 0 {
		ids, err = z.Identities()
	}
	for _, id := range ids {
		for i := 0; id.Revocation != nil && i < len(id.Keys); i++ {
			name, _ := id.Spec.Owner(id.Keys[i].Label)
			key := providers.Key{Name: name, Type: dns.TypeTXT}
			if _, ours := l.pending[key]; !ours && name != "" && (len(asked) == 0 || asked[len(asked)-1].Key != key) {
				asked = append(asked, providers.Want{Key: key})
			}
		}
	}
	if l.partial = len(asked) > lookSize; l.partial {
		rand.Shuffle(len(asked), func(i, j int) { asked[i], asked[j] = asked[j], asked[i] })
		asked = asked[:lookSize]
	}
	if key, err := counterKey(l.zone.Name()); err == nil {
		asked = append(asked, providers.Want{Key: key})
	}
	if l.isChild() {
		for _, rrtype := range []uint16{dns.TypeNS, dns.TypeDNSKEY} {
			asked = append(asked, providers.Want{Key: providers.Key{Name: l.zone.Name(), Type: rrtype}})
		}
	}
	return asked, err
}

func (l *look) isChild() bool { return l.zone.Delegation.Parent != 0 || l.zone.Delegation.Waiting }

// take sorts the replies, and gives the wants that they can be compared with.
func (l *look) take(asked []providers.Want, replies []query.Reply) (compared []providers.Want) {
	for i, reply := range replies {
		want := asked[i]
		cut, hidden := errors.AsType[*query.Delegated](reply.Err)
		switch {
		case hidden:
			if _, own := l.pending[providers.Key{Name: cut.NS.Name, Type: dns.TypeNS}]; !own && len(want.Data) > 0 {
				l.findings = append(l.findings, cut.Error())
			}
		case want.Name == l.zone.Name() && (want.Type == dns.TypeNS || want.Type == dns.TypeDNSKEY):
			l.facts = append(l.facts, fmt.Sprint(reply.Set.Data))
		case !reply.Apex: // a server that also holds the child never shows the delegation
			for _, record := range slices.Concat(reply.Set.Records(), reply.Alias.Records()) {
				l.listed = append(l.listed, providers.Record{Key: providers.Key{Name: want.Name, Type: record.Type}, TTL: record.TTL, Data: record.Data})
			}
			if len(want.Data) > 0 {
				compared = append(compared, want)
			}
		}
	}
	return compared
}

func digest(lines []string) string {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", slices.Compact(slices.Sorted(slices.Values(lines)))))
	return fmt.Sprintf("%x", sum[:8])
}

// isNews reports whether DNS shows something that the last listing did not go by. So what no listing can mend costs one, and not one in each run.
func (l *look) isNews() bool {
	seen := l.zone.Hosting.Seen
	switch {
	case l.uncompared || !l.answered:
		return l.uncompared
	case len(l.findings) == 0 && (seen == "" && !l.isChild() || l.partial && strings.HasPrefix(seen, digest(l.facts))):
		return false
	}
	return seen != digest(l.facts)+digest(l.findings)
}

// digestAfter gives what to keep of the look once the zone is listed. Drift that is repaired is news when it comes again.
func (l *look) digestAfter(repaired bool) string {
	switch {
	case !l.answered:
		return l.zone.Hosting.Seen
	case repaired:
		return digest(l.facts) + digest(nil)
	}
	return digest(l.facts) + digest(l.findings)
}
