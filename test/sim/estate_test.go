package sim

import (
	"context"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// The servers of an estate.
const (
	mainServer  = "127.0.0.1:5311"
	childServer = "127.0.0.1:5312"
	otherServer = "127.0.0.1:5313"
	registry    = "127.0.0.1:5314"
)

var zoneOn = map[string]zone.Name{mainServer: origin, childServer: mustName("_saip.example.com"), otherServer: mustName("example.org")}

// estate is a world of several zones. Each has one secondary, which is up to date unless it is frozen.
type estate struct {
	*world
	frozen map[string]map[zone.Name]*dnssec.Node
	// ds is what the registry serves.
	ds zone.RRset
}

func newEstate(t *testing.T) *estate {
	t.Parallel()
	e := &estate{world: newWorld(t), frozen: map[string]map[zone.Name]*dnssec.Node{}}
	e.answer = func(server string, name zone.Name, rrtype uint16) (query.Answer, error) {
		if server == registry {
			return query.Answer{Set: e.ds}, nil
		}
		nodes := e.frozen[server]
		if nodes == nil {
			nodes = e.stored(zoneOn[server])
		}
		for above := name; above != zoneOn[server] && rrtype != dns.TypeDS; above = above.Parent() {
			if node := nodes[above]; node != nil && len(node.Set(dns.TypeNS).Data) > 0 {
				return query.Answer{}, &query.Delegated{NS: node.Set(dns.TypeNS)}
			}
		}
		if nodes[name] == nil {
			return query.Answer{}, nil
		}
		return query.Answer{Set: nodes[name].Set(rrtype)}, nil
	}
	return e
}

// stored gives a zone's nodes; none if the state has no such zone.
func (e *estate) stored(name zone.Name) map[zone.Name]*dnssec.Node {
	nodes := map[zone.Name]*dnssec.Node{}
	err := e.reader.Read(context.Background(), func(tx *store.Tx) error {
		z, err := tx.Zone(name)
		if err != nil || z == nil {
			return err
		}
		return tx.Tree(z.ID).Each(func(node *dnssec.Node) error {
			nodes[node.Name] = node
			return nil
		})
	})
	if err != nil {
		e.t.Error(err)
	}
	return nodes
}

// freeze has a server go on answering from the version that it has.
func (e *estate) freeze(server string) { e.frozen[server] = e.stored(zoneOn[server]) }

func (e *estate) thaw(server string) { delete(e.frozen, server) }
