package dnssec

import (
	"bytes"
	"crypto/sha1"
	"encoding/base32"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// checkedIterations is the most that is hashed. Validators give up sooner (RFC 9276 §3.2).
const checkedIterations = 150

var verifyHashText = base32.HexEncoding.WithPadding(base32.NoPadding)

// checkDenial checks the chain that servers answer with: NSEC3 if there is an
// NSEC3PARAM. The other may be half built or half removed (RFC 5155 §10.4).
func (z *verifyZone) checkDenial() []Flaw {
	var nsec, nsec3 []*zone.RRset
	for _, sets := range z.names {
		for _, set := range sets {
			switch set.Type {
			case dns.TypeNSEC:
				nsec = append(nsec, set)
			case dns.TypeNSEC3:
				nsec3 = append(nsec3, set)
			}
		}
	}
	atApex := func(kind FlawKind, message string) []Flaw {
		return []Flaw{{kind, z.origin, dns.TypeSOA, z.origin.Bare() + " " + message}}
	}
	var flaws []Flaw
	switch parameters := z.set(z.origin, dns.TypeNSEC3PARAM); {
	case parameters != nil && len(nsec3) == 0:
		return atApex(FlawChain, "has an NSEC3PARAM and no NSEC3 records")
	case parameters != nil:
		if len(nsec) > 0 {
			flaws = atApex(FlawUnused, "answers with NSEC3, and also has NSEC records")
		}
		for _, rdata := range parameters.Data {
			flaws = append(flaws, z.checkNSEC3(parameters, rdata, nsec3)...)
		}
		return flaws
	case len(nsec) > 0:
		if len(nsec3) > 0 {
			flaws = atApex(FlawUnused, "answers with NSEC, and also has NSEC3 records")
		}
		return append(flaws, z.checkNSEC(nsec)...)
	case len(nsec3) > 0:
		return atApex(FlawChain, "has NSEC3 records and no NSEC3PARAM")
	}
	return atApex(FlawChain, "has neither NSEC nor NSEC3 records")
}

// types lists what a name's denial record must show, less RRSIG and NSEC. It is
// empty for a name that is no part of the zone.
func (z *verifyZone) types(name zone.Name) []uint16 {
	if z.hidden(name) {
		return nil
	}
	var types []uint16
	for _, set := range z.names[name] {
		if set.Type != dns.TypeNSEC && set.Type != dns.TypeNSEC3 && (set.Type == dns.TypeNS || z.authoritative(set)) {
			types = append(types, set.Type)
		}
	}
	return types
}

func checkTypes(flaws []Flaw, link *zone.RRset, name zone.Name, bitmaps []byte, want []uint16) []Flaw {
	if bytes.Equal(bitmaps, zone.PackTypes(want)) {
		return flaws
	}
	list := func(types []uint16) string {
		words := make([]string, len(types))
		for i, rrtype := range slices.Sorted(slices.Values(types)) {
			words[i] = dns.Type(rrtype).String()
		}
		return strings.Join(words, " ")
	}
	got, _ := zone.UnpackTypes(bitmaps)
	return append(flaws, verifyFlaw(FlawChain, link, fmt.Sprintf("lists the types (%s), and %s has (%s)", list(got), name.Bare(), list(want))))
}

func (z *verifyZone) checkNSEC(links []*zone.RRset) []Flaw {
	byKey := map[string]zone.Name{}
	for name := range z.names {
		if len(z.types(name)) > 0 {
			byKey[name.SortKey()] = name
		}
	}
	var flaws []Flaw
	for _, link := range links {
		if len(z.types(link.Name)) == 0 {
			flaws = append(flaws, verifyFlaw(FlawChain, link, "stands at a name that has no data in this zone"))
		}
	}
	keys := slices.Sorted(maps.Keys(byKey))
	for i, key := range keys {
		name, want := byKey[key], byKey[keys[(i+1)%len(keys)]]
		link := z.set(name, dns.TypeNSEC)
		if link == nil {
			flaws = append(flaws, Flaw{FlawChain, name, z.types(name)[0], name.Bare() + " has no NSEC record"})
			continue
		}
		next, ok := zone.ReadName(link.Data[0])
		if !ok || len(link.Data) > 1 {
			flaws = append(flaws, verifyFlaw(FlawChain, link, "is not one well-formed record"))
			continue
		}
		if next != want {
			flaws = append(flaws, verifyFlaw(FlawChain, link, fmt.Sprintf("points at %s, and the next name is %s", next.Bare(), want.Bare())))
		}
		flaws = checkTypes(flaws, link, name, link.Data[0][len(next):], append(z.types(name), dns.TypeRRSIG, dns.TypeNSEC))
	}
	return flaws
}

// verifyLink is one record of an NSEC3 chain.
type verifyLink struct {
	set        *zone.RRset
	hash, next []byte
	bitmaps    []byte
	optOut     bool
	matched    bool
}

// nsec3Links gives, in order, the records that share the parameters of an NSEC3PARAM.
func (z *verifyZone) nsec3Links(parameters []byte, sets []*zone.RRset) (links []verifyLink, flaws []Flaw) {
	for _, set := range sets {
		for _, rdata := range set.Data {
			if !zone.WellFormed(dns.TypeNSEC3, rdata) || rdata[0] != parameters[0] || !bytes.HasPrefix(rdata[2:], parameters[2:]) {
				continue // another chain's
			}
			hash, err := verifyHashText.DecodeString(strings.ToUpper(set.Name.Label()))
			rest := rdata[len(parameters):]
			if err != nil || len(hash) != sha1.Size || rest[0] != sha1.Size || set.Name.Parent() != z.origin {
				flaws = append(flaws, verifyFlaw(FlawChain, set, "is not a SHA-1 hash just below the apex"))
				continue
			}
			links = append(links, verifyLink{set: set, hash: hash, next: rest[1 : 1+sha1.Size], bitmaps: rest[1+sha1.Size:], optOut: rdata[1]&1 != 0})
		}
	}
	slices.SortFunc(links, func(a, b verifyLink) int { return bytes.Compare(a.hash, b.hash) })
	return links, flaws
}

// nsec3Names gives each name of the zone, empty non-terminals included, and
// whether opt-out may not skip it (RFC 5155 §7.1).
func (z *verifyZone) nsec3Names() map[zone.Name]bool {
	required := make(map[zone.Name]bool, len(z.names)/2)
	for name := range z.names {
		if len(z.types(name)) == 0 {
			continue
		}
		secure := !z.delegated(name) || z.set(name, dns.TypeDS) != nil
		for ; name != z.origin; name = name.Parent() {
			required[name] = required[name] || secure
		}
	}
	required[z.origin] = true
	return required
}

func verifyHash(name zone.Name, iterations uint16, salt []byte) []byte {
	sum := sha1.Sum(append([]byte(name), salt...))
	for range iterations {
		sum = sha1.Sum(append(sum[:], salt...))
	}
	return sum[:]
}

func (z *verifyZone) checkNSEC3(set *zone.RRset, parameters []byte, sets []*zone.RRset) []Flaw {
	if !zone.WellFormed(dns.TypeNSEC3PARAM, parameters) || parameters[0] != dns.SHA1 || parameters[1] != 0 {
		return []Flaw{verifyFlaw(FlawChain, set, "does not have hash algorithm 1 and flags 0, so servers ignore it")}
	}
	iterations, salt := binary.BigEndian.Uint16(parameters[2:]), parameters[5:]
	links, flaws := z.nsec3Links(parameters, sets)
	if len(links) == 0 {
		return append(flaws, verifyFlaw(FlawChain, set, "has a salt and iterations that no NSEC3 record has"))
	}
	for i, link := range links {
		if want := links[(i+1)%len(links)].hash; !bytes.Equal(link.next, want) {
			flaws = append(flaws, verifyFlaw(FlawChain, link.set, fmt.Sprintf("points at %s, and the next hash is %s", verifyHashText.EncodeToString(link.next), verifyHashText.EncodeToString(want))))
		}
	}
	if iterations > checkedIterations {
		return append(flaws, verifyFlaw(FlawUnverifiable, set, fmt.Sprintf("has more than %d iterations, so its hashes were not checked", checkedIterations)))
	}
	find := func(name zone.Name) (int, bool) {
		return slices.BinarySearchFunc(links, verifyHash(name, iterations, salt), func(link verifyLink, hash []byte) int { return bytes.Compare(link.hash, hash) })
	}
	for name, required := range z.nsec3Names() {
		at, found := find(name)
		if found {
			links[at].matched = true
			flaws = z.checkNSEC3Types(flaws, &links[at], name)
			continue
		}
		// Opt-out is judged at the next closer name: the highest one that has no record.
		for above := name.Parent(); !required && above != z.origin; above = above.Parent() {
			higher, found := find(above)
			if found {
				break
			}
			at = higher
		}
		if required || !links[(at+len(links)-1)%len(links)].optOut {
			flaws = append(flaws, Flaw{FlawChain, name, 0, name.Bare() + " has no NSEC3 record"})
		}
	}
	for _, link := range links {
		if !link.matched {
			flaws = append(flaws, verifyFlaw(FlawChain, link.set, "is the hash of no name in the zone"))
		}
	}
	return flaws
}

func (z *verifyZone) checkNSEC3Types(flaws []Flaw, link *verifyLink, name zone.Name) []Flaw {
	types := z.types(name)
	if len(types) > 0 && (!z.delegated(name) || slices.Contains(types, dns.TypeDS)) {
		types = append(types, dns.TypeRRSIG)
	}
	// While both chains stand, signers differ on whether one shows the other.
	if z.set(name, dns.TypeNSEC) != nil && bytes.Equal(link.bitmaps, zone.PackTypes(append(types, dns.TypeRRSIG, dns.TypeNSEC))) {
		return flaws
	}
	return checkTypes(flaws, link.set, name, link.bitmaps, types)
}
