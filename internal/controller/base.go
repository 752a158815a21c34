package controller

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"iter"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// base is what a zone declares beside its identities: its file, or the SOA and
// NS that stand in for one, and its policies.
type base struct {
	config config.Zone
	lint   lint.Zone
	sets   []zone.RRset
	sum    string
}

// loadBases reads every zone's base, in the order of cfg.Zones.
func loadBases(cfg *config.Config) ([]*base, error) {
	bases, byName := make([]*base, len(cfg.Zones)), map[zone.Name]*base{}
	for i, z := range cfg.Zones {
		b := &base{config: z, lint: lint.Zone{Origin: z.Name, File: z.At.File}}
		if err := b.load(cfg); err != nil {
			return nil, z.At.Blame(fmt.Errorf("zone %s: %w", z.Name.Bare(), err), "")
		}
		b.lint.Partial, b.lint.WillBeSigned = !z.Served(), z.DNSSEC != nil || z.Catalog
		if bases[i] = b; !z.Catalog {
			byName[z.Name] = b
		}
	}
	for _, policy := range cfg.Policies {
		home := homeIn(byName, policy.Name)
		home.lint.Records = append(home.lint.Records, policy)
	}
	for _, b := range bases {
		b.sets = zone.Group(b.lint.Records)
		hash := sha256.New()
		var packed []byte
		for _, set := range b.sets {
			packed = set.AppendPacked(packed[:0])
			hash.Write(packed)
		}
		b.sum = hex.EncodeToString(hash.Sum(nil))
	}
	return bases, nil
}

// homeIn gives the value of the zone that is the longest suffix of name.
func homeIn[T any](zones map[zone.Name]*T, name zone.Name) *T {
	origin, _ := config.Home(name, func(origin zone.Name) bool { return zones[origin] != nil })
	return zones[origin]
}

func (b *base) load(cfg *config.Config) (err error) {
	var sets []zone.RRset
	switch z := b.config; {
	case z.File != "":
		file, err := zone.ReadFile(z.File, zone.Options{Origin: z.Name, IncludeDirs: z.IncludeDirs})
		if err != nil {
			return err
		}
		b.lint = lint.FromFile(file)
		b.lint.Records = withoutDNSSEC(z.Name, b.lint.Records)
	case z.Catalog:
		var members []zone.Name
		for _, member := range cfg.Zones {
			if member.Transfer.Allowed() && !member.Catalog {
				members = append(members, member.Name)
			}
		}
		sets, err = authserver.Catalog(z.Name, 0, members)
	case z.Served():
		sets = []zone.RRset{soaSet(z), nsSet(z)}
	}
	b.addSets(sets, b.config.At)
	return err
}

func (b *base) addSets(sets []zone.RRset, at config.Position) {
	for _, set := range sets {
		for _, record := range set.Records() {
			record.File, record.Line = at.File, at.Line
			b.lint.Records = append(b.lint.Records, record)
		}
	}
}

// withoutDNSSEC drops what an earlier signer left in a file. keyzone makes all of it anew.
func withoutDNSSEC(origin zone.Name, records []zone.Record) []zone.Record {
	return slices.DeleteFunc(records, func(record zone.Record) bool {
		switch record.Type {
		case dns.TypeRRSIG, dns.TypeNSEC, dns.TypeNSEC3:
			return true
		case dns.TypeDNSKEY, dns.TypeCDS, dns.TypeCDNSKEY, dns.TypeNSEC3PARAM, dns.TypeZONEMD:
			return record.Name == origin
		}
		return false
	})
}

const nameserverTTL = 3600

// apexTTL follows a lowered dnskey_ttl, since a rollover waits for the zone's longest TTL.
func apexTTL(z config.Zone) uint32 {
	if z.DNSSEC != nil {
		return min(nameserverTTL, z.DNSSEC.DNSKEYTTL)
	}
	return nameserverTTL
}

func nsSet(z config.Zone) zone.RRset {
	set := zone.RRset{Name: z.Name, Type: dns.TypeNS, TTL: apexTTL(z)}
	for _, host := range z.Nameservers {
		set.Data = append(set.Data, []byte(host))
	}
	set.Sort()
	return set
}

// soaSet has serial 0, which leaves the first serial to keyzone.
func soaSet(z config.Zone) zone.RRset {
	const (
		refresh = 300
		retry   = 60
		// A secondary that is cut off stops answering before the zone's signatures run out.
		expire = 7 * 24 * 3600
	)
	mailbox, err := z.Name.Child("hostmaster")
	if err != nil {
		mailbox = z.Name
	}
	rdata := []byte(z.Nameservers[0] + cmp.Or(z.Hostmaster, mailbox))
	for _, number := range []uint32{0, refresh, retry, expire, z.NegativeTTL} {
		rdata = binary.BigEndian.AppendUint32(rdata, number)
	}
	return zone.RRset{Name: z.Name, Type: dns.TypeSOA, TTL: max(apexTTL(z), z.NegativeTTL), Data: [][]byte{rdata}}
}

// withoutRevoked gives sets without the records that are revoked,
// the names that had one, and the keys that stay.
func (ch *change) withoutRevoked(sets []zone.RRset) (kept []zone.RRset, dropped []zone.Name, uses []store.KeyUse, err error) {
	var keys []store.Fingerprint
	found := map[string][]store.Fingerprint{}
	for _, set := range sets {
		if err := ch.tx.Interrupted(); err != nil {
			return nil, nil, nil, err
		}
		for _, rdata := range set.Data {
			if held := barsOf(set.Name, set.Type, rdata); len(held) > 0 {
				found[string(set.Name)+string(rdata)], keys = held, append(keys, held...)
			}
		}
	}
	revoked, err := ch.tx.RevokedKeys(keys...)
	for _, set := range sets {
		if (set.Type == dns.TypeTXT || set.Type == dns.TypeCNAME) && len(found) > 0 {
			set.Data = slices.DeleteFunc(slices.Clone(set.Data), func(rdata []byte) bool {
				held := found[string(set.Name)+string(rdata)]
				if slices.ContainsFunc(held, func(key store.Fingerprint) bool { return revoked[key] != "" }) {
					dropped = append(dropped, set.Name)
					return true
				}
				for _, key := range held {
					uses = append(uses, store.KeyUse{Key: key, Name: set.Name})
				}
				return false
			})
		}
		if len(set.Data) > 0 {
			kept = append(kept, set)
		}
	}
	return kept, dropped, uses, err
}

// eachName splits sets, which are in the order of their names, by name.
func eachName(sets []zone.RRset) iter.Seq2[zone.Name, []zone.RRset] {
	return func(yield func(zone.Name, []zone.RRset) bool) {
		for start, end := 0, 0; start < len(sets); start = end {
			for end < len(sets) && sets[end].Name == sets[start].Name {
				end++
			}
			if !yield(sets[start].Name, sets[start:end:end]) {
				return
			}
		}
	}
}
