package publish_test

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/adapters"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/zone"
)

// direct reaches the models' nameservers, and has no resolver.
type direct struct{ query.DNS }

func (direct) LookupNS(context.Context, string, zone.Name) ([]zone.Name, error) {
	return nil, query.ErrNoZone
}

func (direct) LookupHost(context.Context, string, zone.Name) ([]string, error) {
	return nil, query.ErrNoAddress
}

// estate is a site whose zones are at models of the real APIs, which go by the site's clock.
type estate struct {
	*statetest.Site
	network        query.Network
	zones, domains string
}

func newEstate(t *testing.T) *estate { return &estate{Site: statetest.New(t), network: direct{}} }

// start puts the jobs together anew, as a new process does.
func (e *estate) start() *estate {
	logger := slog.New(slog.DiscardHandler)
	e.Observer = observe.New(e.State, e.network)
	e.Publisher = publish.New(e.State, adapters.New, e.Observer, logger)
	e.Scheduler = schedule.New(e.State, e.Publisher, e.Observer, logger)
	e.Planner, e.Revoker = plan.New(e.State, e.Publisher, e.Observer), revoke.New(e.State, e.Scheduler, e.Publisher, e.Observer)
	return e
}

func numbered(count int, suffix string) (names []string) {
	for i := range count {
		names = append(names, fmt.Sprintf("z%d.%s", i, suffix))
	}
	return names
}

// atCloudflare adds zones that have the same identities.
func (e *estate) atCloudflare(names []string, identities string) *clouds.Cloudflare {
	cloud := clouds.NewCloudflare(e.T, 3500, names...)
	cloud.UseClock(e.State.Now)
	for _, name := range names {
		e.zones += fmt.Sprintf("  %s: {provider: {type: cloudflare, token: %s, endpoint: %q}, confirm: [%q]}\n", name, clouds.Secret, cloud.URL, cloud.DNS)
		e.domains += fmt.Sprintf("  %s: %s\n", name, identities)
	}
	return cloud
}

func (e *estate) text() string { return "zones:\n" + e.zones + "domains:\n" + e.domains }

func (e *estate) run(options schedule.Options) schedule.Report {
	e.T.Helper()
	report, err := e.start().Scheduler.RunDue(e.T.Context(), options)
	e.Check(err)
	return report
}

func (e *estate) mustRun(options schedule.Options) {
	e.T.Helper()
	if report := e.run(options); len(report.Failures)+len(report.Unconfirmed)+len(report.PutOff) > 0 {
		e.T.Fatalf("%.2000s", fmt.Sprintf("%+v", report))
	}
}

var applying = schedule.Options{Wait: time.Minute, ListAll: true, Patient: true}

func (e *estate) apply() {
	e.T.Helper()
	_, err := e.start().Store(e.text())
	e.Check(err)
	e.mustRun(applying)
}

func (e *estate) plan() *plan.Plan {
	e.T.Helper()
	planned, err := e.start().Planner.Preview(e.T.Context(), e.Declare(e.text()), plan.Options{})
	if e.Check(err); len(planned.Unread) > 0 {
		e.T.Fatal(planned.Unread[0])
	}
	return planned
}

func someoneElse(t *testing.T, cloud *clouds.Cloudflare) *cloudflare.Provider {
	other, err := cloudflare.New(cloudflare.Options{Token: clouds.Secret, Endpoint: cloud.URL})
	if err != nil {
		t.Fatal(err)
	}
	return other
}

const oneAgent = "{saip: {agents: {a: {}}}}"

func TestAnIdleRunMakesAHandfulOfCalls(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const size = 200
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(size, "example"), oneAgent)
	e.apply()
	t.Logf("the first apply of %d zones made %d calls", size, len(cloud.Calls()))
	e.Pass(6 * time.Minute)
	listed := map[string]bool{}
	for range 5 {
		e.mustRun(schedule.Options{})
		calls := cloud.Calls()
		for _, call := range calls {
			if strings.HasPrefix(call.URL, "/zones?") {
				t.Errorf("a zone's ID was searched for again: %s", call.URL)
			}
			listed[strings.Split(call.URL, "/")[2]] = true
		}
		if e.Pass(time.Minute); len(calls) > 4 {
			t.Fatalf("an idle run made %d calls", len(calls))
		}
	}
	if len(listed) != 10 {
		t.Errorf("five runs have listed %v", listed)
	}
	if !e.start().Revoke("a._saip.z7.example").Confirmed || cloud.Overruns() > 0 {
		t.Errorf("the revocation is not confirmed, or %d calls were over the limit", cloud.Overruns())
	}
}

func TestDriftIsFoundThroughDNSOutOfTurn(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(40, "example"), "{saip: {agents: {a: {}, b: {}}}}")
	e.apply()
	other := someoneElse(t, cloud)
	values := func(origin string) (all []string) {
		records, err := other.GetRecords(t.Context(), origin)
		e.Check(err)
		for _, record := range records {
			if rr := record.RR(); rr.Name != "_keyzone" {
				all = append(all, rr.Name+" "+rr.Data)
			}
		}
		slices.Sort(all)
		return all
	}
	put := func(origin, label, value string) {
		_, err := other.AppendRecords(t.Context(), origin, []libdns.Record{libdns.TXT{Name: label, Text: value, TTL: time.Hour}})
		e.Check(err)
	}
	_, stolen, _ := strings.Cut(values("z31.example")[0], " ")
	e.Revoke("a._saip.z31.example")
	for range 2 { // the same drift is news each time
		_, err := other.DeleteRecords(t.Context(), "z30.example", []libdns.Record{libdns.TXT{Name: "a._saip"}})
		e.Check(err)
		put("z31.example", "a._saip", stolen)
		if e.mustRun(schedule.Options{}); len(values("z30.example")) != 2 || len(values("z31.example")) != 1 {
			t.Fatalf("left %q and %q", values("z30.example"), values("z31.example"))
		}
	}

	// What no run can mend is listed once.
	put("z32.example", "a._saip", "v=saip1; pk="+statetest.Public(1))
	e.mustRun(schedule.Options{})
	statetest.Want(t, e.Health().Zones, "a._saip.z32.example also holds a record")
	cloud.Calls()
	if e.mustRun(schedule.Options{}); len(cloud.Calls()) > 4 {
		t.Error("a known conflict has had its zone listed again")
	}

	// Only a listing shows a name that keyzone does not know.
	put("z39.example", "copy", stolen)
	statetest.Want(t, e.plan().Items, "holds a revoked key")
	for range 20 {
		e.mustRun(schedule.Options{})
		e.Pass(time.Minute)
	}
	if left := values("z39.example"); len(left) != 2 {
		t.Errorf("after every zone's turn, left %q", left)
	}
}

func TestRoutineWorkStopsAtHalfOfTheLimitAcrossProcesses(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(30, "example"), oneAgent)
	cloud.SetLimit(100)
	_, err := e.start().Store(e.text())
	e.Check(err)
	for range 3 {
		if report := e.run(schedule.Options{}); len(report.Failures) > 0 {
			t.Fatal(report.Failures)
		} else {
			statetest.Want(t, report.Unconfirmed, "kept for revocations")
		}
	}
	if calls := len(cloud.Calls()); calls != 50 {
		t.Errorf("routine work made %d calls of 100", calls)
	}
	before := e.State.Now()
	if !e.start().Revoke("a._saip.z7.example").Confirmed || e.State.Now().Sub(before) > time.Second {
		t.Error("the revocation has had to wait")
	}
	if e.mustRun(applying); cloud.Overruns() > 0 {
		t.Errorf("%d calls were over the limit", cloud.Overruns())
	}
}

func TestTheSearchForAKeysCopiesLeavesRoomToRevokeIt(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(40, "example"), oneAgent)
	e.apply()
	e.Pass(6 * time.Minute)
	cloud.SetLimit(32)
	result := e.start().RevokeAs(revoke.Request{Key: e.Identity("a._saip.z7.example").Keys[0].Fingerprint})
	statetest.Want(t, result.Failures, "could not be searched")
	if len(result.Zones) != 1 || !result.Zones[0].Confirmed || cloud.Overruns() > 0 {
		t.Errorf("%+v, and %d calls were over the limit", result.Zones, cloud.Overruns())
	}
}

func TestAZoneThatWasMadeAnewIsFoundByNameAgain(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare([]string{"example.com"}, oneAgent)
	e.apply()
	cloud.Renumber()
	e.mustRun(schedule.Options{})
	if !e.start().Revoke("a").Confirmed {
		t.Error("the revocation is not confirmed")
	}
}

func TestAnExpiredTokenCostsARunFewCalls(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(70, "example"), oneAgent)
	e.apply()
	cloud.Fail(func(clouds.Call) clouds.Fault { return clouds.Deny })
	e.run(applying)
	e.Pass(6 * time.Minute)
	cloud.Calls()
	// Up to 19 zones are under way before the fourth has failed, and 2 more have their turn. Each is also searched for, and 3 searches list all zones.
	const most = 2*(19+2) + 3
	if failed, calls := len(e.run(schedule.Options{}).Failures), len(cloud.Calls()); failed != 70 || calls > most {
		t.Errorf("%d zones have failed, in %d calls", failed, calls)
	}
	cloud.Fail(nil)
	e.mustRun(schedule.Options{})
}

func TestACNAMEThatIsNotServedAsOne(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(9, "example"), "{uasi: {keys: {billing: {delegate: k._uasi.example.net}}}}")
	e.apply()
	for phrase, flattened := range map[string]bool{"is proxied": false, "is flattened": true} {
		cloud.Mask("billing._uasi.z8.example", !flattened, flattened)
		statetest.Want(t, e.plan().Items, phrase)
		if e.mustRun(schedule.Options{}); len(e.plan().Items) > 0 {
			t.Fatal(e.plan().Items)
		}
	}
	cloud.FlattenAll(true)
	statetest.Want(t, e.plan().Items, "turn off the flattening")
	e.mustRun(schedule.Options{})
	statetest.Want(t, e.Health().Zones[8].Problems, "turn off the flattening")
	cloud.FlattenAll(false)
	if e.mustRun(schedule.Options{}); len(e.Health().Zones[8].Problems) > 0 {
		t.Error(e.Health().Zones[8].Problems)
	}
}

func TestAProviderThatHangsDelaysNoOtherZone(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	e := newEstate(t)
	dead := e.atCloudflare(numbered(20, "dead.example"), oneAgent)
	e.atCloudflare([]string{"live.example"}, oneAgent)
	release := make(chan struct{})
	dead.Fail(func(clouds.Call) clouds.Fault { <-release; return clouds.None })
	_, err := e.start().Store(e.text())
	e.Check(err)
	var run sync.WaitGroup
	var report schedule.Report
	run.Go(func() { report, err = e.Scheduler.RunDue(t.Context(), applying) })
	defer func() {
		close(release)
		// A failure would show that the run has given the provider up before it got to the other zone.
		if run.Wait(); err != nil || len(report.Failures)+len(report.Unconfirmed) > 0 {
			t.Errorf("%v, %+v", err, report)
		}
	}()
	testenv.Eventually(t, "the other zone's key", func() error {
		if states := e.States("a._saip.live.example"); states != "active" {
			return fmt.Errorf("it is %s", states)
		}
		return nil
	})
}

func TestAServerGoesOnBesideAProviderThatHangs(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	dead := e.atCloudflare([]string{"dead.example"}, oneAgent)
	e.apply()
	release := make(chan struct{})
	defer close(release)
	dead.Fail(func(clouds.Call) clouds.Fault { <-release; return clouds.None })
	for range 2 {
		report, err := e.Scheduler.RunDue(t.Context(), schedule.Options{ListEvery: time.Hour, Detached: true})
		if e.Pass(time.Hour); err != nil || !report.Delivering || len(report.Failures) > 0 {
			t.Fatalf("%v, %+v", err, report)
		}
	}
}

func TestAnOutageIsWaitedOutOnceForAllZones(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare(numbered(80, "example"), oneAgent)
	e.apply()
	cloud.Fail(func(clouds.Call) clouds.Fault { return clouds.ServerError })
	cloud.Calls()
	if failed, calls := len(e.run(applying).Failures), len(cloud.Calls()); failed != 80 || calls > 6*20 {
		t.Errorf("%d zones have failed, in %d calls", failed, calls)
	}
	result := e.start().Revoke("*")
	tried := map[string]bool{}
	for _, call := range cloud.Calls() {
		tried[call.URL] = true
	}
	if statetest.Want(t, result.Failures, "did not take the change"); len(result.Revoked) != 80 || len(tried) > 20 {
		t.Errorf("after its wait, the kill switch went on to %d zones", len(tried))
	}
}

func TestRoute53FleetAndWaits(t *testing.T) {
	testenv.OnlyLong(t)
	e, cloud := newEstate(t), clouds.NewRoute53(t, "example.com")
	for _, entry := range cloud.Env() {
		name, value, _ := strings.Cut(entry, "=")
		t.Setenv(name, value)
	}
	cloud.UseClock(e.State.Now)
	e.zones = fmt.Sprintf("  example.com: {provider: {type: route53, endpoint: %q}, confirm: [%q]}\n", cloud.URL, cloud.DNS)
	e.domains = "  example.com:\n    saip:\n      agents:\n"
	agent := func(n int) string { return fmt.Sprintf("        a%d: {public_key: %s}\n", n, statetest.Public(n)) }
	e.domains += agent(0)
	_, err := e.start().Store(e.text())
	e.Check(err)
	cloud.StayPending(10) // about a minute
	statetest.Want(t, e.run(schedule.Options{Wait: 10 * time.Second, Patient: true}).Unconfirmed, "INSYNC")
	e.mustRun(schedule.Options{Wait: 10 * time.Second, FitWait: true, Patient: true})

	cloud.StayPending(0)
	for n := 1; n < 2500; n++ {
		e.domains += agent(n)
	}
	e.apply()
	result, err := e.start().Revoker.Revoke(t.Context(), revoke.Request{Patterns: []string{"*._saip.example.com"}, Scope: config.Everything(), Wait: 10 * time.Minute})
	if e.Check(err); !result.Confirmed || len(result.Revoked) != 2500 || cloud.Overruns() > 0 {
		t.Errorf("confirmed: %t, %v; %d calls were over the limit", result.Confirmed, result.Failures, cloud.Overruns())
	}
}

// stalling gives no answer for one name until it is released.
type stalling struct {
	direct
	name    zone.Name
	release chan struct{}
}

func (s stalling) Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (query.Answer, error) {
	if name == s.name {
		select {
		case <-s.release:
		case <-ctx.Done():
		}
	}
	return s.direct.Ask(ctx, server, name, rrtype)
}

func TestAServerPublishesBesideARevocationThatIsSlowToConfirm(t *testing.T) {
	t.Parallel()
	e := newEstate(t)
	cloud := e.atCloudflare([]string{"example.com"}, oneAgent)
	e.apply()
	cloud.Fail(func(clouds.Call) clouds.Fault { return clouds.Deny })
	e.Revoke("a")
	cloud.Fail(nil)
	network := stalling{name: statetest.Name("a._saip.example.com"), release: make(chan struct{})}
	defer close(network.release)
	e.network = network
	_, err := e.start().Store(strings.Replace(e.text(), "a: {}", "a: {}, b: {}", 1))
	e.Check(err)
	testenv.Eventually(t, "the new agent's record", func() error {
		_, err := e.Scheduler.RunDue(t.Context(), schedule.Options{ListEvery: time.Hour, Detached: true})
		e.Check(err)
		answer, err := network.Ask(t.Context(), cloud.DNS, statetest.Name("b._saip.example.com"), dns.TypeTXT)
		if len(answer.Set.Data) == 0 {
			return fmt.Errorf("it is not there: %w", err)
		}
		return nil
	})
}
