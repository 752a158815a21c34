package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// assumedDSTTL is waited out for a DS that was gone before keyzone ever saw it. Most registries use a day or less.
const assumedDSTTL = 86400

// parentLook is a zone's DS set on each of its parent's servers, or why not all gave it.
type parentLook struct {
	sets []zone.RRset
	// configured is true if keyzone itself publishes the delegation.
	configured bool
	network    Network
	err        error
}

func (l *parentLook) hasDS() bool {
	return slices.ContainsFunc(l.sets, func(set zone.RRset) bool { return len(set.Data) > 0 })
}

func (c *Controller) lookAtParent(ctx context.Context, child config.Zone, resolver string) *parentLook {
	look := &parentLook{network: c.Network}
	servers, err := c.parentServers(ctx, child, resolver, look)
	for _, server := range servers {
		for _, address := range server.Reachable() {
			answer, askErr := look.network.Ask(ctx, address, child.Name, dns.TypeDS)
			if askErr != nil {
				err = fmt.Errorf("asking %s for the DS: %w", server.Name, askErr)
			}
			look.sets = append(look.sets, answer.Set)
		}
	}
	if err != nil {
		return &parentLook{err: err}
	}
	return look
}

// parentServers gives the servers to ask. For a configured parent with none running, it puts the stored DS in look.
func (c *Controller) parentServers(ctx context.Context, child config.Zone, resolver string, look *parentLook) ([]query.Server, error) {
	if len(child.Parent) > 0 {
		return serversAt(child.Parent), nil
	}
	var parent *store.Zone
	var stored zone.RRset
	err := c.read(ctx, func(ch *change) error {
		z, err := ch.parentOf(child.Name)
		if err != nil || z == nil {
			return err
		}
		node, err := z.tree.Node(child.Name)
		parent, stored = z.Zone, node.Set(dns.TypeDS)
		return err
	})
	if err != nil {
		return nil, err
	}
	if look.configured = parent != nil; look.configured {
		look.network = c.networkOf(parent)
		servers, err := c.authorities(ctx, parent)
		if len(servers) == 0 {
			look.sets = []zone.RRset{stored}
		}
		return servers, err
	}
	for name := child.Name.Parent(); ; name = name.Parent() {
		servers, err := c.Network.Nameservers(ctx, resolver, name)
		if !errors.Is(err, query.ErrNoZone) || name == zone.Root {
			return servers, err
		}
	}
}

// parentOf gives the declared zone that delegates, or would delegate, a zone; nil if there is none.
func (ch *change) parentOf(child zone.Name) (*zoneEdit, error) {
	if child == zone.Root {
		return nil, nil
	}
	parent, err := ch.home(child.Parent())
	if err != nil || parent == nil {
		return nil, err
	}
	if hidden, err := parent.edit().Hidden(child); hidden || err != nil {
		return nil, err // a zone that keyzone does not hold lies between
	}
	return parent, nil
}

func (z *zoneEdit) noteParent(look *parentLook) {
	parent := &z.Parent
	parent.Checked, parent.Problem = z.ch.now, ""
	if look.err != nil {
		parent.Problem = look.err.Error()
		return
	}
	for _, set := range look.sets {
		parent.DSTTL = max(parent.DSTTL, set.TTL)
	}
	if parent.HasDS = look.hasDS(); parent.HasDS {
		parent.GoneSince = time.Time{}
		return
	}
	if parent.GoneSince.IsZero() {
		parent.GoneSince = z.ch.now
	}
	if parent.DSTTL == 0 && !look.configured {
		parent.DSTTL = assumedDSTTL
	}
}
