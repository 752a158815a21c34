package records

import (
	"strings"

	"github.com/keyzone/keyzone/zone"
)

// Kind is which of a protocol's records a name holds.
type Kind string

// The kinds.
const (
	KindKey           Kind = "key"            // <label>._saip, ._uasi, ._apertoid or ._domainkey
	KindVendor        Kind = "vendor"         // _saip
	KindPolicy        Kind = "policy"         // _uasi-policy or _apertoid
	KindBindingPolicy Kind = "binding-policy" // _uasi-policy._<binding>
)

// Owner is what a name says about the record at it.
type Owner struct {
	Protocol Protocol
	Kind     Kind
	// Label is the selector or instance of a key record, with dots between its
	// labels if it has several, or the binding of a per-binding policy.
	Label  string
	Domain zone.Name
}

// Classify reports whether name is the owner of an identity record, and of
// which. The leftmost protocol label decides.
func Classify(name zone.Name) (Owner, bool) {
	for rest := name; len(rest) > 1; rest = rest.Parent() {
		owner := Owner{Domain: rest.Parent()}
		switch rest.Label() {
		case "_saip":
			owner.Protocol, owner.Kind = ProtocolSAIP, KindVendor
		case "_apertoid":
			owner.Protocol, owner.Kind = ProtocolApertoID, KindPolicy
		case "_uasi":
			owner.Protocol = ProtocolUASI
		case "_domainkey":
			owner.Protocol = ProtocolDKIM
		case "_uasi-policy":
			if rest != name {
				return Owner{}, false
			}
			owner.Protocol, owner.Kind = ProtocolUASI, KindPolicy
			if binding, ok := strings.CutPrefix(owner.Domain.Label(), "_"); ok {
				owner.Kind, owner.Label, owner.Domain = KindBindingPolicy, binding, owner.Domain.Parent()
			}
		default:
			continue
		}
		if rest != name {
			owner.Kind, owner.Label = KindKey, name.Label()
			for below := name.Parent(); below != rest; below = below.Parent() {
				owner.Label += "." + below.Label()
			}
		}
		if owner.Kind == "" {
			return Owner{}, false
		}
		return owner, true
	}
	return Owner{}, false
}

// ClassifyIdentity is Classify for the name of an identity. Under _mcp and _webbotauth that is no record's name.
func ClassifyIdentity(name zone.Name) (Owner, bool) {
	if len(name) > 1 {
		for _, protocol := range []Protocol{ProtocolMCP, ProtocolWebBotAuth} {
			if parent := name.Parent(); len(parent) > 1 && parent.Label() == "_"+string(protocol) {
				return Owner{Protocol: protocol, Kind: KindKey, Label: name.Label(), Domain: parent.Parent()}, true
			}
		}
	}
	return Classify(name)
}
