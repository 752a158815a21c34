// Package wellknown gives the UASI keys that a domain also publishes over HTTPS
// (UASI -01 §7.3), and keeps copies of them in the folders of static hosts.
//
// A verifier asks there when DNS has no such name, which is how a revoked key
// looks. So each document is made from the record that the state holds for DNS,
// and lasts no longer than that record.
//
// The package also exports each domain's Web Bot Auth directory, and reads it back
// from its host, which starts the waits of the identities in it.
package wellknown

import (
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Document is one key, as it is served.
type Document struct {
	Body []byte
	// MaxAge is the record's TTL, so every wait for DNS caches covers HTTP caches too.
	MaxAge uint32
}

// Find gives the document for a selector. It has no body if there is no such key.
func Find(ch *change.Change, domain zone.Name, selector string) (Document, error) {
	name, err := selectors.NewSpec(records.ProtocolUASI, domain, selector).Owner(selector)
	if err != nil {
		return Document{}, nil //nolint:nilerr // no key can have that name
	}
	id, err := ch.Holder(name)
	if err != nil || id == nil || id.Spec.Protocol != records.ProtocolUASI || id.Spec.Domain != domain {
		return Document{}, err
	}
	return render(&id.Identity.Identity, selector)
}

// render gives nothing for a delegated selector, whose key is the delegate's to change.
func render(id *selectors.Identity, label string) (Document, error) {
	set, err := id.Render(label)
	if err != nil || set.Type != dns.TypeTXT || len(set.Data) != 1 {
		return Document{}, err
	}
	record, err := records.ParseUASI(zone.JoinTXT(set.Data[0]))
	if err != nil {
		return Document{}, err
	}
	body, err := record.RenderJSON()
	return Document{body, set.TTL}, err
}
