package httpproof

import (
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// senders is an allow list or a deny list.
type senders []sender

// sender is a domain or a record, split after its first label, which may hold a *.
type sender struct {
	first, rest string
	isRecord    bool
}

func parseSenders(names []string) (list senders, _ error) {
	for _, given := range names {
		text := strings.TrimSuffix(strings.ToLower(strings.TrimSpace(given)), ".")
		first, rest, _ := strings.Cut(text, ".")
		plain := strings.ReplaceAll(first, "*", "x") + "." + rest
		name, err := zone.ParseName(plain)
		if err != nil || !check.IsName(plain) {
			return nil, fmt.Errorf("%q is not a domain or a key's record, in ASCII and with a * only in its first label", given)
		}
		owner, isRecord := records.ClassifyIdentity(name)
		if owner.Protocol == records.ProtocolWebBotAuth {
			return nil, fmt.Errorf("a Web Bot Auth request does not name %q; give its domain", given)
		}
		if isRecord && owner.Kind != records.KindKey && owner.Kind != records.KindVendor {
			return nil, fmt.Errorf("%q is the name of a policy; give its domain, or a key's record", given)
		}
		list = append(list, sender{first, rest, isRecord})
	}
	return list, nil
}

// has with below set also takes the subdomains of a listed domain.
func (list senders) has(verdict proof.Verdict, below bool) bool {
	return slices.ContainsFunc(list, func(s sender) bool {
		name := verdict.Domain
		if s.isRecord {
			name = verdict.Record
		}
		for name != "" {
			var first string
			first, name, _ = strings.Cut(name, ".")
			if name == s.rest {
				matches, _ := path.Match(s.first, first) // the pattern has no special character but *
				return matches
			}
			if s.isRecord || !below {
				break
			}
		}
		return false
	})
}
