package registry

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/zone"
)

// Summary is what receivers have reported of one domain. Most of its text is theirs, and must be shown as text.
type Summary struct {
	Domain zone.Name `json:"domain"`
	// Reports counts the UASI reports, and Results their messages.
	Reports int                `json:"reports"`
	Results uasireport.Results `json:"results"`

	Verifiers []*Verifier `json:"verifiers"`
	Failures  []*Failure  `json:"failures"`
	// Revoked lists the revoked keys that have signed something since.
	Revoked []*RevokedUse `json:"revoked_in_use"`
	Enforce Advice        `json:"enforce"`

	Violations []*Conduct `json:"violations"`
}

// Verifier is one organisation that reports.
type Verifier struct {
	Org     string             `json:"org"`
	Contact string             `json:"contact,omitempty"`
	Reports int                `json:"reports"`
	Results uasireport.Results `json:"results"`
	// Last is the end of its latest report.
	Last time.Time `json:"last"`
}

// Conduct sums one reporter's reports of one type of violation by one agent. The texts are those of the latest.
type Conduct struct {
	Record    string    `json:"record"`
	Violation string    `json:"violation"`
	Reporter  string    `json:"reporter"`
	Reports   int       `json:"reports"`
	Last      time.Time `json:"last"`
	Declared  string    `json:"declared"`
	Attempted string    `json:"attempted"`
}

// maxRows bounds each list of a summary, as strangers choose what is in it. Further rows are summed in one.
const maxRows = 2000

const others = "(others)"

// summing is a summary that is being made.
type summing struct {
	Summary
	known      keysByRecord
	verifiers  map[string]*Verifier
	keys       map[keyID]*keyUse
	violations map[[3]string]*Conduct
	// days holds those that a report covers.
	days map[int64]bool
}

// Summarise sums the reports that have come in the last while: of one domain, or with "" of all.
func Summarise(ctx context.Context, s *state.State, domain zone.Name, last time.Duration) (all []Summary, err error) {
	all = []Summary{}
	err = s.Read(ctx, func(ch *change.Change) error {
		sums, since := map[zone.Name]*summing{}, ch.Now.Add(-min(last, Kept))
		known, err := readKeys(ch.Tx)
		if err != nil {
			return err
		}
		of := func(domain zone.Name) *summing {
			if sums[domain] == nil {
				sums[domain] = &summing{Summary{Domain: domain}, known, map[string]*Verifier{}, map[keyID]*keyUse{}, map[[3]string]*Conduct{}, map[int64]bool{}}
			}
			return sums[domain]
		}
		if err := ch.Tx.EachReport(store.UASIReport, domain, since, func(domain zone.Name, data json.RawMessage) error { return of(domain).addAggregate(data) }); err != nil {
			return err
		}
		if err := ch.Tx.EachReport(store.ViolationReport, domain, since, func(domain zone.Name, data json.RawMessage) error { return of(domain).addViolation(data) }); err != nil {
			return err
		}
		for _, domain := range slices.SortedFunc(maps.Keys(sums), store.CompareNames) {
			if err := sums[domain].finish(ch); err != nil {
				return err
			}
			all = append(all, sums[domain].Summary)
		}
		return nil
	})
	return all, err
}

func (s *summing) addAggregate(data json.RawMessage) error {
	var report aggregate
	if err := json.Unmarshal(data, &report); err != nil {
		return err
	}
	if s.verifiers[report.Org] == nil && len(s.verifiers) >= maxRows {
		report.Org, report.Contact = others, ""
	}
	verifier := cmp.Or(s.verifiers[report.Org], &Verifier{Org: report.Org})
	s.verifiers[report.Org] = verifier
	s.Reports++
	if verifier.Reports++; report.Range.End.After(verifier.Last) {
		verifier.Last, verifier.Contact = report.Range.End, report.Contact
	}
	// A report that ends at midnight has not covered the day that begins then.
	for at := report.Range.Begin; len(s.days) < enoughDays && (at.Equal(report.Range.Begin) || at.Before(report.Range.End)); at = at.Add(day) {
		s.days[at.Truncate(day).Unix()] = true
	}
	for _, l := range report.Lines {
		s.Results.Add(l.Results)
		verifier.Results.Add(l.Results)
		s.useOf(l.signer).add(l, report)
	}
	return nil
}

func (s *summing) addViolation(data json.RawMessage) error {
	var report revlog.Violation
	if err := json.Unmarshal(data, &report); err != nil {
		return err
	}
	key := [3]string{report.Record, report.Type, report.Reporter}
	if s.violations[key] == nil && len(s.violations) >= maxRows {
		key = [3]string{others, others, others}
	}
	conduct := cmp.Or(s.violations[key], &Conduct{Record: key[0], Violation: key[1], Reporter: key[2]})
	s.violations[key] = conduct
	if conduct.Reports++; report.Time > conduct.Last.Unix() {
		conduct.Last, conduct.Declared, conduct.Attempted = time.Unix(report.Time, 0).UTC(), short(report.Declared), short(report.Attempted)
	}
	return nil
}

func (s *summing) finish(ch *change.Change) error {
	policies, err := policiesOf(ch, s.Domain)
	if err != nil {
		return err
	}
	s.Verifiers, s.Violations = slices.AppendSeq([]*Verifier{}, maps.Values(s.verifiers)), slices.AppendSeq([]*Conduct{}, maps.Values(s.violations))
	s.Failures, s.Revoked = []*Failure{}, []*RevokedUse{}
	for _, use := range s.keys {
		if s.Failures = append(s.Failures, use.failures()...); use.revoked.Refused+use.revoked.Accepted+use.revoked.Unclear > 0 {
			use.revoked.Verifiers, use.revoked.Sources = use.revokedAt.top(maxSources), use.revokedFrom.top(maxSources)
			s.Revoked = append(s.Revoked, &use.revoked)
		}
	}
	slices.SortFunc(s.Verifiers, func(a, b *Verifier) int {
		return cmp.Or(cmp.Compare(b.Results.Total(), a.Results.Total()), cmp.Compare(a.Org, b.Org))
	})
	slices.SortFunc(s.Failures, func(a, b *Failure) int {
		return cmp.Or(cmp.Compare(b.Messages, a.Messages), cmp.Compare(a.Selector, b.Selector), cmp.Compare(a.Binding, b.Binding), cmp.Compare(a.Cause, b.Cause))
	})
	slices.SortFunc(s.Revoked, func(a, b *RevokedUse) int {
		return cmp.Or(cmp.Compare(b.Accepted, a.Accepted), cmp.Compare(a.Record, b.Record), cmp.Compare(a.Binding, b.Binding))
	})
	slices.SortFunc(s.Violations, func(a, b *Conduct) int {
		return cmp.Or(b.Last.Compare(a.Last), cmp.Compare(a.Record, b.Record), cmp.Compare(a.Violation, b.Violation), cmp.Compare(a.Reporter, b.Reporter))
	})
	s.Enforce = s.advise(policies)
	return nil
}
