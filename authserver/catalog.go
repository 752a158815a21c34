package authserver

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Catalog gives the RRsets of a catalog zone (RFC 9432) that lists members, in
// canonical order. A member's label depends only on its name, so it never changes.
// The caller raises the serial whenever the list does.
func Catalog(origin zone.Name, serial uint32, members []zone.Name) ([]zone.RRset, error) {
	const (
		invalid                = "\x07invalid\x00"
		refresh, retry, expire = 3600, 600, 1<<31 - 2
		labelBytes             = 16
	)
	if longest := 1 + 2*labelBytes + len("\x05zones") + len(origin); longest > maxName {
		return nil, fmt.Errorf("the name of catalog zone %s leaves no room for its members' labels", origin)
	}
	single := func(name zone.Name, rrtype uint16, rdata []byte) zone.RRset {
		return zone.RRset{Name: name, Type: rrtype, Data: [][]byte{rdata}}
	}
	soa := []byte(invalid + invalid)
	for _, number := range []uint32{serial, refresh, retry, expire, 0} {
		soa = be.AppendUint32(soa, number)
	}
	var listed []zone.RRset
	for _, member := range members {
		if nameSize([]byte(member)) == 0 || member == origin {
			return nil, fmt.Errorf("%s cannot be a member of catalog zone %s", member, origin)
		}
		sum := sha256.Sum256([]byte(member))
		label := hex.AppendEncode([]byte{2 * labelBytes}, sum[:labelBytes])
		listed = append(listed, single(zone.Name(label)+"\x05zones"+origin, dns.TypePTR, []byte(member)))
	}
	slices.SortFunc(listed, func(a, b zone.RRset) int { return strings.Compare(string(a.Name), string(b.Name)) })
	return append([]zone.RRset{
		single(origin, dns.TypeNS, []byte(invalid)),
		single(origin, dns.TypeSOA, soa),
		single("\x07version"+origin, dns.TypeTXT, zone.PackTXT("2")),
	}, slices.CompactFunc(listed, zone.RRset.SameData)...), nil
}
