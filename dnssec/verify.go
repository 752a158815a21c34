package dnssec

import (
	"cmp"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// FlawKind is what is wrong with a part of a signed zone.
type FlawKind string

// The kinds of flaw. All but the last two make answers bogus.
const (
	FlawNoKey        FlawKind = "no-key"       // the apex has no zone key
	FlawUnsigned     FlawKind = "unsigned"     // a set lacks a signature of some algorithm
	FlawBogus        FlawKind = "bogus"        // a signature does not verify
	FlawExpired      FlawKind = "expired"      // a signature has run out
	FlawPremature    FlawKind = "premature"    // a signature is not valid yet
	FlawChain        FlawKind = "chain"        // the NSEC or NSEC3 chain is wrong
	FlawUnused       FlawKind = "unused"       // a signature or chain that validators ignore, as during a rollover
	FlawUnverifiable FlawKind = "unverifiable" // signatures or hashes that cannot be checked here
)

// Flaw is one fault that verification found. Name and Type give the RRset at
// fault; for a missing denial record, the name that lacks it.
type Flaw struct {
	Kind    FlawKind
	Name    zone.Name
	Type    uint16
	Message string
}

func (f Flaw) Error() string { return f.Message }

// Breaks reports whether validators would refuse some answer because of the flaw.
func (f Flaw) Breaks() bool { return f.Kind != FlawUnused && f.Kind != FlawUnverifiable }

// Verify checks a whole signed zone as of the time at: every signature and its
// dates, and the denial chain that the zone answers with. The sets may come in
// any order. It shares no code with the signer, and uses every processor.
func Verify(origin zone.Name, sets []zone.RRset, at time.Time) []Flaw {
	z := verifyIndex(origin, sets)
	keys := verifyKeys(z.set(origin, dns.TypeDNSKEY))
	if len(keys) == 0 {
		return []Flaw{verifyNoKey(origin)}
	}
	flaws := checkInParallel(len(sets), func(i int, flaws []Flaw) []Flaw {
		switch set := &sets[i]; {
		case !set.Name.Within(origin):
		case set.Type == dns.TypeRRSIG:
			flaws = append(flaws, verifyFlaw(FlawUnused, set, "covers no record"))
		case z.authoritative(set):
			flaws = checkSignatures(flaws, origin, set, keys, at)
		case len(set.Sigs) > 0:
			flaws = append(flaws, verifyFlaw(FlawUnused, set, "is signed, though it belongs to a delegated zone"))
		}
		return flaws
	})
	flaws = append(flaws, z.checkDenial()...)
	slices.SortFunc(flaws, func(a, b Flaw) int {
		return cmp.Or(strings.Compare(string(a.Name), string(b.Name)), cmp.Compare(a.Type, b.Type), strings.Compare(a.Message, b.Message))
	})
	return verifyWithoutRepeats(flaws)
}

// VerifySet checks the signatures of one set against its zone's DNSKEY set.
func VerifySet(set, dnskey zone.RRset, at time.Time) []Flaw {
	keys := verifyKeys(&dnskey)
	if len(keys) == 0 {
		return []Flaw{verifyNoKey(dnskey.Name)}
	}
	return checkSignatures(nil, dnskey.Name, &set, keys, at)
}

func verifyNoKey(origin zone.Name) Flaw {
	return Flaw{FlawNoKey, origin, dns.TypeDNSKEY, origin.Bare() + " has no DNSKEY with the zone flag"}
}

func verifyFlaw(kind FlawKind, set *zone.RRset, predicate string) Flaw {
	return Flaw{kind, set.Name, set.Type, fmt.Sprintf("%s %s %s", set.Name.Bare(), dns.Type(set.Type), predicate)}
}

// verifyWithoutRepeats keeps the first of the flaws that say the same, such as
// that a key which signs every set is not published.
func verifyWithoutRepeats(flaws []Flaw) []Flaw {
	seen := map[string]bool{}
	return slices.DeleteFunc(flaws, func(f Flaw) bool {
		repeat := seen[f.Message]
		seen[f.Message] = true
		return repeat
	})
}

func checkInParallel(count int, check func(i int, flaws []Flaw) []Flaw) []Flaw {
	const batch = 64
	var next atomic.Int64
	var workers sync.WaitGroup
	found := make([][]Flaw, runtime.GOMAXPROCS(0))
	for worker := range found {
		workers.Go(func() {
			for end := int(next.Add(batch)); end-batch < count; end = int(next.Add(batch)) {
				for i := end - batch; i < min(end, count); i++ {
					found[worker] = check(i, found[worker])
				}
			}
		})
	}
	workers.Wait()
	return slices.Concat(found...)
}

// verifyZone is a zone's sets, by name.
type verifyZone struct {
	origin zone.Name
	names  map[zone.Name][]*zone.RRset
	hiding map[zone.Name]bool // delegations and DNAMEs, below which nothing is the zone's
}

func verifyIndex(origin zone.Name, sets []zone.RRset) *verifyZone {
	z := &verifyZone{origin, make(map[zone.Name][]*zone.RRset, len(sets)), map[zone.Name]bool{}}
	for i := range sets {
		set := &sets[i]
		if len(set.Data) == 0 || set.Type == dns.TypeRRSIG || !set.Name.Within(origin) {
			continue
		}
		z.names[set.Name] = append(z.names[set.Name], set)
		if set.Type == dns.TypeDNAME || set.Type == dns.TypeNS && set.Name != origin {
			z.hiding[set.Name] = true
		}
	}
	return z
}

func (z *verifyZone) set(name zone.Name, rrtype uint16) *zone.RRset {
	for _, set := range z.names[name] {
		if set.Type == rrtype {
			return set
		}
	}
	return nil
}

func (z *verifyZone) hidden(name zone.Name) bool {
	for len(z.hiding) > 0 && name != z.origin {
		if name = name.Parent(); z.hiding[name] {
			return true
		}
	}
	return false
}

func (z *verifyZone) delegated(name zone.Name) bool {
	return z.hiding[name] && name != z.origin && z.set(name, dns.TypeNS) != nil
}

// authoritative reports whether the set must be signed (RFC 4035 §2.2).
func (z *verifyZone) authoritative(set *zone.RRset) bool {
	switch {
	case len(set.Data) == 0:
		return false
	case set.Type == dns.TypeNSEC3: // hashed names stand beside the tree, so an apex DNAME does not hide them
		return true
	}
	return !z.hidden(set.Name) && (!z.delegated(set.Name) || set.Type == dns.TypeDS || set.Type == dns.TypeNSEC)
}
