package registry

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/uasireport"
)

// take stores a report on the day that has just ended. Each record is the inside of a JSON object.
func take(s *statetest.Site, org, domain string, records ...string) (bool, error) {
	now := s.State.Now()
	_, fresh, err := TakeAggregate(s.T.Context(), s.State, must(uasireport.Parse(fmt.Appendf(nil, `{"version": "uasi-report-1",
		"report_metadata": {"org_name": %q, "report_id": %[2]q, "date_range": {"begin": %[2]q, "end": %[3]q}, "generated_at": %[3]q},
		"policy_published": {"domain": %[4]q, "policy": "report", "percentage": 100, "report_level": "s"}, "records": [{"binding": "http", "count": 1, %[5]s}]}`,
		org, now.Add(-day).Format(time.RFC3339), now.Add(-time.Second).Format(time.RFC3339), domain, strings.Join(records, `}, {"binding": "http", "count": 1, `)))))
	return fresh, err
}

func summary(s *statetest.Site) Summary { return must(Summarise(s.T.Context(), s.State, "", Kept))[0] }

const clean = `"selector": "hooks", "trust_tier": "dnssec-verified", "results": {"pass": 1000}`

func TestIsItSafeToEnforce(t *testing.T) {
	for _, c := range []struct {
		days         int
		record, want string
	}{
		{7, clean, "Answer:yes"},
		{6, clean, "Answer:too early"},
		{7, `"selector": "hooks", "results": {"fail": 1, "temperror": 50}`, "Answer:yes Policy:report Own:7357 Rejected:7 "},
		{7, `"results": {"none": 2}`, "Answer:no"},
		{7, `"selector": "hooks", "trust_tier": "dns-unsigned", "results": {"pass": 9}`, "Answer:no Policy:report Own:7063 Rejected:63"},
		{7, `"selector": "forged", "results": {"none": 900}`, "Answer:yes Policy:report Own:7000 Rejected:0 Reasons:[enforce rejects 0 of your 7000 messages (0%) it also rejects 6300 under"},
		{7, `"selector": "handmade", "results": {"pass": 1, "fail": 900}`, "Answer:no"},
		{7, `"selector": "old", "results": {"none": 900}`, "Answer:yes"},
	} {
		s := newSite(t, site)
		s.Revoke("old")
		for range c.days {
			s.Pass(day)
			must(take(s, "A", "example.com", clean, c.record))
		}
		statetest.Want(t, summary(s).Enforce, c.want)
	}
}

func TestWhatFailsAndWhichRevokedKeyIsInUse(t *testing.T) {
	s := newSite(t, site)
	dated := s.Identity("dated").Keys[0].Record.Label()
	must(take(s, "Before", "Example.COM.", `"selector": "old", "results": {"pass": 1000, "none": 1}`))
	s.Pass(time.Hour)
	s.Revoke("old", "dated", "mail")
	if len(summary(s).Revoked) > 0 {
		t.Error("a report from before the revocation shows no later use")
	}
	s.Pass(time.Hour)
	must(take(s, "Across", "example.com", `"selector": "old", "results": {"pass": 20, "none": 3}`))
	statetest.Want(t, summary(s).Revoked[0].Verdict(), "3 failed, and 20 passed in reports that began before")
	s.Pass(2 * day)
	must(take(s, "After", "example.com", `"selector": "`+dated+`", "results": {"pass": 5}`, `"binding": "smtp", "selector": "mail", "results": {"permerror": 2}`,
		`"selector": "hooks", "results": {"fail": 10, "temperror": 1}, "failure_details": {"expired": 6}, "failure_reason": "late", "source_ip_ranges": [{"range": "192.0.2.0/24", "count": 9}]`))
	must(take(s, "After", "made-up.example.com", `"selector": "old", "results": {"none": 7}`))

	sum := summary(s)
	var lines []string
	for _, r := range sum.Revoked {
		lines = append(lines, fmt.Sprint(r.Record, " ", r.Verdict(), r.Verifiers))
	}
	for _, f := range sum.Failures {
		lines = append(lines, fmt.Sprint(f.Messages, " ", f.Selector, " ", f.Key, " ", f.Cause, f.Sources, f.Reason))
	}
	for _, v := range sum.Verifiers {
		lines = append(lines, fmt.Sprint(v.Org, " ", v.Reports, v.Results.Total()))
	}
	want := dated + `._uasi.example.com STILL ACCEPTED: 5 passed after the revocation, and 0 failed[After]
mail._domainkey.example.com still in use: 2 failed, and none passed[After]
old._uasi.example.com still in use: 3 failed, and 20 passed in reports that began before the revocation[Across]
7 old at made-up.example.com unknown none[]
6 hooks active expired[192.0.2.0/24]late
4 hooks active fail[192.0.2.0/24]
4 old revoked none[]
2 mail revoked permerror[]
1 hooks active temperror[192.0.2.0/24]
Before 1 1001
After 2 25
Across 1 23`
	if got := strings.Join(lines, "\n"); got != want {
		t.Errorf("got\n%s", got)
	}
}

func TestStoredReportsAreBounded(t *testing.T) {
	s := newSite(t, strings.Replace(site, "zones:\n", "zones:\n  example.org: {nameservers: [ns1.example.net]}\n", 1))
	if _, err := take(s, "A", "example.net", clean); !errors.Is(err, ErrUnknown) {
		t.Error("a report on another's domain gave", err)
	}
	if !must(take(s, "A", "example.com", clean)) || must(take(s, "A", "EXAMPLE.com", clean)) {
		t.Error("a report counts once")
	}
	var wide []string
	for i := range 2 * maxLines {
		wide = append(wide, fmt.Sprintf(`"selector": "%d%s", "results": {"fail": 9007199254740992, "pass": 1}`, i, strings.Repeat("x", 500)))
	}
	var err error
	stored := 0
	for ; err == nil && stored < 100; stored++ {
		_, err = take(s, fmt.Sprint(stored), "example.com", wide...)
	}
	if sum := summary(s); !errors.Is(err, ErrFull) || sum.Results.Pass != uasireport.Count(1000+(stored-1)*2*maxLines) || sum.Results.Fail < 0 || len(sum.Failures) > maxLines+1 {
		t.Fatalf("after %d reports: %v, with %+v", stored, err, sum.Results)
	}
	must(take(s, "another zone has its own room", "example.org", wide...))
	s.Pass(day + time.Second)
	must(take(s, "the next day", "example.com", wide...))
	s.Pass(Kept + time.Second)
	must(take(s, "the next month", "example.com", clean))
	s.Pass(-Kept) // what is merely too old to be shown would show again now
	if all := must(Summarise(t.Context(), s.State, "", Kept)); len(all) != 1 || all[0].Reports != 1 {
		t.Errorf("old reports are still stored: %+v", all)
	}
}
