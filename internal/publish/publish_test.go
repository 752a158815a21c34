package publish_test

import (
	"slices"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/statetest"
)

func hosted(t *testing.T, domain string) (*statetest.Site, *statetest.Host) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	s.Apply("zones: {example.com: " + host.Settings + "}\ndomains: {example.com: " + domain + "}")
	return s, host
}

func TestDriftIsRepairedAndOthersValuesStay(t *testing.T) {
	s, host := hosted(t, "{saip: {agents: {a: {}}}}")
	own := statetest.Values(host, "a._saip.example.com")
	host.Drop("a._saip.example.com")
	host.Put("a._saip 60 TXT theirs")
	if s.Run(); !slices.Equal(statetest.Values(host, "a._saip.example.com"), []string{"theirs", own[0]}) {
		t.Fatal(statetest.Values(host, "a._saip.example.com"))
	}
}

func TestARepairDoesNotSpoilTheKeyThatReplacedKeyzones(t *testing.T) {
	s, host := hosted(t, "{dkim: {keys: {mail: {algorithm: ed25519}}}}")
	host.Drop("mail._domainkey.example.com")
	host.Put(`mail._domainkey 60 TXT "` + statetest.DKIM(1) + `"`)
	if statetest.Want(t, s.Run().Failures, "would spoil it"); len(statetest.Values(host, "mail._domainkey.example.com")) != 1 {
		t.Fatal("a second record was added")
	}
	host.Drop("mail._domainkey.example.com")
	if report := s.Run(); len(report.Failures)+len(report.Unconfirmed) > 0 {
		t.Fatalf("%+v", report)
	}
}

func TestARotationDoesNotWriteToALabelThatSomeoneHasTaken(t *testing.T) {
	s, host := hosted(t, "{dkim: {keys: {mail: {algorithm: ed25519, labels: [s1, s2]}}}}")
	host.Put(`s2._domainkey 60 TXT "` + statetest.DKIM(1) + `"`)
	statetest.Want(t, s.Rotate("mail").Failures, "s2._domainkey.example.com already holds")
	s.Pass(24 * time.Hour)
	s.Run()
	if result := s.Revoke("mail"); !result.Confirmed || !slices.Equal(statetest.Values(host, "s2._domainkey.example.com"), []string{statetest.DKIM(1)}) {
		t.Fatalf("%+v", result)
	}
}

func TestSomeoneElsesCutIsAProblem(t *testing.T) {
	s, host := hosted(t, "{saip: {agents: {a: {}}}}")
	host.Put("_saip 60 NS ns.elsewhere.test.")
	s.Run()
	statetest.Want(t, s.Health().Zones[0].Problems, "NS record at _saip.example.com hides a._saip.example.com")
}

func TestTheCounterIsOneValueAndNeverFailsARevocation(t *testing.T) {
	s, host := hosted(t, "{saip: {agents: {a: {}, b: {}, c: {}}}}")
	host.Put(`_keyzone 60 TXT "v=keyzone1; state=another; commit=999999; mark=x"`)
	s.Revoke("a")
	s.Revoke("b")
	if values := statetest.Values(host, "_keyzone.example.com"); len(values) != 2 || len(s.Run().Failures) > 0 {
		t.Fatalf("%q", values)
	}
	host.Refuse("_keyzone.example.com", true)
	if result := s.Revoke("c"); !result.Confirmed || len(result.Failures)+len(s.Health().Zones[0].Problems) > 0 {
		t.Fatalf("%+v", result)
	}
	statetest.Want(t, s.Health().Zones[0].Notes, "could not be written at _keyzone")
}

func TestAServerListsAZoneOnlyWhenItsTurnComes(t *testing.T) {
	s, host := hosted(t, "{saip: {agents: {a: {}}}}")
	run := func() int {
		host.Calls()
		_, err := s.Scheduler.RunDue(t.Context(), schedule.Options{ListEvery: time.Hour})
		s.Check(err)
		return host.Calls()
	}
	first, second := run(), run()
	if s.Pass(time.Hour); first != 1 || second != 0 || run() != 1 {
		t.Fatalf("%d calls, then %d", first, second)
	}
}
