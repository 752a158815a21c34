package sim

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/zone"

	"github.com/keyzone/keyzone/internal/testenv"
)

const plainConfig = `
zones:
  example.com: {file: base.zone}
domains:
  example.com:
    saip: {agents: {one: {}}}
    apertoid: {agents: {two: {url: "https://example.com/a"}}}
`

func baseZone(serial uint32, note int) string {
	return fmt.Sprintf("$TTL 1h\n@ SOA ns1.example.net. h %d 1h 1h 1w 60\n@ NS ns1.example.net.\nnote TXT %d\n", serial, note)
}

// latest gives the zone as it was last committed.
func (w *world) latest() (sets []zone.RRset) {
	for id := range w.forms {
		if set := w.formAt(id, len(w.serials)); len(set.Data) > 0 {
			sets = append(sets, set)
		}
	}
	return sets
}

func (w *world) mustValidate(at time.Time) {
	w.t.Helper()
	for _, flaw := range dnssec.Verify(origin, w.latest(), at) {
		w.t.Fatalf("at %s: %v", at, flaw)
	}
}

func (w *world) mustHaveRisingSerials() {
	w.t.Helper()
	for i := 1; i < len(w.serials); i++ {
		if !zone.SerialBefore(w.serials[i-1], w.serials[i]) {
			w.t.Fatalf("serial %d came after %d", w.serials[i], w.serials[i-1])
		}
	}
}

func TestAnIdleYearKeepsEverySignatureFarFromExpiry(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	w := newWorld(t)
	w.write("base.zone", baseZone(1, 0))
	w.apply(plainConfig)
	for w.now.Before(start.AddDate(1, 0, 0)) {
		w.pass(w.untilNextRun().Truncate(time.Hour) + time.Hour) // cron runs hourly
		for _, set := range w.latest() {
			margin := 7*day - time.Hour
			if set.Type == dns.TypeTXT && set.Name.Label() != "note" {
				margin = 35 * time.Hour
			}
			if left := sigExpiry(set.Sigs[0]).Sub(w.now); left < margin {
				t.Fatalf("at %s, %s %s had only %v left", w.now, set.Name, dns.Type(set.Type), left)
			}
		}
		w.must(rotate)
	}
	w.mustValidate(w.now)
	w.mustHaveRisingSerials()
	if changes := len(w.forms[rrsetID{origin, dns.TypeDNSKEY}]); changes < 2*11 {
		t.Errorf("the DNSKEY set changed only %d times", changes)
	}
	w.must(func(ctx context.Context, c *state.State) error {
		ids, err := status.DeclaredIdentities(ctx, c)
		if left := ids[1].Keys[0].Expires.Sub(w.now); len(ids[1].Keys) != 1 || left < 7*day || left > 90*day {
			t.Errorf("the ApertoID key was not renewed: %+v", ids[1])
		}
		return err
	})
}

func TestTheSerialSurvivesABusyDayASetBackClockAndTheWrap(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const changes, first = 1000, 1<<32 - 400
	w := newWorld(t)
	for change := range changes {
		if change == changes/2 {
			w.skew = -30 * day
		}
		w.write("base.zone", baseZone(first, change))
		w.apply(plainConfig)
		w.pass(day / changes)
	}
	w.mustHaveRisingSerials()
	if last := w.serials[len(w.serials)-1]; len(w.serials) < changes || last > 2*changes {
		t.Fatalf("%d versions, ending at serial %d", len(w.serials), last)
	}
	// Nobody can know which of the two times is right, so the zone is valid at both.
	w.mustValidate(w.now)
	w.mustValidate(w.now.Add(w.skew))
}

func TestAClockThatWasAheadIsPutRight(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	w.write("base.zone", baseZone(1, 0))
	w.apply(plainConfig)
	w.skew = 400 * day
	w.must(rotate)
	w.skew = 0
	w.must(rotate)
	w.mustValidate(w.now)
	w.applyWith(plainConfig, plan.Options{TrustClock: true})
	w.mustValidate(w.now)
	for _, set := range w.latest() {
		if expiry := sigExpiry(set.Sigs[0]); expiry.After(w.now.Add(14 * day)) {
			t.Errorf("%s is still signed until %s", set.Name, expiry)
		}
	}
	w.must(func(ctx context.Context, c *state.State) error {
		ids, err := status.DeclaredIdentities(ctx, c)
		if expires := ids[1].Keys[0].Expires; expires.After(w.now.Add(90 * day)) {
			t.Errorf("the ApertoID key still expires on %s", expires)
		}
		return err
	})
}
