package observe

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// How long a search for a zone's NS hosts is good for. A revocation goes by a fresh one.
const (
	usualAge  = 30 * time.Second
	urgentAge = time.Second
)

// addUnlisted has the look cover the NS hosts that the operator did not list. One that cannot
// be reached holds nothing up, since it gives a verifier nothing either, and is named in a note.
func (o *Observer) addUnlisted(ctx context.Context, look *readback, urgent bool) error {
	z, maxAge := look.zone, usualAge
	if urgent || z.Delegation.Waiting {
		maxAge = urgentAge
	}
	found, err := o.delegationOf(ctx, z, maxAge)
	if err != nil {
		return err
	}
	others, err := o.otherHosts(ctx, z)
	if err != nil {
		return err
	}
	look.revoking = found.revoking
	var listed []string
	for _, server := range look.servers {
		listed = append(listed, server.Addresses...)
	}
	foundByName := !z.Config.Served() && len(z.Config.Confirm) == 0 && z.Config.ConfirmedByFile() == ""
	if found.err != nil && !foundByName {
		look.note("the delegation of %s could not be read, so it may lead to servers that were not asked: %v", z.Name().Bare(), found.err)
	}
	for _, h := range found.hosts {
		addresses := slices.DeleteFunc(slices.Clone(h.answering), func(address string) bool { return slices.Contains(listed, address) })
		listed = append(listed, addresses...)
		// During a move, a server has this row's versions only if this row alone names it.
		foreign := z.Moving() && (!h.own || slices.Contains(others, h.name))
		switch {
		case foreign && z.Leaving != nil, slices.ContainsFunc(look.servers, func(s query.Server) bool { return s.Name == h.name.String() }):
			continue
		case h.dead && h.own && z.Delegation.Waiting && len(z.Config.Confirm) == 0:
			look.unready = fmt.Sprintf("its nameserver %s does not answer for it: %v", h.name.Bare(), h.problem)
		case h.problem != nil:
			look.note("%s, a nameserver of %s, was not checked: %v", h.name.Bare(), z.Name().Bare(), h.problem)
		}
		if len(addresses) > 0 {
			look.servers, look.unlisted[h.name.String()] = append(look.servers, query.Server{Name: h.name.String(), Addresses: addresses}), true
			look.foreign[h.name.String()] = foreign
		}
	}
	return nil
}

// otherHosts gives the nameservers of the other hosts of a zone that is moving.
func (o *Observer) otherHosts(ctx context.Context, z *store.Zone) (names []zone.Name, err error) {
	if !z.Moving() {
		return nil, nil
	}
	err = o.state.Read(ctx, func(ch *change.Change) error {
		opened, err := ch.Zone(z.ID)
		if err != nil || opened == nil {
			return err
		}
		others, err := opened.OtherHosts()
		for i := 0; err == nil && i < len(others); i++ {
			var more []zone.Name
			more, err = others[i].Nameservers()
			names = append(names, more...)
		}
		return err
	})
	return names, err
}
