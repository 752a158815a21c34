package change

import (
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// UASIPolicy gives the policy that the state publishes for one binding of a domain, or with "" for all. It has no Mode if there is none.
func (ch *Change) UASIPolicy(domain zone.Name, binding string) (none records.UASIPolicy, err error) {
	name := domain
	if binding != "" {
		name, err = name.Child("_" + binding)
	}
	if err == nil {
		name, err = name.Child("_uasi-policy")
	}
	if err != nil {
		return none, nil //nolint:nilerr // no policy can stand at so long a name
	}
	z, err := ch.Home(name)
	if err != nil || z == nil {
		return none, err
	}
	node, err := z.Tree.Node(name)
	for i := 0; err == nil && i < len(node.Set(dns.TypeTXT).Data); i++ {
		if policy, err := records.ParseUASIPolicy(zone.JoinTXT(node.Set(dns.TypeTXT).Data[i])); err == nil {
			return policy, nil
		}
	}
	return none, err
}
