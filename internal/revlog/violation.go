package revlog

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"
)

// A violation report has at most MaxViolation bytes, and each of its texts MaxText.
const (
	MaxViolation = 16 << 10
	MaxText      = 1000
)

// ViolationTypes lists the ways to break a letter of intent (SAIP §10.6.3).
var ViolationTypes = []string{"scope-exceeded", "exclusion-breach", "rate-exceeded", "ua-mismatch", "aloi-expired", "aloi-hash-mismatch"}

// Violation is the report of SAIP §10.6.6, with the two names that the draft leaves open.
type Violation struct {
	ID        string `json:"instance-id"`
	Type      string `json:"violation"`
	Declared  string `json:"declared"`
	Attempted string `json:"attempted"`
	Time      int64  `json:"ts"`
	// Record is the name of the agent's record, and Reporter that of the key which signs the report.
	Record    string `json:"record"`
	Reporter  string `json:"reporter"`
	Signature []byte `json:"server-sig"`
}

// Hash is what the reporter signs. It covers the registry's name, so that one registry cannot pass a report on as another's.
func (v Violation) Hash(registry string) []byte {
	sum := sha256.New()
	for _, field := range []string{"saip violation 1", registry, v.Reporter, v.Record, v.ID, v.Type, v.Declared, v.Attempted, strconv.FormatInt(v.Time, 10)} {
		fmt.Fprintf(sum, "%d:%s,", len(field), field)
	}
	return sum.Sum(nil)
}

// ParseViolation checks a report's form, and not its signature.
func ParseViolation(body []byte) (v Violation, _ error) {
	if err := json.Unmarshal(body, &v); err != nil || !utf8.Valid(body) {
		return v, errors.New("the report is not a JSON object in UTF-8 with texts, a number in ts and base64 in server-sig")
	}
	switch {
	case v.ID == "" || v.Record == "" || v.Reporter == "" || v.Time <= 0 || len(v.Signature) == 0:
		return v, errors.New("the report needs instance-id, violation, ts, record, reporter and server-sig")
	case !slices.Contains(ViolationTypes, v.Type):
		return v, errors.New("violation is not one of " + strings.Join(ViolationTypes, ", "))
	case max(len(v.ID), len(v.Declared), len(v.Attempted), len(v.Record), len(v.Reporter)) > MaxText:
		return v, fmt.Errorf("a text in the report has over %d bytes", MaxText)
	}
	return v, nil
}
