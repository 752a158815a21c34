package registry

import (
	"cmp"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// maxLabels bounds the parents of a stranger's name that are looked at.
const maxLabels = 10

// selfAndParents gives a name and those above it, the nearest first.
func selfAndParents(name zone.Name) (names []zone.Name) {
	for ; len(name) > 1; name = name.Parent() {
		names = append(names, name)
	}
	return names[max(len(names)-maxLabels, 0):]
}

// policiesOf gives the UASI policies that the state publishes at a domain: its own under "", and each binding's.
func policiesOf(ch *change.Change, domain zone.Name) (map[string]records.UASIPolicy, error) {
	policies := map[string]records.UASIPolicy{}
	for _, binding := range append(records.UASIBindings(), "") {
		policy, err := ch.UASIPolicy(domain, binding)
		if err != nil {
			return nil, err
		} else if policy.Mode != "" {
			policies[binding] = policy
		}
	}
	return policies, nil
}

// nearestKnown gives the name that reports on a domain are kept under, and its zone. A forger can
// make receivers report on any subdomain, so it is the nearest one with a policy or a key, or else the apex.
func nearestKnown(ch *change.Change, about zone.Name) (domain, home zone.Name, _ error) {
	for _, domain := range selfAndParents(about) {
		keys, err := domain.Child("_uasi")
		if err != nil {
			continue
		}
		z, err := ch.Home(keys)
		if err != nil {
			return "", "", err
		} else if z == nil {
			continue
		}
		policies, err := policiesOf(ch, domain)
		if err != nil {
			return "", "", err
		}
		node, err := z.Tree.Node(keys)
		if err != nil || len(policies) > 0 || node.Children > 0 || z.Name() == domain {
			return domain, z.Name(), err
		}
	}
	return "", "", fmt.Errorf("the domain %s %w", about.Bare(), ErrUnknown)
}

// IsReportAddress reports whether the policy of a host's domain, or of one above it, has rua lead to a path at that host.
func IsReportAddress(ch *change.Change, host zone.Name, path string) (bool, error) {
	leadsThere := func(address string) bool {
		u, err := url.Parse(address)
		return err == nil && u.Scheme == "https" && strings.EqualFold(strings.TrimSuffix(u.Hostname(), "."), host.Bare()) && cmp.Or(u.Path, "/") == path
	}
	for _, domain := range selfAndParents(host) {
		policies, err := policiesOf(ch, domain)
		if err != nil {
			return false, err
		}
		for _, policy := range policies {
			if slices.ContainsFunc(uasireport.Addresses(policy.RUA), leadsThere) {
				return true, nil
			}
		}
	}
	return false, nil
}
