package lint

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

// checkDigests verifies each ZONEMD record at the apex (RFC 8976 §4).
func (r *report) checkDigests(sets func() []zone.RRset) {
	const fix = "; make the digest again after every edit, or remove the record"
	t := r.tree
	digests, serial := t.rrset(t.apex(), dns.TypeZONEMD), uint32(0)
	if soa := t.first(t.apex(), dns.TypeSOA); soa != nil {
		serial = zone.RRset{Type: dns.TypeSOA, Data: [][]byte{soa.Data}}.Serial()
	}
	for i, record := range digests {
		scheme, algorithm := record.Data[4], record.Data[5]
		switch {
		case slices.ContainsFunc(digests[:i], func(other *zone.Record) bool { return bytes.Equal(other.Data[4:6], record.Data[4:6]) }):
			r.add(ruleZONEMD, record, "another ZONEMD has the same scheme and algorithm, so neither is trusted; keep one")
		case binary.BigEndian.Uint32(record.Data) != serial:
			r.add(ruleZONEMD, record, fmt.Sprintf("the ZONEMD is for serial %d, and the zone has %d%s", binary.BigEndian.Uint32(record.Data), serial, fix))
		case scheme != dns.ZoneMDSchemeSimple || algorithm != dns.ZoneMDHashAlgSHA384 && algorithm != dns.ZoneMDHashAlgSHA512:
			r.add(ruleUnverifiable, record, fmt.Sprintf("a ZONEMD of scheme %d and algorithm %d cannot be checked; use scheme 1 and algorithm 1, SHA-384", scheme, algorithm))
		case len(t.Problems) == 0 && !bytes.Equal(record.Data[6:], dnssec.Digest(t.Origin, sets(), algorithm)):
			r.add(ruleZONEMD, record, "the ZONEMD digest does not match the zone's records"+fix)
		}
	}
}
