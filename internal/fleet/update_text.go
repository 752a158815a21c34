package fleet

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// An updater must not be able to make a secondary reject the zone. These stay well
// inside BIND's limit of 100 records in an RRset, and inside a message.
const (
	maxTexts    = 64
	maxTextSize = 16 << 10
)

// updateTexts carries out the updates for one name that is no identity's, such as
// an ACME challenge. It adds and deletes only records that came by update.
func updateTexts(ch *change.Change, z *change.Zone, name zone.Name, updates []dns.RR) error {
	share, err := z.Share(store.FromUpdate, name)
	if err != nil {
		return err
	}
	before := zone.RRset{Name: name, Type: dns.TypeTXT}
	if len(share) > 0 {
		before = share[0]
	}
	set := zone.RRset{Name: name, Type: dns.TypeTXT, TTL: before.TTL, Data: slices.Clone(before.Data)}
	for _, rr := range updates {
		if err := editTexts(&set, rr); err != nil {
			return err
		}
	}
	added, deleted := without(set.Data, before.Data), without(before.Data, set.Data)
	if len(added) > 0 {
		if err := checkTextsFit(ch, z, set, added); err != nil {
			return err
		}
	}
	if share = nil; len(set.Data) > 0 {
		share = []zone.RRset{set}
	}
	for _, rdata := range deleted {
		ch.Audit("deleted record", name, "TXT "+zone.DataText(dns.TypeTXT, rdata), updateSource)
	}
	for _, rdata := range added {
		ch.Audit("added record", name, "TXT "+zone.DataText(dns.TypeTXT, rdata), updateSource)
	}
	if len(added) == 0 && len(set.Data) > 0 && set.TTL != before.TTL {
		ch.Audit("changed TTL", name, fmt.Sprint("to ", set.TTL), updateSource)
	}
	_, err = z.Put(store.FromUpdate, name, share)
	return err
}

// editTexts applies one record of the update section (RFC 2136 §3.4.2).
func editTexts(set *zone.RRset, rr dns.RR) error {
	h := rr.Header()
	if h.Rrtype != dns.TypeTXT && h.Rrtype != dns.TypeANY {
		return refusal(dns.RcodeRefused, set.Name, "only TXT records can be updated")
	}
	if h.Class == dns.ClassANY {
		set.Data = nil
		return nil
	}
	one, err := zone.FromRR(rr)
	switch {
	case err != nil || h.Rdlength == 0 || !zone.WellFormed(dns.TypeTXT, one.Data[0]):
		return refusal(dns.RcodeFormatError, set.Name, "the TXT record is malformed")
	case h.Class == dns.ClassNONE:
		set.Data = without(set.Data, one.Data)
	case h.Ttl > maxUpdateTTL:
		return refusal(dns.RcodeRefused, set.Name, fmt.Sprintf("the TTL must be at most %d", maxUpdateTTL))
	default:
		set.TTL, set.Data = h.Ttl, append(set.Data, one.Data[0])
		set.Sort()
	}
	return nil
}

func without(data, others [][]byte) [][]byte {
	return slices.DeleteFunc(slices.Clone(data), func(rdata []byte) bool {
		return slices.ContainsFunc(others, func(other []byte) bool { return bytes.Equal(other, rdata) })
	})
}

// checkTextsFit refuses new records that would not be served, or would harm others.
func checkTextsFit(ch *change.Change, z *change.Zone, set zone.RRset, added [][]byte) error {
	refuse := func(cause string) error { return refusal(dns.RcodeRefused, set.Name, cause) }
	home, err := ch.Home(set.Name)
	if err != nil {
		return err
	}
	if home == nil || home.ID != z.ID {
		return refusal(dns.RcodeNotZone, set.Name, "it belongs to another zone than "+z.Name().Bare())
	}
	hidden, err := z.Hidden(set.Name)
	if err != nil {
		return err
	}
	node, err := z.Node(set.Name)
	if err != nil {
		return err
	}
	own, err := store.Share(node, store.FromUpdate)
	if err != nil {
		return err
	}
	all := node.Set(dns.TypeTXT).Data
	if len(own) > 0 {
		all = without(all, own[0].Data)
	}
	all = slices.Concat(all, set.Data)
	switch {
	case hidden || set.Name != z.Name() && len(node.Set(dns.TypeNS).Data) > 0:
		return refusal(dns.RcodeNotZone, set.Name, "a delegation or a DNAME keeps the zone from answering for it")
	case len(node.Set(dns.TypeCNAME).Data) > 0:
		return refuse("it is a CNAME; update the name that it leads to")
	case strings.Contains(string(set.Name), "\x01*"):
		return refuse("a wildcard would answer for other names")
	case len(all) > maxTexts || len(bytes.Join(all, nil)) > maxTextSize:
		return refuse(fmt.Sprintf("it would hold more than %d records or %d bytes; delete those that are no longer needed", maxTexts, maxTextSize))
	case slices.ContainsFunc(slices.Concat(added, without(all, set.Data)), speaksForIdentity):
		// An identity's CNAME or include can lead to any name.
		return refuse("this grant neither adds an identity's record, nor anything beside one")
	}
	return nil
}

// speaksForIdentity reports whether a verifier that is led to a TXT record could take it for an
// identity's. That takes a tag: an ACME challenge alone has the very form of an Ed25519 key.
func speaksForIdentity(rdata []byte) bool {
	meantFor := func(name zone.Name) bool {
		return keyrecord.IsIdentity(zone.Record{Name: name, Type: dns.TypeTXT, Data: rdata})
	}
	// DKIM needs no version tag, and shares p= with DMARC.
	return meantFor("\x01x\x05_saip\x00") || meantFor("\x01x\x05_uasi\x00") || meantFor("\x01x\x09_apertoid\x00") ||
		meantFor("\x01x\x0a_domainkey\x00") && len(keyrecord.Keys(rdata)) > 0 || keyrecord.IsMCP(zone.Record{Type: dns.TypeTXT, Data: rdata})
}

// isIdentityName reports whether a name is, or lies among, those of keys and policies.
func isIdentityName(name zone.Name) bool {
	// A child's owner tells also of a name such as _domainkey.example.com, which holds no key itself.
	_, own := records.Classify(name)
	_, below := records.Classify("\x01x" + name)
	return own || below
}
