package saip

import (
	"fmt"
	"math"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"golang.org/x/time/rate"

	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/internal/check"
	"github.com/keyzone/keyzone/records"
)

// Violation is a breach of an agent's letter of intent (SAIP §10.6.3).
type Violation struct {
	// Type is scope-exceeded, exclusion-breach, rate-exceeded, ua-mismatch, aloi-expired or aloi-hash-mismatch.
	Type      string `json:"type"`
	Declared  string `json:"declared"`
	Attempted string `json:"attempted"`
	// Penalty is warning, throttle, downgrade, block or report. The last blocks too, and asks that a registry be told.
	Penalty string `json:"penalty"`
}

// String gives the value of a SAIP-Violation header.
func (v Violation) String() string {
	return fmt.Sprintf("%s; declared=%s; attempted=%s; penalty=%s", v.Type, check.Quote(v.Declared), check.Quote(v.Attempted), v.Penalty)
}

// The scores at which the sanctions of SAIP §10.6.4 begin.
const (
	throttleScore  = 2
	downgradeScore = 4
	blockScore     = 6
	reportScore    = 11
)

func penalty(score int) string {
	switch {
	case score >= reportScore:
		return "report"
	case score >= blockScore:
		return "block"
	case score >= downgradeScore:
		return "downgrade"
	case score >= throttleScore:
		return "throttle"
	}
	return "warning"
}

// checkALOIHash fails the request and adds nothing to the score, since a cache that lags a new letter causes a mismatch too.
func (c *verification) checkALOIHash() bool {
	declared := records.ALOIHash(c.record.text)
	if declared != c.header.aloiHash {
		c.verdict.Violations = []Violation{{"aloi-hash-mismatch", declared, c.header.aloiHash, "block"}}
		return c.Fail("aloi", ALOIMismatch, proof.CauseRecordMismatch, "the request is not signed under the letter of intent that DNS holds")
	}
	return true
}

// breaches gives the violations that one request shows by itself.
func breaches(letter records.ALOI, r Request, now time.Time) (found []Violation) {
	if !letter.Expires.IsZero() && now.After(letter.Expires) {
		found = append(found, Violation{Type: "aloi-expired", Declared: check.Unix(letter.Expires), Attempted: check.Unix(now)})
	}
	if r.Helo != "" {
		return found
	}
	sent, _, _ := strings.Cut(r.Target, "?")
	readings := readingsOf(sent)
	if letter.Scope != "" && slices.ContainsFunc(readings, func(p string) bool { return !matchesAny(letter.Scope, p) }) {
		found = append(found, Violation{Type: "scope-exceeded", Declared: letter.Scope, Attempted: sent})
	}
	if slices.ContainsFunc(readings, func(p string) bool { return matchesAny(letter.Exclude, p) }) {
		found = append(found, Violation{Type: "exclusion-breach", Declared: letter.Exclude, Attempted: sent})
	}
	if letter.UserAgent != "" && letter.UserAgent != r.UserAgent {
		found = append(found, Violation{Type: "ua-mismatch", Declared: letter.UserAgent, Attempted: r.UserAgent})
	}
	return found
}

// readingsOf gives the paths that a server may take a path for: decoded, and with its dots resolved too.
func readingsOf(sent string) []string {
	decoded := unescape(sent)
	cleaned := path.Clean(decoded)
	if strings.HasSuffix(decoded, "/") && cleaned != "/" {
		cleaned += "/"
	}
	return []string{decoded, cleaned}
}

func unescape(text string) string {
	if decoded, err := url.PathUnescape(text); err == nil {
		return decoded
	}
	return text
}

func matchesAny(patterns, path string) bool {
	return slices.ContainsFunc(strings.Split(patterns, ","), func(pattern string) bool {
		pattern = unescape(strings.TrimSpace(pattern))
		return pattern != "" && matches(pattern, path)
	})
}

// matches lets * stand for any text, slashes too. A pattern without one covers its path and all below it.
func matches(pattern, path string) bool {
	parts := strings.Split(pattern, "*")
	if len(parts) == 1 {
		return path == pattern || strings.HasPrefix(path, strings.TrimSuffix(pattern, "/")+"/")
	}
	rest, ok := strings.CutPrefix(path, parts[0])
	for i := 1; ok && i < len(parts)-1; i++ {
		_, rest, ok = strings.Cut(rest, parts[i])
	}
	return ok && strings.HasSuffix(rest, parts[len(parts)-1])
}

var rateUnits = map[string]float64{
	"s": 1, "sec": 1, "second": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400,
}

// declaredLimiter lets an agent spend one unit's requests at once. It is nil for no rate, or an unknown unit.
func declaredLimiter(declared string) *rate.Limiter {
	number, unit, _ := strings.Cut(declared, "/")
	count, err := strconv.ParseFloat(number, 64)
	if err != nil || rateUnits[unit] == 0 {
		return nil
	}
	return rate.NewLimiter(rate.Limit(count/rateUnits[unit]), burst(count))
}

func burst(count float64) int { return int(math.Ceil(min(count, math.MaxInt32))) }

// ledger holds conduct by the record's name, which an agent cannot change as it can its id.
type ledger struct {
	mu     sync.Mutex
	agents *simplelru.LRU[string, *conduct]
}

type conduct struct {
	halves     int // the score, in halves of a point
	offences   []offence
	cleanSince time.Time
	declared   string
	pace       *rate.Limiter // the declared rate
	sanction   *rate.Limiter // the rate of a throttled agent
}

func newLedger() (*ledger, error) {
	const agentsRemembered = 100_000
	agents, err := simplelru.NewLRU[string, *conduct](agentsRemembered, nil)
	return &ledger{agents: agents}, err
}

// enter books a request. It counts one point, however many terms it breaks.
func (l *ledger) enter(name string, letter records.ALOI, r Request, confessed *confession, now time.Time) (found []Violation, score int, throttled bool) {
	const day = 24 * time.Hour
	if letter.Intent != "" {
		found = breaches(letter, r, now)
	}

	l.mu.Lock()
	defer l.mu.Unlock()
	agent, ok := l.agents.Get(name)
	if !ok && letter.Intent == "" {
		return nil, 0, false
	} else if !ok {
		agent = &conduct{cleanSince: now, sanction: rate.NewLimiter(1, 1)}
		l.agents.Add(name, agent)
	}
	if agent.declared != letter.Rate {
		agent.declared, agent.pace = letter.Rate, declaredLimiter(letter.Rate)
	}
	if agent.pace != nil && !agent.pace.AllowN(now, 1) {
		found = append(found, Violation{Type: "rate-exceeded", Declared: letter.Rate, Attempted: "over " + letter.Rate})
	}
	if days := now.Sub(agent.cleanSince) / day; days > 0 {
		agent.halves, agent.cleanSince = max(agent.halves-2*int(days), 0), agent.cleanSince.Add(days*day)
	}
	if len(found) > 0 {
		o := offence{at: now}
		for _, violation := range found {
			o.types = append(o.types, violation.Type)
		}
		agent.book(2, o, now)
	}
	if confessed != nil {
		agent.confess(*confessed, now)
	}
	score = agent.halves / 2
	for i := range found {
		found[i].Penalty = penalty(score)
	}
	return found, score, score >= throttleScore && !agent.sanction.AllowN(now, 1)
}
