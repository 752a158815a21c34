package observe

import (
	"cmp"
	"context"
	"sync"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/zone"
)

// networkOf gives what answers for a zone's servers. A file that is read back counts as one.
func (o *Observer) networkOf(z *store.Zone) query.Network {
	path := z.Config.ConfirmedByFile()
	if path == "" {
		return o.network
	}
	return fileNetwork{o.network, path, z.Name(), sync.OnceValues(func() (map[zone.Name]*dnssec.Node, error) { return readFile(z.Config) })}
}

func readFile(declared config.Zone) (map[zone.Name]*dnssec.Node, error) {
	origin := declared.Name
	listed, err := zonefile.New(zonefile.Options{Path: declared.Provider.Path}).List(context.Background(), origin)
	// The SOA is in the including file, so its negative TTL is declared.
	found := config.Zone{Name: origin, Nameservers: []zone.Name{origin}, NegativeTTL: declared.Provider.NegativeTTL}.SOASet().Records()
	for _, record := range listed {
		if record.Data != nil && record.Type != dns.TypeSOA && record.Name.Within(origin) {
			found = append(found, zone.Record{Name: record.Name, Type: record.Type, TTL: record.TTL, Data: record.Data})
		}
	}
	nodes := map[zone.Name]*dnssec.Node{origin: {Name: origin}}
	for _, set := range keyrecord.Sets(found) {
		for name := set.Name; nodes[name] == nil; name = name.Parent() {
			nodes[name] = &dnssec.Node{Name: name, Children: 1}
		}
		nodes[set.Name].Sets = append(nodes[set.Name].Sets, set)
	}
	return nodes, err
}

// fileNetwork answers from one reading of a file, in place of a nameserver.
type fileNetwork struct {
	query.Network
	path   string
	origin zone.Name
	nodes  func() (map[zone.Name]*dnssec.Node, error)
}

func (f fileNetwork) Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (query.Answer, error) {
	if server != f.path {
		return f.Network.Ask(ctx, server, name, rrtype)
	}
	nodes, err := f.nodes()
	if err != nil {
		return query.Answer{}, err
	}
	return answerFrom(f.origin, name, rrtype, func(name zone.Name) (*dnssec.Node, error) {
		return cmp.Or(nodes[name], &dnssec.Node{Name: name}), nil
	})
}
