package saip

import (
	"fmt"
	"strings"
	"testing"
	"time"

	. "github.com/keyzone/keyzone/proof/internal/prooftest"
)

func TestASelfReportHalvesOneViolationOnce(t *testing.T) {
	w, v, s := setUp(letter, Options{})
	outside, breach := Request{Method: "GET", Target: "/admin"}, Violation{Type: "scope-exceeded", Declared: `/data; "x"`, Attempted: "/admin"}
	owning := func(r Request, by Signer, at time.Time, wantScore int, taken bool) {
		t.Helper()
		field := Must(s.Sign(r, w.Time))
		r.SelfReport = Must(by.SelfReport(field, breach, at))
		if verdict := v.Verify(t.Context(), field, r); verdict.Score != wantScore || (verdict.SelfReported != nil) != taken || taken && *verdict.SelfReported != breach {
			t.Fatalf("want the score %d, got %+v", wantScore, verdict)
		}
	}
	for _, want := range []int{0, 1, 1, 2} {
		owning(outside, s, w.Time, want, true)
	}
	send(t, w, v, s, outside)
	happened, forger := w.Time, s
	forger.Key, w.Time = Key(9), w.Time.Add(time.Hour)
	owning(get, forger, happened, 3, false)
	owning(get, s, happened.Add(-25*time.Hour), 3, false)
	for range 3 {
		owning(get, s, happened, 2, true)
	}
	owning(get, s, w.Time, 3, true) // the receiver has not seen this one
	for range 30 {
		w.Time = w.Time.Add(time.Second)
		field := Must(s.Sign(outside, w.Time))
		outside.SelfReport = Must(s.SelfReport(field, breach, w.Time))
		v.Verify(t.Context(), field, outside)
	}
	owning(outside, s, w.Time, reportScore, true) // owning up is no licence
}

// This spells out the draft's string apart from the signer.
func TestAHandMadeSelfReportIsBoundToItsRequest(t *testing.T) {
	w, v, s := setUp(letter, Options{})
	field := Must(s.Sign(get, w.Time))
	r := get
	r.SelfReport = fmt.Sprintf("violation=rate-exceeded; declared=10/sec;\r\n attempted=47/sec; ts=1799999990; self-sig=%s",
		by(1, "rate-exceeded10/sec47/sec1799999990"+Must(parseHeader(field)).nonce))
	if v.Verify(t.Context(), field, r).SelfReported == nil || send(t, w, v, s, r).SelfReported != nil {
		t.Error("the report must count with its own request, and with no other")
	}
}

func FuzzSelfReport(f *testing.F) {
	f.Add(`violation=ua-mismatch; declared="a;\"b"; attempted=c; ts=1800000000; self-sig=AA==`)
	w, v, s := setUp(letter, Options{})
	f.Fuzz(func(t *testing.T, report string) {
		r := get
		r.SelfReport = report
		verdict := send(t, w, v, s, r)
		if !verdict.Proved || verdict.Score != 0 || verdict.SelfReported != nil {
			t.Errorf("%q changed the verdict to %+v", report, verdict)
		}
		for _, step := range verdict.Steps {
			if strings.ContainsAny(step.Detail, "\n\x1b") {
				t.Errorf("%q is not quoted", step.Detail)
			}
		}
	})
}
