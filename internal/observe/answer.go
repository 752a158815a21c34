package observe

import (
	"context"
	"errors"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// answerFrom answers as a server that had these nodes would (RFC 1034 §4.3.2), but follows no alias.
func answerFrom(origin, name zone.Name, rrtype uint16, nodeAt func(zone.Name) (*dnssec.Node, error)) (query.Answer, error) {
	if !name.Within(origin) {
		return query.Answer{}, errors.New("it does not serve the zone")
	}
	var path []zone.Name
	for above := name; above != origin; above = above.Parent() {
		path = append(path, above)
	}
	node, err := nodeAt(origin)
	for i := len(path) - 1; i >= 0 && err == nil; i-- {
		if rename := node.Set(dns.TypeDNAME); len(rename.Data) > 0 {
			target := []byte(string(name[:len(name)-len(path[i].Parent())]) + string(rename.Data[0]))
			return query.Answer{Alias: zone.RRset{Name: name, Type: dns.TypeCNAME, TTL: rename.TTL, Data: [][]byte{target}}}, nil
		}
		if node, err = nodeAt(path[i]); err == nil && len(node.Sets) == 0 && node.Children == 0 {
			star, _ := path[i].Parent().Child("*") // no longer than the name itself
			node, err = nodeAt(star)
			break
		}
		if err != nil {
			break
		}
		if ns := node.Set(dns.TypeNS); len(ns.Data) > 0 && (i > 0 || rrtype != dns.TypeNS && rrtype != dns.TypeDS) {
			return query.Answer{}, referral(ns, nodeAt)
		}
	}
	if err != nil {
		return query.Answer{}, err
	}
	answer := query.Answer{Set: node.Set(rrtype)}
	if answer.Set.Name = name; rrtype != dns.TypeCNAME {
		answer.Alias = node.Set(dns.TypeCNAME)
	}
	return answer, nil
}

func referral(ns zone.RRset, nodeAt func(zone.Name) (*dnssec.Node, error)) error {
	cut := &query.Delegated{NS: ns, Glue: map[zone.Name][]string{}}
	for _, host := range query.HostsIn(ns) {
		if host.Within(ns.Name) {
			node, err := nodeAt(host)
			if err != nil {
				return err
			}
			cut.Glue[host] = append(query.AddressesIn(node.Set(dns.TypeA)), query.AddressesIn(node.Set(dns.TypeAAAA))...)
		}
	}
	return cut
}

// storedNetwork answers from the state, for a served zone while no server runs.
type storedNetwork struct {
	query.Network
	state *state.State
	zone  *store.Zone
}

func (s storedNetwork) Ask(ctx context.Context, _ string, name zone.Name, rrtype uint16) (answer query.Answer, err error) {
	err = s.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		answer, err = answerFrom(s.zone.Name(), name, rrtype, tx.Tree(s.zone.ID).Node)
		return err
	})
	return answer, err
}
