package observe

import (
	"context"
	"errors"
	"fmt"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// ParentDS asks each of the parent's servers for a zone's DS set.
func (o *Observer) ParentDS(ctx context.Context, child config.Zone, resolver string) *change.ParentDS {
	limited, cancel := context.WithTimeout(ctx, 2*lookupTime)
	defer cancel()
	parent, err := o.findParent(limited, child, resolver)
	look := &change.ParentDS{Configured: parent.stored != nil, Err: err}
	if err == nil && look.Configured && len(parent.servers) == 0 {
		look.Answered = []zone.RRset{parent.stored.Set(dns.TypeDS)}
	}
	for _, reply := range askEach(ctx, parent.network, parent.servers, child.Name, dns.TypeDS) {
		if reply.Err != nil {
			look.Err = fmt.Errorf("asking %s for the DS: %w", reply.server, reply.Err)
		} else {
			look.Answered = append(look.Answered, reply.Set)
		}
	}
	if look.Err == nil {
		look.Sets = look.Answered
	}
	return look
}

// KeyTTL gives the longest TTL of a zone's DNSKEY set on the servers that answer for it now, or 0.
func (o *Observer) KeyTTL(ctx context.Context, declared config.Zone, resolver string) (ttl uint32) {
	servers := serversAt(declared.Witnesses())
	for _, host := range o.findDelegation(ctx, &store.Zone{Config: declared}, resolver, query.Answer{}).hosts {
		servers = append(servers, serversAt(host.answering)...)
	}
	for _, reply := range askEach(ctx, o.network, servers, declared.Name, dns.TypeDNSKEY) {
		ttl = max(ttl, reply.Set.TTL)
	}
	return ttl
}

// reply is what one address has answered.
type reply struct {
	query.Reply
	server, address string
}

// askEach asks every address of the servers at once.
func askEach(ctx context.Context, network query.Network, servers []query.Server, name zone.Name, rrtype uint16) (replies []reply) {
	for _, server := range servers {
		for _, address := range server.Reachable() {
			replies = append(replies, reply{server: server.Name, address: address})
		}
	}
	atOnce(len(replies), len(replies), func(i int) {
		replies[i].Answer, replies[i].Err = network.Ask(ctx, replies[i].address, name, rrtype)
		replies[i].Set.Sort()
	})
	return replies
}

// parentZone is where a zone's delegation can be read.
type parentZone struct {
	servers []query.Server
	network query.Network
	// stored is the cut as keyzone publishes it, if the parent is a declared zone.
	stored *dnssec.Node
}

func (o *Observer) findParent(ctx context.Context, child config.Zone, resolver string) (parent parentZone, err error) {
	if parent.network = o.network; len(child.Parent) > 0 {
		parent.servers = serversAt(child.Parent)
		return parent, nil
	}
	var declared *store.Zone
	err = o.state.Read(ctx, func(ch *change.Change) error {
		z, err := ch.ParentOf(child.Name)
		if err != nil || z == nil {
			return err
		}
		declared = z.Zone
		parent.stored, err = z.Tree.Node(child.Name)
		return err
	})
	if err != nil {
		return parent, err
	}
	if declared != nil {
		parent.network = o.networkOf(declared)
		parent.servers, err = o.serversOf(ctx, declared)
		return parent, err
	}
	for name := child.Name.Parent(); ; name = name.Parent() {
		if parent.servers, err = query.Nameservers(ctx, o.network, resolver, name); !errors.Is(err, query.ErrNoZone) || name == zone.Root {
			return parent, err
		}
	}
}
