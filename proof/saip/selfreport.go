package saip

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/keyzone/keyzone/internal/eddsa"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/proof/internal/check"
)

// SelfReportHeader is the field in which an agent owns up to a violation (SAIP §10.6.5).
const SelfReportHeader = "SAIP-Self-Report"

// selfReportAge is how long after a violation the agent may report it.
const selfReportAge = 24 * time.Hour

// SelfReport gives the value of SelfReportHeader for a violation that happened at a time. It is bound
// to one request, whose SAIP header is field.
func (s Signer) SelfReport(field string, violation Violation, at time.Time) (string, error) {
	h, err := parseHeader(field)
	if err != nil {
		return "", fmt.Errorf("the request's SAIP header: %w", err)
	}
	if !slices.Contains(revlog.ViolationTypes, violation.Type) {
		return "", fmt.Errorf("%q is not a type of violation", violation.Type)
	}
	timestamp := check.Unix(at)
	signature, err := check.SignEd25519(s.Key, confessed(violation, timestamp, h.nonce))
	return fmt.Sprintf("violation=%s; declared=%+q; attempted=%+q; ts=%s; self-sig=%s",
		violation.Type, violation.Declared, violation.Attempted, timestamp, base64.StdEncoding.EncodeToString(signature)), err
}

func confessed(v Violation, timestamp, nonce string) []byte {
	return []byte(v.Type + v.Declared + v.Attempted + timestamp + nonce)
}

// confession is a self-report that has verified.
type confession struct {
	Violation
	at time.Time
}

// parseSelfReport takes each value bare, as the draft has them, or in quotes.
func parseSelfReport(field string) (check.Tags, error) {
	if err := check.Size(field); err != nil {
		return nil, err
	}
	tags := check.Tags{}
	for field = check.Trim(field); field != ""; field = check.TrimLeft(field) {
		name, rest, ok := strings.Cut(field, "=")
		if name, rest = check.Trim(name), check.TrimLeft(rest); !ok || !check.IsWord(name, "_-") {
			return nil, fmt.Errorf("%s is not name=value", check.Quote(field))
		}
		value, after, _ := strings.Cut(rest, ";")
		value = check.Trim(value)
		if quoted, err := strconv.QuotedPrefix(rest); err == nil && rest[0] == '"' {
			value, _ = strconv.Unquote(quoted)
			after = strings.TrimPrefix(strings.TrimLeft(rest[len(quoted):], check.Space), ";")
		}
		if err := tags.Add(name, value); err != nil {
			return nil, err
		}
		field = after
	}
	return tags, tags.Require("violation", "ts", "self-sig")
}

// checkSelfReport gives nil for a report that is not sound, and the request is then judged as if it had none.
func (c *verification) checkSelfReport() *confession {
	if c.request.SelfReport == "" {
		return nil
	}
	tags, err := parseSelfReport(c.request.SelfReport)
	at, timeErr := tags.Time("ts")
	violation := Violation{Type: tags["violation"], Declared: tags["declared"], Attempted: tags["attempted"]}
	signature, _ := base64.RawStdEncoding.DecodeString(strings.TrimRight(tags["self-sig"], "="))
	switch err = cmp.Or(err, timeErr); {
	case err != nil:
	case !slices.Contains(revlog.ViolationTypes, violation.Type):
		err = tags.Bad("violation", "a type of violation")
	case c.Now.Sub(at) > selfReportAge || at.Sub(c.Now) > check.Window:
		err = errors.New("its time is not within the last day")
	case c.record.Key.IsZero() || !eddsa.Verify(c.record.Key.Bytes, confessed(violation, tags["ts"], c.header.nonce), signature):
		err = errors.New("self-sig was not made with the record's key for this request")
	}
	if err != nil {
		c.Note("self-report", false, "ignored: "+err.Error())
		return nil
	}
	c.OK("self-report", "the agent reports ", violation.Type, " at ", check.Moment(at))
	c.verdict.SelfReported = &violation
	return &confession{violation, at}
}

// offence is one request that has cost its agent a point.
type offence struct {
	types    []string
	at       time.Time
	reported bool
}

// book adds to the score, which counts halves of a point.
func (agent *conduct) book(halves int, o offence, now time.Time) {
	const offencesKept = 16
	// Past the last sanction a higher score would only put recovery off for years. The odd half is what a self-report gives back.
	agent.halves, agent.cleanSince = min(agent.halves+halves, 2*reportScore+1), now
	agent.offences = append(agent.offences[max(len(agent.offences)-offencesKept+1, 0):], o)
}

// confess halves the cost of the offence that a self-report is about, once. One that the receiver has not seen costs that half too.
func (agent *conduct) confess(c confession, now time.Time) {
	again := false
	for i, o := range slices.Backward(agent.offences) {
		if !slices.Contains(o.types, c.Type) || o.at.Sub(c.at).Abs() > check.Window {
			continue
		}
		if !o.reported {
			agent.offences[i].reported, agent.halves = true, max(agent.halves-1, 0)
			return
		}
		again = true
	}
	if !again {
		agent.book(1, offence{[]string{c.Type}, c.at, true}, now)
	}
}
