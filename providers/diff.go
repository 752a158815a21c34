package providers

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

// Want is what the caller's share of one RRset should be.
type Want struct {
	Key
	TTL uint32
	// Data holds the RDATA that must be there, and Withdrawn that which must be gone.
	Data, Withdrawn [][]byte
}

// Claim is given a value that is neither wanted nor withdrawn, and reports
// whether it must go all the same. Without one, every such value stays.
type Claim func(want Want, record Record) bool

// Outcome is how one RRset differed from what was wanted.
type Outcome struct {
	Want Want
	Edit Edit
	// Missing is true if a wanted value was not there.
	Missing bool
	// Foreign holds the values of others, which stay.
	Foreign []Record
	// TTL is the longest that the RRset is served with once it has converged. It
	// is not the wanted one where the provider rounds, or others share the RRset.
	TTL uint32
	// Written is true if the edit was sent, so that it may have taken effect despite Err.
	Written bool
	Receipt string
	// Err is nil if the RRset has converged. From Diff, it says why it cannot.
	Err error

	// landed is true if the edit took effect though its reply was lost.
	landed bool
}

// Differs reports whether the RRset was not as wanted.
func (o Outcome) Differs() bool { return len(o.Edit.Add)+len(o.Edit.Remove) > 0 }

// Diff compares records, from List or Read, with what is wanted. It gives one outcome for each want.
func (e *Engine) Diff(records []Record, wants []Want, claim Claim) []Outcome {
	held := map[Key][]Record{}
	for _, record := range records {
		held[record.Key] = append(held[record.Key], record)
	}
	outcomes := make([]Outcome, len(wants))
	for i, want := range wants {
		outcomes[i] = e.diff(held[want.Key], want, claim)
	}
	for _, outcome := range outcomes {
		held[outcome.Want.Key] = slices.Concat(outcome.Edit.Kept(), outcome.Edit.Add)
	}
	for i := range outcomes {
		if outcome := &outcomes[i]; outcome.Err == nil && len(outcome.Edit.Add) > 0 {
			outcome.Err = clash(outcome.Want.Key, held)
		}
	}
	return outcomes
}

func (e *Engine) diff(old []Record, want Want, claim Claim) Outcome {
	outcome := Outcome{Want: want, Edit: Edit{Type: want.Type, Old: old}}
	edit := &outcome.Edit
	var own []Record
	var present [][]byte
	for _, record := range old {
		switch wanted := Holds(want.Type, want.Data, record.Data); {
		case record.Data == nil:
			outcome.Foreign = append(outcome.Foreign, record)
		case wanted && record.Masked == "" && !Holds(want.Type, present, record.Data):
			own, present = append(own, record), append(present, record.Data)
		case wanted || Holds(want.Type, want.Withdrawn, record.Data) || claim != nil && claim(want, record):
			edit.Remove = append(edit.Remove, record)
		default:
			outcome.Foreign = append(outcome.Foreign, record)
		}
	}
	// An RRset has one TTL (RFC 2181 §5.2), so setting ours would set that of others' values too.
	ttl := e.backend.TTL(want.TTL)
	if len(outcome.Foreign) > 0 {
		ttl = slices.MaxFunc(outcome.Foreign, func(a, b Record) int { return cmp.Compare(a.TTL, b.TTL) }).TTL
	}
	rounded, known := e.Rounding[ttl]
	if len(outcome.Foreign) == 0 && slices.ContainsFunc(own, func(r Record) bool { return r.TTL != ttl && (!known || r.TTL != rounded) }) {
		edit.Remove = append(edit.Remove, own...)
	}
	var kept [][]byte
	for _, record := range edit.Kept() {
		kept, outcome.TTL = append(kept, record.Data), max(outcome.TTL, record.TTL)
	}
	for _, rdata := range want.Data {
		if !Holds(want.Type, kept, rdata) {
			edit.Add, outcome.TTL = append(edit.Add, Record{Key: want.Key, TTL: ttl, Data: rdata}), max(outcome.TTL, ttl, rounded)
			outcome.Missing, kept = outcome.Missing || !Holds(want.Type, present, rdata), append(kept, rdata)
		}
	}
	if outcome.Differs() && slices.ContainsFunc(old, func(record Record) bool { return record.Fixed }) {
		outcome.Err = rejection{fmt.Errorf("%s has an alias, a proxy or a routing policy, which must be changed at the provider", want.Key)}
	}
	return outcome
}

// clash finds a CNAME beside other data, which some servers drop without a word (RFC 2136 §3.4.2.2).
func clash(key Key, held map[Key][]Record) error {
	aliases := len(held[Key{key.Name, dns.TypeCNAME}])
	switch {
	case key.Type != dns.TypeCNAME && aliases > 0, aliases > 1:
		return rejection{fmt.Errorf("someone else's CNAME stands at %s; remove it at the provider", key.Name.Bare())}
	case key.Type == dns.TypeCNAME && len(held[Key{key.Name, dns.TypeTXT}]) > 0:
		return rejection{fmt.Errorf("someone else's TXT record stands at %s, where a CNAME is to go; remove it at the provider", key.Name.Bare())}
	}
	return nil
}

// keysFor gives the RRsets that Diff needs to see.
func keysFor(wants []Want) []Key {
	var keys []Key
	for _, want := range wants {
		keys = append(keys, want.Key, Key{want.Name, dns.TypeCNAME})
		if want.Type == dns.TypeCNAME {
			keys = append(keys, Key{want.Name, dns.TypeTXT})
		}
	}
	slices.SortFunc(keys, compareKeys)
	return slices.Compact(keys)
}

func compareKeys(a, b Key) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Type, b.Type))
}

// String gives the name and the type.
func (k Key) String() string { return k.Name.Bare() + " " + dns.Type(k.Type).String() }

// Names gives each of the keys' names once.
func Names(keys []Key) []zone.Name {
	names := make([]zone.Name, len(keys))
	for i, key := range keys {
		names[i] = key.Name
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// CountRRsets gives how many RRsets the records make.
func CountRRsets(records []Record) int {
	sets := map[Key]bool{}
	for _, record := range records {
		sets[record.Key] = true
	}
	return len(sets)
}
