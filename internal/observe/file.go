package observe

import (
	"context"
	"sync"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/zone"
)

// networkOf gives what answers for a zone's servers.
func (o *Observer) networkOf(z *store.Zone) Network {
	path := z.Config.ConfirmedByFile()
	if path == "" {
		return o.network
	}
	return fileNetwork{o.network, sync.OnceValues(func() (map[store.RRsetID]zone.RRset, error) {
		listed, err := zonefile.New(zonefile.Options{Path: path}).List(context.Background(), z.Name())
		var found []zone.Record
		for _, record := range listed {
			found = append(found, zone.Record{Name: record.Name, Type: record.Type, TTL: record.TTL, Data: record.Data})
		}
		sets := keyrecord.Sets(found)
		// The SOA is in the including file, so its negative TTL is declared.
		sets[store.RRsetID{Name: z.Name(), Type: dns.TypeSOA}] = config.Zone{
			Name: z.Name(), Nameservers: []zone.Name{z.Name()}, NegativeTTL: z.Config.Provider.NegativeTTL,
		}.SOASet()
		return sets, err
	})}
}

// fileNetwork answers from one reading of a file, in place of a nameserver.
type fileNetwork struct {
	Network
	sets func() (map[store.RRsetID]zone.RRset, error)
}

func (f fileNetwork) Ask(_ context.Context, _ string, name zone.Name, rrtype uint16) (query.Answer, error) {
	sets, err := f.sets()
	return query.Answer{Set: sets[store.RRsetID{Name: name, Type: rrtype}]}, err
}
