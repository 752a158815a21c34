// Package reporter is how a gateway tells senders what it has seen: UASI's aggregate reports, and
// SAIP's reports of violations. Senders choose what is counted and where it goes, so both are bounded,
// and no request waits for either.
package reporter

import (
	"cmp"
	"net/netip"
	"strings"
	"time"

	"golang.org/x/net/publicsuffix"

	"github.com/keyzone/keyzone/internal/uasireport"
	"github.com/keyzone/keyzone/proof"
)

// Each limit doubles for a signature that passes, so that made-up senders cannot crowd out real ones.
const (
	maxOwners       = 5000
	maxCells        = 20_000
	maxCellsOfOwner = 500
)

const (
	maxSources        = 10
	maxSamples        = 10_000
	maxSamplesOfOwner = 100
)

// tally counts one period's signatures, by the registered domain that they claim.
type tally struct {
	begin          time.Time
	owners         map[string]*account
	cells, samples int
}

type account struct {
	cells   map[signer]*cell
	samples int
}

type signer struct {
	domain, selector string
	trust            proof.Trust
}

// cell counts like signatures.
type cell struct {
	counts
	// samples holds the first failures one by one. They are not in counts.
	samples []sample
}

type counts struct {
	results uasireport.Results
	causes  map[string]uasireport.Count
	sources map[netip.Prefix]uasireport.Count
}

type sample struct {
	result proof.Result
	cause  proof.Cause
	reason string
	source netip.Addr
	at     time.Time
}

func newTally(begin time.Time) *tally { return &tally{begin: begin, owners: map[string]*account{}} }

func ownerOf(domain string) string {
	owner, _ := publicsuffix.EffectiveTLDPlusOne(domain)
	return cmp.Or(owner, domain)
}

// add gives false if there is no room for the signature's domain.
func (t *tally) add(v proof.Verdict, source netip.Addr, now time.Time) bool {
	room := 1
	if v.Result == proof.Pass {
		room = 2
	}
	// The names are parts of a request's header, which must not stay in memory with them.
	owner := ownerOf(v.Domain)
	a := t.owners[owner]
	if a == nil && len(t.owners) >= room*maxOwners {
		return false
	} else if a == nil {
		a = &account{cells: map[signer]*cell{}}
		t.owners[strings.Clone(owner)] = a
	}
	key := signer{v.Domain, strings.TrimSuffix(v.Record, "._uasi."+v.Domain), v.Trust}
	if a.cells[key] == nil && (len(a.cells) >= room*maxCellsOfOwner || t.cells >= room*maxCells) {
		key.domain, key.selector = owner, ""
	}
	c := a.cells[key]
	if c == nil {
		c = &cell{}
		a.cells[signer{strings.Clone(key.domain), strings.Clone(key.selector), key.trust}] = c
		t.cells++
	}
	s := sample{result: v.Result, cause: v.Cause, source: source, at: now}
	if v.Cause == proof.CauseBodyUnseen { // that is the receiver's choice, and no fault of the sender
		s.cause = ""
	}
	if v.Result == proof.Pass || a.samples >= maxSamplesOfOwner || t.samples >= maxSamples {
		c.count(s)
		return true
	}
	if v.Result != proof.TempError { // that reason can name the receiver's resolver
		s.reason = strings.Clone(v.Reason[:min(len(v.Reason), 300)])
	}
	c.samples, a.samples, t.samples = append(c.samples, s), a.samples+1, t.samples+1
	return true
}

func (c *counts) count(s sample) {
	switch s.result {
	case proof.Pass:
		c.results.Pass++
	case proof.None:
		c.results.None++
	case proof.PermError:
		c.results.PermError++
	case proof.TempError:
		c.results.TempError++
	default:
		c.results.Fail++
	}
	if s.cause != "" {
		c.addCause(string(s.cause), 1)
	}
	bits := 48 // draft §5.2
	if s.source.Is4() {
		bits = 24
	}
	if network, err := s.source.Prefix(bits); err == nil && network.IsValid() {
		c.addSource(network, 1)
	}
}

func (c *counts) addCause(cause string, n uasireport.Count) {
	if c.causes == nil {
		c.causes = map[string]uasireport.Count{}
	}
	c.causes[cause] += n
}

func (c *counts) addSource(network netip.Prefix, n uasireport.Count) {
	if c.sources == nil {
		c.sources = map[netip.Prefix]uasireport.Count{}
	}
	if len(c.sources) < maxSources || c.sources[network] > 0 {
		c.sources[network] += n
	}
}

func (c *counts) add(more counts) {
	c.results.Add(more.results)
	for cause, n := range more.causes {
		c.addCause(cause, n)
	}
	for network, n := range more.sources {
		c.addSource(network, n)
	}
}
