package observe

import (
	"context"
	"maps"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// Shows asks every server that a revocation would be read back from whether each of the names has a TXT value,
// or, unless present, has it no longer. It gives, for each name, the servers that fall short, with the reasons. It stores nothing.
func (o *Observer) Shows(ctx context.Context, z *store.Zone, names []zone.Name, value zone.RRset, present bool) (result Confirmation, lagging [][]string, err error) {
	const inFlight = 8
	servers, err := o.serversOf(ctx, z)
	if err != nil {
		return result, nil, err
	}
	look := newReadback(z, servers, o.networkOf(z))
	if err := o.addUnlisted(ctx, look, false); err != nil {
		return result, nil, err
	}
	look.servers = slices.DeleteFunc(look.servers, func(s query.Server) bool { return look.foreign[s.Name] })
	look.readSOA(ctx)
	reasons := make([]map[string]string, len(names))
	for i := range names {
		reasons[i] = maps.Clone(look.lagging)
	}
	look.eachServer(func(server, address string) {
		if look.lagging[server] != "" {
			return
		}
		atOnce(len(names), inFlight, func(i int) {
			answer, err := look.network.Ask(ctx, address, names[i], dns.TypeTXT)
			look.mu.Lock()
			defer look.mu.Unlock()
			switch shown := providers.Holds(dns.TypeTXT, answer.Set.Data, value.Data[0]); {
			case err != nil:
				reasons[i][server] = err.Error()
			case shown && !present:
				reasons[i][server] = "it still serves the record"
			case present && !shown:
				reasons[i][server] = "it does not serve the record"
			}
		})
	})
	lagging = make([][]string, len(names))
	for i := range names {
		for _, server := range slices.Sorted(maps.Keys(reasons[i])) {
			lagging[i] = append(lagging[i], server+": "+reasons[i][server])
		}
	}
	result = Confirmation{Zone: z.Name(), Servers: len(look.servers), Notes: look.notes, File: z.Config.ConfirmedByFile()}
	if result.File != "" {
		result.Servers--
	}
	return result, lagging, context.Cause(ctx)
}
