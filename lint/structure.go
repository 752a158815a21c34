package lint

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// describe names a record in a message.
func describe(record *zone.Record) string {
	return record.Name.Bare() + " " + zone.TypeName(record.Type)
}

// where names another record's place in a message about record.
func where(other, record *zone.Record) string {
	switch {
	case other.Line == 0:
		return ""
	case other.File == record.File:
		return fmt.Sprintf(" (line %d)", other.Line)
	}
	return fmt.Sprintf(" (%s:%d)", other.File, other.Line)
}

// sameData compares two records of one type, whatever the letter case of their names.
func sameData(a, b *zone.Record) bool {
	return bytes.Equal(zone.CanonicalData(a.Type, a.Data), zone.CanonicalData(b.Type, b.Data))
}

// checkStructure holds every rule that can make a zone unservable.
func (r *report) checkStructure() {
	t := r.tree
	for _, record := range t.outside {
		r.add(ruleOutOfZone, record, fmt.Sprintf("%s is outside the zone %s; remove it, or correct its name or the origin", describe(record), t.Origin.Bare()))
	}
	for _, record := range t.malformed {
		r.add(ruleSyntax, record, fmt.Sprintf("%s is not valid: %v; write it again", describe(record), zone.CheckData(record.Type, record.Data)))
	}
	if !t.Partial {
		r.checkApex()
	}
	var held []*zone.Record
	for i := range t.nodes {
		n := &t.nodes[i]
		held = held[:0]
		for record := range t.all(n) {
			held = append(held, record)
		}
		if len(held) == 0 {
			continue
		}
		r.checkName(n, held[0])
		r.checkAliases(n, held)
		for _, record := range held {
			r.checkPlace(n, record)
			if record.Type == dns.TypeNULL && len(record.Data) == 0 || record.Type == dns.TypeLOC && len(record.Data) != 16 {
				r.add(ruleKnotData, record, describe(record)+" has data of a length for which a Knot secondary rejects every transfer; remove it")
			}
		}
		if len(held) > 1 || zone.RecordOverhead+len(held[0].Data) > zone.MaxSetSize {
			r.checkRRsets(held)
		}
	}
}

func (r *report) checkApex() {
	t := r.tree
	soas := t.rrset(t.apex(), dns.TypeSOA)
	if len(soas) == 0 {
		r.addForZone(ruleSOA, t.Origin.Bare()+" has no SOA record; add one, such as @ SOA ns1 hostmaster 1 2h 15m 2w 5m")
	}
	for i, soa := range soas {
		if i > 0 {
			r.add(ruleSOA, soa, "the zone already has another SOA"+where(soas[0], soa)+"; keep one")
		}
		timers := soa.Data[len(soa.Data)-16:]
		refresh, retry, expire := binary.BigEndian.Uint32(timers), binary.BigEndian.Uint32(timers[4:]), binary.BigEndian.Uint32(timers[8:])
		if uint64(expire) < uint64(refresh)+uint64(retry) {
			r.add(ruleSOATimers, soa, fmt.Sprintf("the SOA's expire (%d) is less than refresh plus retry (%d and %d); raise it, usually to weeks", expire, refresh, retry))
		}
	}
	if t.apex().holds&holdsNS == 0 {
		r.addForZone(ruleApexNS, t.Origin.Bare()+" has no NS record; add one for each of its nameservers")
	}
}

func (r *report) checkName(n *node, first *zone.Record) {
	t := r.tree
	if t.doubled != "" && n.name.Within(t.doubled) {
		rule := ruleDoubled
		if _, ok := records.Classify(n.name); ok {
			rule = ruleIdentityDoubled
		}
		r.add(rule, first, n.name.Bare()+" has the zone's name twice; end the name with a dot, or leave the zone's name out")
	}
	if r.checkAtSign(first, n.name) {
		return
	}
	// A wire name's length bytes are all below 64, so they pass for ASCII.
	if slices.ContainsFunc([]byte(n.name), func(c byte) bool { return c > '~' }) {
		r.add(ruleHostName, first, n.name.Bare()+" is not ASCII, so no client asks for it; write an international name in its xn-- form")
	} else if n.holds&holdsAddress != 0 && !isHostName(n.name) && !isServiceAddress(n.name) {
		r.add(ruleHostName, first, n.name.Bare()+" has an address and is not a host name, which BIND refuses; use only letters, digits and inner hyphens")
	}
}

func isHostName(name zone.Name) bool {
	if name.IsWildcard() {
		name = name.Parent()
	}
	for ; len(name) > 1; name = name.Parent() {
		if !isLDH(name.Label()) {
			return false
		}
	}
	return true
}

// isServiceAddress reports whether BIND lets a name have addresses though it is no host name:
// Active Directory's global catalog, and the targets of SPF's exists (RFC 7208 appendix D.1).
func isServiceAddress(name zone.Name) bool {
	if forest, ok := strings.CutPrefix(string(name), "\x02gc\x06_msdcs"); ok {
		return isHostName(zone.Name(forest))
	}
	for ; name.Labels() > 1; name = name.Parent() {
		if slices.Contains([]string{"_spf", "_spf_verify", "_spf_rate"}, name.Label()) {
			return true
		}
	}
	return false
}

// isLDH reports whether a lower-case label is letters, digits and inner hyphens.
func isLDH(label string) bool {
	return label != "" && label[0] != '-' && label[len(label)-1] != '-' && !slices.ContainsFunc([]byte(label), func(c byte) bool { return !isLDHChar(c) })
}

func isLDHChar(c byte) bool { return 'a' <= c && c <= 'z' || '0' <= c && c <= '9' || c == '-' }

// checkAliases reports each record that clashes with an earlier one at its name.
func (r *report) checkAliases(n *node, held []*zone.Record) {
	if n.holds&(holdsCNAME|holdsDNAME) == 0 {
		return
	}
	var cname, dname, data *zone.Record
	for _, record := range held {
		isCNAME := record.Type == dns.TypeCNAME
		switch {
		case holdsFor(record.Type) == holdsDNSSEC:
			continue
		case isCNAME && cname != nil && !sameData(cname, record):
			r.add(ruleCNAMEConflict, record, fmt.Sprintf("%s already has another CNAME%s; keep one", n.name.Bare(), where(cname, record)))
		case isCNAME && cname == nil && data != nil:
			r.add(ruleCNAMEConflict, record, cnameBeside(data, where(data, record)))
		case !isCNAME && cname != nil:
			r.add(ruleCNAMEConflict, record, cnameBeside(record, where(cname, record)))
		}
		if isCNAME {
			cname = cmp.Or(cname, record)
		} else {
			data = cmp.Or(data, record)
		}
		if record.Type != dns.TypeDNAME {
			continue
		}
		if dname != nil && !sameData(dname, record) {
			r.add(ruleDNAMEMultiple, record, fmt.Sprintf("%s already has another DNAME%s; keep one", n.name.Bare(), where(dname, record)))
		}
		dname = cmp.Or(dname, record)
	}
	if dname != nil && r.tree.delegates(n) {
		r.add(ruleDNAMEBesideNS, dname, n.name.Bare()+" has both a DNAME and a delegation; remove the NS records, or move the DNAME into the delegated zone")
	}
}

func cnameBeside(data *zone.Record, place string) string {
	return fmt.Sprintf("%s has both a CNAME and %s data%s; a CNAME must stand alone, so remove one", data.Name.Bare(), dns.Type(data.Type), place)
}

// checkPlace reports a record that stands where its type cannot.
func (r *report) checkPlace(n *node, record *zone.Record) {
	t := r.tree
	switch {
	case record.Type == dns.TypeSOA && n != t.apex():
		r.add(ruleSOA, record, fmt.Sprintf("the SOA is at %s, and the zone is %s; write @ as its name, or end its name with a dot", n.name.Bare(), t.Origin.Bare()))
	case record.Type == dns.TypeDS && !t.delegates(n) && !t.Partial:
		r.add(ruleDSMisplaced, record, describe(record)+" is not at a delegation; a DS belongs in the parent zone, beside the NS records")
		r.findings[len(r.findings)-1].Unservable = n == t.apex() // BIND loads no such file
	case record.Type == dns.TypeNS && n.name.IsWildcard() && n != t.apex():
		r.add(ruleWildcardNS, record, describe(record)+" delegates a wildcard, which BIND refuses (RFC 4592 §4.2); delegate each name")
	}
	if record.Type == dns.TypeRRSIG || record.Type == dns.TypeNSEC3 {
		return
	}
	for above := n.parent; n.cut != none && above != none; above = t.nodes[above].parent {
		if dname := &t.nodes[above]; dname.holds&holdsDNAME != 0 {
			r.add(ruleBelowDNAME, record, fmt.Sprintf("%s lies below the DNAME at %s; remove it, or move it to the DNAME's target", describe(record), dname.name.Bare()))
			return
		}
	}
	cut := t.delegationOver(n)
	if cut == nil {
		return
	}
	ofDelegation := cut == n && slices.Contains([]uint16{dns.TypeNS, dns.TypeDS, dns.TypeNSEC, dns.TypeDNAME}, record.Type)
	if ofDelegation || holdsFor(record.Type) == holdsAddress && t.isNameserver(n.name) {
		return
	}
	rule := ruleHiddenByCut
	if _, ok := records.Classify(n.name); ok && (record.Type == dns.TypeTXT || record.Type == dns.TypeCNAME) {
		rule = ruleIdentityHidden
	}
	r.add(rule, record, fmt.Sprintf("%s is never served, since %s is delegated; move it into that zone", describe(record), cut.name.Bare()))
}

// checkRRsets reorders held, the records of one name.
func (r *report) checkRRsets(held []*zone.Record) {
	slices.SortStableFunc(held, func(a, b *zone.Record) int { return cmp.Compare(a.Type, b.Type) })
	for start, end := 0, 0; start < len(held); start = end {
		for end < len(held) && held[end].Type == held[start].Type {
			end++
		}
		if held[start].Type != dns.TypeRRSIG {
			r.checkRRset(held[start:end])
		}
	}
}

// bindRecordLimit is the default of BIND's max-records-per-type.
const bindRecordLimit = 100

func (r *report) checkRRset(set []*zone.Record) {
	var tooLarge *zone.Record
	first, size := set[0], 0
	for _, record := range set {
		if record.TTL != first.TTL {
			r.add(ruleMixedTTL, record, fmt.Sprintf("%s has TTL %d here and %d elsewhere%s; give the whole RRset one TTL", describe(record), record.TTL, first.TTL, where(first, record)))
		}
		if size += zone.RecordOverhead + len(record.Data); size > zone.MaxSetSize {
			tooLarge = cmp.Or(tooLarge, record)
		}
	}
	if tooLarge != nil {
		r.add(ruleRRsetSize, tooLarge, fmt.Sprintf("%s takes %d bytes, and a DNS message of 65535 has room for %d beside the signatures; spread it over several names", describe(first), size, zone.MaxSetSize))
	} else if len(set) > bindRecordLimit {
		r.add(ruleRRsetCount, set[bindRecordLimit], fmt.Sprintf("%s has %d records, and a BIND secondary rejects the whole zone for more than %d; raise its max-records-per-type, or spread them over several names", describe(first), len(set), bindRecordLimit))
	}
}
