package saip

import (
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/proof"
	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

const letter = "; aloi=crawl; aloi-scope=/data,/public/*; aloi-exclude=/public/*.key,/public/private"

func violations(v Verdict) string {
	var types []string
	for _, violation := range v.Violations {
		types = append(types, violation.Type)
	}
	return strings.Join(types, " ")
}

func TestTheLetterOfIntent(t *testing.T) {
	for _, c := range []struct{ tags, target, want string }{
		{"; aloi-ua=bot/1", "/data/1?x=/admin", ""},
		{"", "/public/a/b", ""},
		{"", "/database", "scope-exceeded"},
		{"", "/public/%2e%2e/admin", "scope-exceeded"},
		{"", "/public/a/b.key", "exclusion-breach"},
		{"", "/public//%70rivate/x", "exclusion-breach"},
		{"; aloi-ua=bot/2", "/data", "ua-mismatch"},
		{"; aloi-expires=1799999999", "/data", "aloi-expired"},
	} {
		w, v, s := setUp(letter+c.tags, Options{})
		verdict := send(t, w, v, s, Request{Method: "GET", Target: c.target, UserAgent: "bot/1"})
		if violations(verdict) != c.want || !verdict.Proved || (verdict.Action == proof.Flag) != (c.want != "") {
			t.Errorf("%+v: %+v", c, verdict)
		}
	}
	w, v, s := setUp(letter, Options{})
	for _, s.Record = range []string{"", record(1) + "; aloi=crawl"} {
		Want(t, send(t, w, v, s, get).Verdict, ALOIMismatch, proof.Reject)
	}
}

func TestTheDeclaredRate(t *testing.T) {
	w, v, s := setUp("; aloi=api; aloi-rate=2/min", Options{})
	for i, want := range []string{"", "", "rate-exceeded", ""} {
		if i == 3 {
			w.Time = w.Time.Add(31 * time.Second)
		}
		if got := violations(send(t, w, v, s, get)); got != want {
			t.Errorf("request %d: %q", i, got)
		}
	}
}

func TestSanctionsGrowAndDecay(t *testing.T) {
	w, v, s := setUp(letter, Options{})
	outside, forger := Request{Method: "GET", Target: "/admin"}, s
	forger.Key = Key(9)
	for i, penalty := range strings.Fields("warning throttle throttle downgrade downgrade block block block block block report") {
		w.Time = w.Time.Add(time.Minute)
		s.ID = "acme." + penalty + ".nyc" // a new type is no new start
		send(t, w, v, forger, outside)
		verdict := send(t, w, v, s, outside)
		if verdict.Score != i+1 || verdict.Violations[0].Penalty != penalty || (verdict.Class == FalseClaim) != (i >= 3) || verdict.Action.Admits() != (i < 5) {
			t.Fatalf("violation %d: %+v", i+1, verdict)
		}
		if next := send(t, w, v, s, get); (next.Action == proof.Throttle) != (i >= 1 && i < 5) {
			t.Fatalf("right after violation %d: %+v", i+1, next)
		}
	}
	for _, want := range []int{8, 5, 2, 0} {
		w.Time = w.Time.Add(72 * time.Hour)
		if verdict := send(t, w, v, s, get); verdict.Score != want || verdict.Action.Admits() != (want < 6) {
			t.Errorf("want a score of %d: %+v", want, verdict)
		}
	}
}

func TestTheNarrowestRuleApplies(t *testing.T) {
	w, v, s := setUp("", Options{Rules: []Rule{
		{Vendor: "acme", Effect: Throttle, Rate: 1},
		{Vendor: "acme", Type: "crawler", Effect: Degrade},
		{Vendor: "acme", Instance: "bad", Effect: Block},
		{Vendor: "acme", Instance: "vip", Effect: Allow},
	}})
	w.Set("bad."+vendorName, record(1))
	w.Set("vip."+vendorName, record(1))
	for _, c := range []struct {
		id     string
		action proof.Action
		class  Class
	}{
		{"acme.backup.nyc", proof.Accept, Verified}, {"acme.nyc", proof.Throttle, Verified}, {"acme.crawler.nyc", proof.Accept, PartlyVerified},
		{"acme.crawler.bad", proof.Reject, Verified}, {"acme.a.b.bad", proof.Reject, Verified}, {"acme.crawler.vip", proof.Accept, Verified},
	} {
		s.ID = c.id
		if verdict := send(t, w, v, s, get); verdict.Action != c.action || verdict.Class != c.class || verdict.Priority != strings.HasSuffix(c.id, "vip") {
			t.Errorf("%s: %+v", c.id, verdict)
		}
	}
}

func TestRulesThatCouldNeverWorkAreRefused(t *testing.T) {
	for _, rule := range []Rule{
		{Vendor: "acne", Effect: Block}, {Vendor: "acme"}, {Vendor: "acme", Effect: Throttle}, {Vendor: "acme", Effect: Block, Rate: 1},
		{Vendor: "acme", Instance: id, Effect: Block}, {Vendor: "acme", Type: "a", Instance: "b", Effect: Block},
	} {
		if _, err := NewVerifier(New().Config(), Options{Vendors: map[string]string{"acme": "acme.example"}, Rules: []Rule{rule}}); err == nil {
			t.Errorf("%+v was taken", rule)
		}
	}
}
