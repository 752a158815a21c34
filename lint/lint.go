// Package lint finds faults in DNS zones: in their structure, their DNSSEC
// signatures, and their SAIP, UASI, ApertoID, DKIM and MCP records. It also
// checks Web Bot Auth directories.
//
// [Check] works on records alone and touches no file or network. [Live] asks a
// domain's nameservers what they really serve. Both give every finding, each
// under one of the stable names in [Rules], and [Write] formats them.
package lint

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/keyzone/keyzone/zone"
)

// Severity says how much a finding matters.
type Severity string

// The severities.
const (
	Error   Severity = "error"   // breaks a MUST, or servers refuse it
	Warning Severity = "warning" // breaks a SHOULD, or is likely a mistake
	Note    Severity = "note"    // worth knowing; never fails a run
)

// Finding is one fault at one place.
type Finding struct {
	Rule     string    `json:"rule"`
	Severity Severity  `json:"severity"`
	File     string    `json:"file"`
	Line     int       `json:"line"`           // 0 when no line is at fault
	Name     zone.Name `json:"name,omitempty"` // the owner of the record
	Message  string    `json:"message"`        // what is wrong, and how to fix it
	// Unservable is set when no server can answer from the zone. Any other
	// finding leaves it merely untidy.
	Unservable bool `json:"-"`
}

// Zone is one zone to check.
type Zone struct {
	Origin zone.Name
	// File is where findings go that belong to no record, or to one with no file of its own.
	File     string
	Records  []zone.Record
	Problems []zone.Problem
	Comments []zone.Comment
	// Partial marks some records of a zone that lives elsewhere. Nothing is then
	// concluded from what is absent, such as the SOA, addresses or signatures.
	Partial bool
	// WillBeSigned marks records on their way to a signer. Their DNSSEC is not checked.
	WillBeSigned bool
	// SignaturesLast is the least time that this signer leaves on a signature, if that is known.
	SignaturesLast time.Duration
	// NoSecondaries says that nobody may transfer the zone, which makes a note of what would harm only them.
	NoSecondaries bool
	// SoftwareSAIPKeys says that some SAIP keys are not kept in hardware, which records cannot show.
	SoftwareSAIPKeys bool

	asked map[zone.Name]bool // in a live check, the names whose TXT and CNAME records are all here
}

// FromFile gives the zone that a master file holds.
func FromFile(file *zone.File) Zone {
	return Zone{Origin: file.Origin, File: file.Path, Records: file.Records, Problems: file.Problems, Comments: file.Comments}
}

// Options are the settings of a check. The zero value is ready to use.
type Options struct {
	At      time.Time // the moment at which dates are judged; now, if zero
	Disable []string  // names of rules to silence
}

// Validate refuses a name in Disable that is no rule's.
func (o Options) Validate() error {
	for _, name := range o.Disable {
		if ruleNamed(name) == nil {
			return fmt.Errorf("no lint rule is named %q; did you mean %q?", name, nearestRule(name))
		}
	}
	return nil
}

func (o Options) now() time.Time {
	if o.At.IsZero() {
		return time.Now()
	}
	return o.At
}

// Check applies every rule to the zones, and gives the findings in order of
// file and line. Zones checked together see each other: a CNAME or include is
// followed from one to another, and a key that two of them share is found.
func Check(options Options, zones ...Zone) []Finding {
	return finish(newWorld(options.now(), zones).check(), options, zones)
}

func (w *world) check() []Finding {
	var r report
	var uses []keyUses
	for _, t := range w.trees {
		r.tree = t
		r.checkSyntax()
		if !t.readable() {
			continue
		}
		structure, targets := report{tree: t}, report{tree: t}
		var others sync.WaitGroup
		others.Go(func() {
			structure.checkStructure()
			structure.checkDNSSEC(w.now)
		})
		others.Go(func() { targets.checkTargets(w) })
		uses = append(uses, r.checkIdentities(w)...)
		others.Wait()
		r.findings = append(append(r.findings, structure.findings...), targets.findings...)
	}
	r.checkKeyReuse(uses)
	return r.findings
}

// Unservable gives only the findings that keep a zone from being served. It is
// much cheaper than Check, and nothing silences it.
func Unservable(z Zone) []Finding {
	r := report{tree: newTree(&z)}
	r.checkSyntax()
	if r.tree.readable() {
		r.checkStructure()
	}
	return sorted(slices.DeleteFunc(r.findings, func(f Finding) bool { return !f.Unservable }))
}

// Failed reports whether the findings fail a run: any error does, and under strict any warning.
func Failed(findings []Finding, strict bool) bool {
	return slices.ContainsFunc(findings, func(f Finding) bool {
		return f.Severity == Error || strict && f.Severity == Warning
	})
}

func sorted(findings []Finding) []Finding {
	slices.SortFunc(findings, func(a, b Finding) int {
		if order := cmp.Or(strings.Compare(a.File, b.File), a.Line-b.Line); order != 0 {
			return order
		}
		return cmp.Or(strings.Compare(string(a.Name), string(b.Name)), strings.Compare(a.Rule, b.Rule), strings.Compare(a.Message, b.Message))
	})
	return slices.Compact(findings)
}

// report gathers the findings of one zone after another.
type report struct {
	tree     *tree
	findings []Finding
}

func (r *report) add(rule *Rule, record *zone.Record, message string) {
	r.findings = append(r.findings, rule.finding(cmp.Or(record.File, r.tree.File), record.Line, record.Name, message))
}

// addForZone reports at the SOA, or failing that at the top of the file.
func (r *report) addForZone(rule *Rule, message string) {
	r.add(rule, r.tree.top(), message)
}

func (r *report) checkSyntax() {
	for _, problem := range r.tree.Problems {
		message := problem.Message
		if problem.Hint != "" {
			message += "; " + problem.Hint
		}
		r.findings = append(r.findings, ruleSyntax.finding(problem.File, problem.Line, "", message))
	}
}
