// Package movein reads what a zone's earlier signer has left: its records in the
// zone's file, and its key files. It says which of those keys the zone goes on
// signing with, and which it only publishes.
package movein

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

// Remains is the DNSSEC records of a zone's file.
type Remains struct {
	// DNSKEY has the longest TTL that the file gives the set.
	DNSKEY zone.RRset
	// KeyRecords holds the DNSKEY, CDS and CDNSKEY records as they were written, for lint.
	KeyRecords   []zone.Record
	cds, cdnskey [][]byte
	signed       bool
	digested     bool
}

// Split takes a signer's records out of those of a file. keyzone makes them anew.
func Split(origin zone.Name, records []zone.Record) ([]zone.Record, Remains) {
	remains := Remains{DNSKEY: zone.RRset{Name: origin, Type: dns.TypeDNSKEY}}
	records = slices.DeleteFunc(records, remains.take)
	remains.DNSKEY.Sort()
	return records, remains
}

func (r *Remains) take(record zone.Record) bool {
	switch apex := record.Name == r.DNSKEY.Name; {
	case record.Type == dns.TypeRRSIG:
		// A copy that was taken through a cache has its real TTL only here.
		if r.signed = true; apex && binary.BigEndian.Uint16(record.Data) == dns.TypeDNSKEY {
			r.DNSKEY.TTL = max(r.DNSKEY.TTL, binary.BigEndian.Uint32(record.Data[4:]))
		}
	case record.Type == dns.TypeNSEC, record.Type == dns.TypeNSEC3, apex && record.Type == dns.TypeNSEC3PARAM:
	case apex && record.Type == dns.TypeDNSKEY:
		r.DNSKEY.TTL, r.DNSKEY.Data = max(r.DNSKEY.TTL, record.TTL), append(r.DNSKEY.Data, record.Data)
	case apex && record.Type == dns.TypeCDS:
		r.cds = append(r.cds, record.Data)
	case apex && record.Type == dns.TypeCDNSKEY:
		r.cdnskey = append(r.cdnskey, record.Data)
	case apex && record.Type == dns.TypeZONEMD:
		r.digested = true
	default:
		return false
	}
	if record.Type == dns.TypeDNSKEY || record.Type == dns.TypeCDS || record.Type == dns.TypeCDNSKEY {
		r.KeyRecords = append(r.KeyRecords, record)
	}
	return true
}

// Signer is how keyzone signs a zone, as far as that decides what stays of the remains.
type Signer struct {
	// Keyring is empty while the keys are yet to be made, and Algorithm is 0 in an unsigned zone.
	Keyring   *dnssec.Keyring
	Algorithm dnssec.Algorithm
	// Imported holds the paths of the keys that the zone started with.
	Imported []string
	ZONEMD   bool
}

// owns also goes by the names of BIND's files, for keys that left before the keyring kept track of them.
func (s Signer) owns(key dnssec.Key) bool {
	suffix := fmt.Sprintf("+%03d+%05d", uint8(key.Algorithm()), key.Tag())
	return s.Keyring.Owns(key) || slices.ContainsFunc(s.Imported, func(path string) bool { return strings.HasSuffix(filepath.Base(path), suffix) })
}

func (s Signer) uses(algorithm dnssec.Algorithm) bool {
	return algorithm == s.Algorithm || slices.ContainsFunc(s.Keyring.Keys, func(key dnssec.Key) bool { return key.Algorithm() == algorithm })
}

// Foreign gives the file's keys that are another signer's, and a warning for each record that is left out.
func (r Remains) Foreign(signer Signer) (keys []dnssec.Key, warnings []string) {
	origin := r.DNSKEY.Name
	leaveOut := func(what, why string) {
		warnings = append(warnings, fmt.Sprintf("%s in the file of %s is left out, since %s", what, origin.Bare(), why))
	}
	all := make([]dnssec.Key, len(r.DNSKEY.Data))
	for i, rdata := range r.DNSKEY.Data {
		key := dnssec.Key{DNSKEY: rdata, Published: true}
		all[i] = key
		switch what := fmt.Sprint("DNSKEY ", key.Tag()); {
		case signer.owns(key):
		case signer.Algorithm == 0:
			leaveOut(what, "the zone is not signed")
		case !signer.uses(key.Algorithm()):
			name := cmp.Or(dns.AlgorithmToString[uint8(key.Algorithm())], key.Algorithm().String())
			leaveOut(what, fmt.Sprintf("it is %s and the zone is signed with %s; a zone must be signed with every algorithm that it publishes", name, signer.Algorithm))
		case !key.Usable():
			leaveOut(what, "it is not a valid key; copy it again")
		default:
			// The CDS of a signed file is its earlier signer's wish. In an unsigned one, it is the operator's.
			key.InParent = !r.signed && r.offers(key)
			keys = append(keys, key)
		}
	}
	strayCDS := slices.ContainsFunc(r.cds, func(ds []byte) bool {
		return !slices.ContainsFunc(all, func(key dnssec.Key) bool { return key.MatchesDS(origin, ds) })
	})
	strayCDNSKEY := slices.ContainsFunc(r.cdnskey, func(rdata []byte) bool { return !holds(r.DNSKEY.Data, rdata) })
	if !r.signed && (strayCDS || strayCDNSKEY) {
		leaveOut("a CDS or CDNSKEY", "it matches no DNSKEY there; keyzone publishes those of its own keys")
	}
	if r.digested && !signer.ZONEMD {
		leaveOut("the ZONEMD", "it would no longer match; ask for `zonemd` to have a new one made")
	}
	return keys, warnings
}

func (r Remains) offers(key dnssec.Key) bool {
	return holds(r.cdnskey, key.DNSKEY) || slices.ContainsFunc(r.cds, func(ds []byte) bool { return key.MatchesDS(r.DNSKEY.Name, ds) })
}

func holds(data [][]byte, rdata []byte) bool {
	return slices.ContainsFunc(data, func(other []byte) bool { return bytes.Equal(other, rdata) })
}
