package registry

import (
	"cmp"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
)

// Failure counts the messages of one selector that failed for one cause.
type Failure struct {
	Binding string `json:"binding"`
	// Selector is empty where the reports name none. That of a subdomain is followed by the subdomain.
	Selector string `json:"selector"`
	// Key is the state of the selector's key, or "unknown" if the state has none there.
	Key      string           `json:"key,omitempty"`
	Cause    string           `json:"cause"`
	Messages uasireport.Count `json:"messages"`
	Meaning  string           `json:"meaning"`
	// Sources are the busiest of the selector's failing reports, and Reason is one receiver's words.
	Sources []string `json:"sources,omitempty"`
	Reason  string   `json:"reason,omitempty"`
}

// RevokedUse counts the messages under a key's selector since it was revoked.
type RevokedUse struct {
	Record  string    `json:"record"`
	Binding string    `json:"binding"`
	Revoked time.Time `json:"revoked"`
	// Unclear counts the passes in reports that began before the revocation, and ended after it.
	Refused  uasireport.Count `json:"refused"`
	Accepted uasireport.Count `json:"accepted"`
	Unclear  uasireport.Count `json:"unclear"`
	// Last is the end of the latest report that shows it.
	Last      time.Time `json:"last"`
	Verifiers []string  `json:"verifiers"`
	Sources   []string  `json:"sources,omitempty"`
}

// Verdict says in a few words what the counts come to.
func (r *RevokedUse) Verdict() string {
	switch {
	case r.Accepted > 0:
		return fmt.Sprintf("STILL ACCEPTED: %d passed after the revocation, and %d failed", r.Accepted, r.Refused)
	case r.Refused > 0 && r.Unclear > 0:
		return fmt.Sprintf("still in use: %d failed, and %d passed in reports that began before the revocation", r.Refused, r.Unclear)
	case r.Refused > 0:
		return fmt.Sprintf("still in use: %d failed, and none passed", r.Refused)
	}
	return fmt.Sprintf("unclear: %d passed in reports that began before the revocation", r.Unclear)
}

const unknownKey = "unknown"

type keyID struct{ binding, subdomain, selector string }

// keyUse sums what is reported of one selector.
type keyUse struct {
	keyID
	state string
	// replaced is true if the selector has a new key since the revocation.
	replaced bool

	results         uasireport.Results
	causes, sources tally
	reasons         map[string]string
	// passes counts by trust tier.
	passes tally

	revoked                RevokedUse
	revokedAt, revokedFrom tally
}

// useOf looks a selector up in the state when it is first reported.
func (s *summing) useOf(from signer) *keyUse {
	id := keyID{from.Binding, from.Subdomain, from.Selector}
	if use := s.keys[id]; use != nil {
		return use
	}
	use := &keyUse{keyID: id, causes: tally{}, sources: tally{}, reasons: map[string]string{}, passes: tally{}, revokedAt: tally{}, revokedFrom: tally{}}
	s.lookUp(use)
	// However many selectors are made up, a revoked one keeps its own row.
	if len(s.keys) >= maxRows && (use.revoked.Revoked.IsZero() || len(s.keys) >= 2*maxRows) {
		use.keyID, use.state, use.revoked = keyID{binding: others}, "", RevokedUse{}
	}
	s.keys[use.keyID] = cmp.Or(s.keys[use.keyID], use)
	return s.keys[use.keyID]
}

// keysByRecord holds the keys that each UASI and DKIM record has had, the oldest first.
type keysByRecord map[string][]selectors.Key

func readKeys(tx *store.Tx) (keysByRecord, error) {
	ids, err := tx.DeclaredIdentities()
	keys := keysByRecord{}
	for _, id := range ids {
		for _, key := range id.Keys {
			if name, err := id.Spec.Owner(key.Label); err == nil && (id.Spec.Protocol == records.ProtocolUASI || id.Spec.Protocol == records.ProtocolDKIM) {
				keys[name.Bare()] = append(keys[name.Bare()], key)
			}
		}
	}
	return keys, err
}

func (s *summing) lookUp(use *keyUse) {
	if use.selector == "" {
		return
	}
	domain := cmp.Or(use.subdomain, s.Domain.Bare())
	record := use.selector + "._uasi." + domain
	if dkim := use.selector + "._domainkey." + domain; use.binding == "smtp" && s.known[dkim] != nil { // mail is signed with DKIM (UASI -01 §9.2)
		record = dkim
	}
	use.state = unknownKey
	for _, key := range s.known[record] {
		if use.state, use.replaced = string(key.State), key.State != selectors.Revoked; !use.replaced {
			use.revoked = RevokedUse{Record: record, Binding: use.binding, Revoked: key.Ended}
		}
	}
}

func (u *keyUse) add(l *line, report aggregate) {
	const mostWords = 100
	addAll := func(to, more tally) {
		for word, n := range more {
			if len(to) < mostWords || to[word] > 0 {
				to.add(word, n)
			}
		}
	}
	u.results.Add(l.Results)
	addAll(u.passes, tally{l.Trust: l.Results.Pass})
	addAll(u.causes, l.Causes)
	for cause, reason := range l.Reasons {
		if u.causes[cause] > 0 {
			u.reasons[cause] = reason
		}
	}
	if l.Results.Refusable() > 0 {
		addAll(u.sources, l.Sources)
	}
	r := &u.revoked
	if r.Revoked.IsZero() || report.Range.End.Before(r.Revoked.Truncate(time.Second)) {
		return
	}
	var refused, accepted, unclear uasireport.Count
	switch told := l.Causes[string(proof.CauseKeyRevoked)]; {
	case u.replaced: // only a receiver that follows the log can tell the two keys apart
		refused = told
	case report.Range.Begin.Before(r.Revoked):
		refused, unclear = min(max(told.Plus(l.Causes[string(proof.CauseNoKey)]), l.Results.None), l.Results.Refusable()), l.Results.Pass
	default:
		refused, accepted = l.Results.Refusable(), l.Results.Pass
	}
	if all := refused + accepted + unclear; all > 0 {
		r.Refused, r.Accepted, r.Unclear = r.Refused.Plus(refused), r.Accepted.Plus(accepted), r.Unclear.Plus(unclear)
		addAll(u.revokedAt, tally{report.Org: all})
		if addAll(u.revokedFrom, l.Sources); report.Range.End.After(r.Last) {
			r.Last = report.Range.End
		}
	}
}

// failures also gives those that the reports name no cause for, by their result.
func (u *keyUse) failures() (all []*Failure) {
	add := func(cause string, messages uasireport.Count) {
		failure := &Failure{u.binding, u.selector, u.state, cause, messages, cmp.Or(meanings[cause], "the receiver's own word"), u.sources.top(maxSources), u.reasons[cause]}
		if u.subdomain != "" {
			failure.Selector += " at " + u.subdomain
		}
		if messages > 0 {
			all = append(all, failure)
		}
	}
	var explained uasireport.Count
	for cause, n := range u.causes {
		// A pass at too low a tier has a cause too.
		if add(cause, n); cause != string(proof.CauseTrustTooLow) {
			explained = explained.Plus(n)
		}
	}
	for _, result := range []struct {
		name  string
		count uasireport.Count
	}{{"fail", u.results.Fail}, {"permerror", u.results.PermError}, {"none", u.results.None}, {"temperror", u.results.TempError}} {
		add(result.name, result.count-explained)
		explained = max(explained-result.count, 0)
	}
	return all
}

var meanings = map[string]string{
	"fail": "the signature failed, and no cause is given", "permerror": "a record or the signature is malformed",
	"none": "the message was unsigned, or its key was not found", "temperror": "the receiver's look-up failed",

	string(proof.CauseSignatureInvalid): "another key signed it, or a signed field changed on the way",
	string(proof.CauseBodyHashMismatch): "something on the way changed the body",
	string(proof.CauseExpired):          "it came late, or a clock is wrong",
	string(proof.CauseNotYetValid):      "the signer's clock is ahead",
	string(proof.CauseContextMismatch):  "it was signed for another protocol",
	string(proof.CauseReplayDetected):   "it came twice; sign each retry anew",
	string(proof.CauseUnsigned):         "the message was not signed",
	string(proof.CauseMalformed):        "the signature does not parse",
	string(proof.CauseNoKey):            "DNS has no key at the selector",
	string(proof.CauseKeyRevoked):       "the key is revoked",
	string(proof.CauseKeyExpired):       "the key's record has expired",
	string(proof.CauseRecordInvalid):    "the key's record is malformed",
	string(proof.CauseRecordMismatch):   "the signature does not fit the key's record",
	string(proof.CauseNotAligned):       "the DKIM selector is no UASI selector, and the policy is strict",
	string(proof.CauseTrustTooLow):      "the key did not come with the trust that min_trust demands",
	string(proof.CauseDNSFailure):       "the receiver could not reach the nameservers",
	string(proof.CauseDNSSECBogus):      "the zone did not validate",
	string(proof.CauseReceiverFailure):  "a fault at the receiver",
}
