// Package uasireport reads and writes UASI's aggregate reports (draft-uasi-report-format-00), as
// JSON and in mail. Nothing authenticates a report, so all that it reads is bounded.
package uasireport

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/keyzone/keyzone/internal/lazy"
)

// Version is the only one there is.
const Version = "uasi-report-1"

// A report has at most MaxPacked bytes as it is sent, MaxSize once it is unpacked, and maxRecords records.
const (
	MaxPacked  = 1 << 20
	MaxSize    = 4 << 20
	maxRecords = 20_000
)

// ErrTooLarge is wrapped in the error for a report past those limits.
var ErrTooLarge = errors.New("the report is too large")

// Report is what one receiver has seen of one domain.
type Report struct {
	Version  string   `json:"version"`
	Metadata Metadata `json:"report_metadata"`
	Policy   Policy   `json:"policy_published"`
	Records  Records  `json:"records"`
}

// Metadata says who reports, and on what time.
type Metadata struct {
	Org       string    `json:"org_name"`
	Contact   string    `json:"org_contact,omitempty"`
	ID        string    `json:"report_id"`
	Range     Range     `json:"date_range"`
	Generated time.Time `json:"generated_at"`
}

// Range includes both its ends.
type Range struct {
	Begin time.Time `json:"begin"`
	End   time.Time `json:"end"`
}

// Policy is the domain's, as the receiver saw it.
type Policy struct {
	Domain   string   `json:"domain"`
	Mode     string   `json:"policy"`
	Percent  *Count   `json:"percentage"`
	Bindings []string `json:"bindings,omitempty"`
	Level    string   `json:"report_level"`
}

// Record counts like messages. At the level f it may stand for one.
type Record struct {
	Binding  string `json:"binding"`
	Selector string `json:"selector,omitempty"`
	// Subdomain is keyzone's addition: the signer's domain, where that is below the policy's.
	Subdomain string `json:"signing_domain,omitempty"`
	// Trust is the addition of UASI -01 §11.2. It is empty where no key was looked up.
	Trust   string           `json:"trust_tier,omitempty"`
	Count   *Count           `json:"count"`
	Results *Results         `json:"results"`
	Causes  map[string]Count `json:"failure_details,omitempty"`
	Sources []Source         `json:"source_ip_ranges,omitempty"`

	Address            string    `json:"source_ip,omitempty"`
	Time               time.Time `json:"timestamp,omitzero"`
	SignatureTimestamp Count     `json:"signature_timestamp,omitempty"`
	Nonce              string    `json:"nonce,omitempty"`
	SignedFields       []string  `json:"signed_fields,omitempty"`
	Reason             string    `json:"failure_reason,omitempty"`
}

// Source counts the messages from one network.
type Source struct {
	Range string `json:"range"`
	Count Count  `json:"count"`
}

// Results counts messages by their result.
type Results struct {
	Pass      Count `json:"pass"`
	Fail      Count `json:"fail"`
	None      Count `json:"none"`
	PermError Count `json:"permerror"`
	TempError Count `json:"temperror"`
}

// Add counts more messages.
func (r *Results) Add(more Results) {
	*r = Results{r.Pass.Plus(more.Pass), r.Fail.Plus(more.Fail), r.None.Plus(more.None), r.PermError.Plus(more.PermError), r.TempError.Plus(more.TempError)}
}

// Refusable counts those that an enforcing policy rejects.
func (r Results) Refusable() Count { return r.Fail.Plus(r.None).Plus(r.PermError) }

// Total counts them all.
func (r Results) Total() Count { return r.Refusable().Plus(r.Pass).Plus(r.TempError) }

// Count is a whole number from 0 to maxCount.
type Count int64

const maxCount = 1 << 53

// Plus stops at the largest count, so that no stranger's sum turns negative.
func (c Count) Plus(more Count) Count { return min(c+more, maxCount) }

// UnmarshalJSON takes 12.0 and 1e3 too, as JSON Schema's integer does.
func (c *Count) UnmarshalJSON(text []byte) error {
	number, err := strconv.ParseFloat(string(text), 64)
	if err != nil || number < 0 || number > maxCount || number != math.Trunc(number) {
		return fmt.Errorf("%.40q is not a count", text)
	}
	*c = Count(number)
	return nil
}

// Records is read one at a time, since three bytes of JSON would otherwise cost hundreds in memory.
type Records []Record

// UnmarshalJSON implements json.Unmarshaler.
func (all *Records) UnmarshalJSON(text []byte) error {
	decoder := json.NewDecoder(bytes.NewReader(text))
	if opening, _ := decoder.Token(); opening != json.Delim('[') {
		return errors.New("records is not a list")
	}
	for *all = (Records{}); decoder.More(); {
		var record Record
		switch err := decoder.Decode(&record); {
		case len(*all) == maxRecords:
			return fmt.Errorf("%w: it has over %d records", ErrTooLarge, maxRecords)
		case err != nil:
			return fmt.Errorf("record %d: %w", len(*all)+1, plainly(err))
		case record.Binding == "" || record.Count == nil || record.Results == nil:
			return fmt.Errorf("record %d lacks binding, count or results", len(*all)+1)
		}
		*all = append(*all, record)
	}
	return nil
}

// plainly leaves Go's types out of an error, and cuts a stranger's text short.
func plainly(err error) error {
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && wrong.Field == "" {
		return fmt.Errorf("it is a JSON %.20s, and must be an object", wrong.Value)
	} else if ok {
		return fmt.Errorf("%.80s must not be a JSON %.20s", wrong.Field, wrong.Value)
	}
	if wrong, ok := errors.AsType[*time.ParseError](err); ok {
		return fmt.Errorf("%.40q is not a time such as 2027-01-31T00:00:00Z", wrong.Value)
	}
	if wrong, ok := errors.AsType[*json.SyntaxError](err); ok {
		return fmt.Errorf("it is not JSON: %w, at byte %d", err, wrong.Offset)
	}
	return err
}

// Parse refuses what the draft's schema does. It also refuses a count below 0, and an empty name.
func Parse(text []byte) (*Report, error) {
	var r Report
	err := plainly(json.Unmarshal(text, &r))
	if err == nil && !utf8.Valid(text) {
		err = errors.New("it is not in UTF-8")
	} else if err == nil {
		err = r.check()
	}
	if errors.Is(err, ErrTooLarge) {
		return nil, err
	} else if err != nil {
		return nil, fmt.Errorf("not a UASI report: %w", err)
	}
	return &r, nil
}

func (r *Report) check() error {
	switch about, policy := r.Metadata, r.Policy; {
	case r.Version != Version:
		return fmt.Errorf("version is %.40q, and must be %q", r.Version, Version)
	case about.Org == "" || about.ID == "" || about.Generated.IsZero():
		return errors.New("report_metadata lacks org_name, report_id or generated_at")
	case about.Range.Begin.IsZero() || about.Range.End.Before(about.Range.Begin):
		return errors.New("date_range needs a begin, and an end that is not before it")
	case policy.Domain == "":
		return errors.New("policy_published lacks domain")
	case !slices.Contains([]string{"none", "report", "enforce"}, policy.Mode):
		return fmt.Errorf("policy is %.40q, and must be none, report or enforce", policy.Mode)
	case policy.Percent == nil || *policy.Percent > 100:
		return errors.New("percentage must be from 0 to 100")
	case !slices.Contains([]string{"d", "s", "f"}, policy.Level):
		return fmt.Errorf("report_level is %.40q, and must be d, s or f", policy.Level)
	case r.Records == nil:
		return errors.New("records is missing")
	}
	return nil
}

// nextAddress is the comma before a URI. One elsewhere belongs to the URI that it is in.
var nextAddress = lazy.Regexp(`(?i)\s*,\s*(https:|mailto:)`)

// Addresses gives the URIs in a policy's rua.
func Addresses(rua string) []string {
	return strings.FieldsFunc(nextAddress().ReplaceAllString(rua, "\n$1"), func(r rune) bool { return r == '\n' })
}
