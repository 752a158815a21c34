package observe

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// expectation is a pending RRset, what it should hold, and what the servers showed.
type expectation struct {
	store.Pending
	want zone.RRset
	// declaredCut is true if the name belongs to a declared child zone, which has its own account of it.
	// elsewhere is true if no server is asked for it here, since the answer may be the child's.
	declaredCut, elsewhere bool
	// serial is the zone's, with the change in it.
	serial uint32
	// stored is what the state itself answers, where no server runs, and storedErr the referral.
	stored    query.Answer
	storedErr error

	// shown is true if every server shows the RRset as it should be. gone is true if none shows what is withdrawn.
	shown, gone bool
	ttl         uint32
	signedUntil time.Time
	// staleUntil is when the signature expires that a server showed on a withdrawn record.
	staleUntil time.Time
	// strangers holds, by server, the values that keyzone did not publish.
	strangers map[string][]zone.Record
	// leads holds where else the name's servers send a verifier.
	leads []lead
}

// revokes reports whether the RRset is one at which a verifier may have found a revoked key.
func (e *expectation) revokes() bool {
	return e.Urgent && (e.Type == dns.TypeTXT || e.Type == dns.TypeCNAME)
}

// miss notes that a server could not be seen without what is withdrawn.
func (e *expectation) miss() { e.shown, e.gone = false, false }

// judge notes one server's answer, and gives the reason if it falls short. Values that keyzone
// did not publish may stand beside its own. Of a foreign server, only the absence of the old is asked.
func (e *expectation) judge(server string, foreign bool, answer query.Answer, err error) (reason string) {
	if _, delegated := errors.AsType[*query.Delegated](err); delegated {
		if len(e.want.Data) == 0 || e.Identity == "" || e.Urgent {
			return "" // nothing is served from below a cut, and glue shows only in referrals
		}
		e.shown = false
		return err.Error()
	}
	if err != nil {
		e.miss()
		return err.Error()
	}
	served := answer.Set
	e.noteStrangers(server, served)
	switch {
	case answer.Apex && !e.Sent.IsZero():
		return "" // a server that also holds the child never shows the delegation, so the provider's word must do
	case slices.ContainsFunc(e.Withdrawn, func(rdata []byte) bool { return providers.Holds(e.Type, served.Data, rdata) }):
		e.staleUntil = times.Later(e.staleUntil, answer.SignedUntil)
		e.miss()
		return "it still serves the old record at " + e.Name.Bare()
	case foreign:
		return ""
	case slices.ContainsFunc(e.want.Data, func(rdata []byte) bool {
		return !providers.Holds(e.Type, served.Data, rdata) && !e.yields(server, rdata)
	}):
		if e.shown = false; e.Type == dns.TypeCNAME && !e.Sent.IsZero() {
			return "it does not yet serve the record at " + e.Name.Bare() + " as a CNAME, and never will if the provider flattens the zone's CNAMEs"
		}
		return "it does not yet serve the record at " + e.Name.Bare()
	case len(e.want.Data) > 0 && served.TTL > e.TTL && e.Type != dns.TypeNS:
		e.shown = false
		return fmt.Sprintf("it still serves %s with a TTL of %d", e.Name.Bare(), served.TTL)
	}
	e.ttl, e.signedUntil = max(e.ttl, served.TTL), times.Later(e.signedUntil, answer.SignedUntil)
	return ""
}

func (e *expectation) noteStrangers(server string, served zone.RRset) {
	for _, record := range served.Records() {
		if record.Type == dns.TypeTXT && !providers.Holds(e.Type, slices.Concat(e.want.Data, e.Withdrawn), record.Data) {
			if e.strangers == nil {
				e.strangers = map[string][]zone.Record{}
			}
			e.strangers[server] = append(e.strangers[server], record)
		}
	}
}

// yields reports whether a wanted value is a marker, which is not written beside someone else's key.
func (e *expectation) yields(server string, rdata []byte) bool {
	return keyrecord.IsMarker(zone.Record{Name: e.Name, Type: e.Type, Data: rdata}) && slices.ContainsFunc(e.strangers[server], keyrecord.IsLive)
}

// exposes reports whether any of the records gives a verifier what was revoked.
func (e *expectation) exposes(ch *change.Change, found []zone.Record) (bool, error) {
	revoked, err := keyrecord.RevokedAmong(ch.Tx, found)
	if err != nil || !e.Urgent {
		return slices.ContainsFunc(found, revoked.Has), err
	}
	// An identity with no key is revoked as its record, or as the name that it sends verifiers to.
	var target zone.Name
	if e.Identity != "" {
		id, err := ch.Identity(e.Identity)
		if err != nil {
			return false, err
		}
		if id != nil && id.Revocation != nil {
			target = id.Target()
		}
	}
	return slices.ContainsFunc(found, func(record zone.Record) bool {
		return revoked.Has(record) || target != "" && keyrecord.Target(record) == target ||
			record.Type == e.Type && providers.Holds(e.Type, e.Withdrawn, record.Data) && !keyrecord.IsMarker(record)
	}), nil
}

// expectations gives the next batch of a zone's pending RRsets, and its last name.
// With unserved, each revocation comes with the state's own answer.
func expectations(ch *change.Change, zoneID int64, urgent, unserved bool, after zone.Name) (batch []*expectation, last zone.Name, err error) {
	pending, last, err := ch.Tx.PendingAfter(zoneID, urgent, after, confirmBatch)
	if err != nil || len(pending) == 0 {
		return nil, "", err
	}
	z, err := ch.Zone(zoneID)
	if err != nil {
		return nil, "", err
	}
	names := make([]zone.Name, len(pending))
	for i, p := range pending {
		names[i] = p.Name
	}
	if err := z.Load(names); err != nil {
		return nil, "", err
	}
	for _, p := range pending {
		node, err := z.Node(p.Name)
		if err != nil {
			return nil, "", err
		}
		cut, err := z.DelegatesAway(p.Name)
		if err != nil {
			return nil, "", err
		}
		e := &expectation{Pending: p, want: node.Set(p.Type), declaredCut: cut, serial: z.Serial, shown: true, gone: true}
		if e.elsewhere = cut && p.Identity != "" && (!p.Urgent || z.Config.Served()); unserved && e.revokes() && !cut {
			e.stored, e.storedErr = answerFrom(z.Name(), p.Name, dns.TypeTXT, z.Node)
		}
		batch = append(batch, e)
	}
	return batch, last, nil
}
