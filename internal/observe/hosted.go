package observe

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// SignatureExpiries gives, by identity, when the provider's signatures on the records
// that are about to go expire. Providers re-sign, so no earlier reading would do.
// It holds a revocation up only briefly.
func (o *Observer) SignatureExpiries(ctx context.Context, z *store.Zone, pending []store.Pending, wants []providers.Want) map[zone.Name]time.Time {
	const (
		patience = 500 * time.Millisecond
		inFlight = 32
	)
	if z.Config.ConfirmedByFile() != "" {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	servers, _ := o.serversOf(ctx, z) // the confirmation reports a failure
	var mu sync.Mutex
	expiries := map[zone.Name]time.Time{}
	atOnce(len(pending)*len(servers), inFlight, func(n int) {
		i, server := n/len(servers), servers[n%len(servers)]
		p := pending[i]
		if p.Identity == "" || ctx.Err() != nil {
			return
		}
		answer, _ := o.network.Ask(ctx, server.Reachable()[0], p.Name, p.Type)
		if slices.ContainsFunc(answer.Set.Data, func(rdata []byte) bool { return !providers.Holds(p.Type, wants[i].Data, rdata) }) {
			mu.Lock()
			defer mu.Unlock()
			expiries[p.Identity] = times.Later(expiries[p.Identity], answer.SignedUntil)
		}
	})
	return expiries
}

// Apex learns from a nameserver what a provider does not tell: whether its zone is signed
// and, if wanted, its NS set. Signing is empty if no server answers.
func (o *Observer) Apex(ctx context.Context, z *store.Zone, withNS bool) (signing store.Signing, ns zone.RRset) {
	const patience = 2 * time.Second
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	servers, _ := o.serversOf(ctx, z) // the confirmation reports a failure
	for _, server := range servers {
		soa, err := o.network.Ask(ctx, server.Reachable()[0], z.Name(), dns.TypeSOA)
		if err != nil || len(soa.Set.Data) == 0 {
			continue
		}
		if withNS {
			answer, _ := o.network.Ask(ctx, server.Reachable()[0], z.Name(), dns.TypeNS)
			ns = answer.Set
		}
		return store.SigningOf(!soa.SignedUntil.IsZero()), ns
	}
	return "", ns
}
