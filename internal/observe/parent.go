package observe

import (
	"cmp"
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
	parent, err := o.findParent(ctx, child, resolver)
	look := &change.ParentDS{Configured: parent.stored != nil}
	if look.Configured && len(parent.servers) == 0 {
		look.Sets = []zone.RRset{parent.stored.Set(dns.TypeDS)}
	}
	for _, server := range parent.servers {
		for _, address := range server.Reachable() {
			answer, askErr := parent.network.Ask(ctx, address, child.Name, dns.TypeDS)
			if askErr != nil {
				err = fmt.Errorf("asking %s for the DS: %w", server.Name, askErr)
			}
			look.Sets = append(look.Sets, answer.Set)
		}
	}
	if err != nil {
		return &change.ParentDS{Err: err}
	}
	return look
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
		parent.stored = cmp.Or(parent.stored, &dnssec.Node{Name: child.Name})
		return err
	})
	if err != nil {
		return parent, err
	}
	if declared != nil {
		parent.network = o.networkOf(declared)
		parent.servers, err = o.Servers(ctx, declared)
		return parent, err
	}
	for name := child.Name.Parent(); ; name = name.Parent() {
		if parent.servers, err = query.Nameservers(ctx, o.network, resolver, name); !errors.Is(err, query.ErrNoZone) || name == zone.Root {
			return parent, err
		}
	}
}
