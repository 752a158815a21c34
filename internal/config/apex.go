package config

import (
	"cmp"
	"encoding/binary"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// NameserverTTL is the TTL of the NS, SOA and DS records that keyzone makes.
const NameserverTTL = 3600

// apexTTL follows a lowered dnskey_ttl, since a rollover waits for the zone's longest TTL.
func (z Zone) apexTTL() uint32 {
	if z.DNSSEC != nil {
		return min(NameserverTTL, z.DNSSEC.DNSKEYTTL)
	}
	return NameserverTTL
}

// NSSet gives the declared nameservers as records.
func (z Zone) NSSet() zone.RRset {
	set := zone.RRset{Name: z.Name, Type: dns.TypeNS, TTL: z.apexTTL()}
	for _, host := range z.Nameservers {
		set.Data = append(set.Data, []byte(host))
	}
	set.Sort()
	return set
}

// SOASet gives the SOA of a zone with no file. Its serial is 0, which leaves the first serial to keyzone.
func (z Zone) SOASet() zone.RRset {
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
	return zone.RRset{Name: z.Name, Type: dns.TypeSOA, TTL: max(z.apexTTL(), z.NegativeTTL), Data: [][]byte{rdata}}
}
