package backup_test

import (
	"reflect"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/backup"
	"github.com/keyzone/keyzone/internal/rotate"
	"github.com/keyzone/keyzone/internal/statetest"
)

const keys = "}\ndomains: {example.com: {saip: {agents: {a: {}, b: {}, c: {}}}, dkim: {keys: {mail: {algorithm: ed25519}, news: {algorithm: ed25519, labels: dated}}}}}"

// onEachHost runs a test on a provider's zone, and on a served one with a secondary.
func onEachHost(t *testing.T, test func(*testing.T, *statetest.Site, statetest.Server)) {
	t.Run("provider", func(t *testing.T) {
		s := statetest.New(t)
		host := s.Host("ns.host.test", "example.com")
		s.Apply("zones: {example.com: " + host.Settings + keys)
		test(t, s, host)
	})
	t.Run("secondary", func(t *testing.T) {
		s := statetest.New(t)
		secondary := s.Secondary("ns.test", "example.com")
		s.Apply("zones: {example.com: {nameservers: [ns.test], transfer: {allow: [127.0.0.0/8]}}" + keys)
		test(t, s, secondary)
	})
}

func recoverState(s *statetest.Site, revokeAbsent bool) *backup.Recovery {
	s.T.Helper()
	s.Check(s.Scheduler.Compare(s.T.Context()))
	done, err := backup.Recover(s.T.Context(), s.State, backup.RecoverOptions{RevokeAbsent: revokeAbsent, Agree: func(*backup.Recovery) error { return nil }})
	s.Check(err)
	if report := s.Run(); len(report.Failures)+len(report.Unconfirmed) > 0 || s.Health().RolledBack {
		s.T.Fatalf("after the recovery: %+v", report)
	}
	return done
}

func TestAStateThatWentBackPublishesNoRevokedKeyAndStillRevokes(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		rollBack := s.Snapshot()
		s.Revoke("a")
		rollBack()
		for range 2 {
			s.Pass(48 * time.Hour)
			if statetest.Want(t, s.Run().Failures, "went back in time"); len(statetest.Values(server, "a._saip.example.com")) > 0 || !s.Health().RolledBack {
				t.Fatalf("the key is back: %+v", s.Health())
			}
		}
		if result := s.Revoke("b"); !result.Confirmed || len(statetest.Values(server, "a._saip.example.com"))+len(statetest.Values(server, "b._saip.example.com")) > 0 {
			t.Fatalf("%+v", result)
		}
		if done := recoverState(s, true); len(done.Absent) != 1 || !s.Identity("a").Revoked || s.States("c") != "active" || len(statetest.Values(server, "a._saip.example.com")) > 0 {
			t.Fatalf("%+v", done)
		}
	})
}

func TestARevocationIsTheFirstToMeetTheRollback(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		rollBack := s.Snapshot()
		s.Pass(24 * time.Hour)
		s.Rotate("news")
		s.Revoke("a")
		rollBack()
		result := s.Revoke("news")
		s.Run()
		if later := statetest.Values(server, "news-20270102._domainkey.example.com"); !result.Confirmed || len(later)+len(statetest.Values(server, "a._saip.example.com")) > 0 {
			t.Fatalf("the later label holds %q: %+v", later, result)
		}
	})
}

func TestAMarkedKeyIsNeverPublishedAgain(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		if host, ok := server.(*statetest.Host); ok {
			host.Refuse("_keyzone.example.com", true) // so that the marker is the only sign
		}
		rollBack := s.Snapshot()
		s.Revoke("a", "mail")
		rollBack()
		recoverState(s, false)
		if !s.Identity("mail").Revoked || len(statetest.Values(server, "a._saip.example.com")) != 1 || !slices.Equal(statetest.Values(server, "mail._domainkey.example.com"), []string{"v=DKIM1; p="}) {
			t.Fatalf("%+v", s.Identity("mail"))
		}
	})
}

func TestDriftAndRevocationsAreNoSignOfARollback(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		for _, name := range []string{"a", "mail", "news"} {
			s.Revoke(name)
			s.Snapshot()()
		}
		if host, ok := server.(*statetest.Host); ok {
			host.Drop("b._saip.example.com")
		}
		if report := s.Run(); len(report.Failures) > 0 || len(statetest.Values(server, "b._saip.example.com")) != 1 {
			t.Fatalf("%+v", report)
		}
	})
}

func TestAnotherKSKAtTheSecondaryIsNeverOverwritten(t *testing.T) {
	s := statetest.New(t)
	secondary := s.Secondary("ns.test", "example.com")
	s.Apply("zones: {example.com: {nameservers: [ns.test], transfer: {allow: [127.0.0.0/8]}}" + keys)
	rollBack := s.Snapshot()
	s.Check(rotate.ZoneKey(t.Context(), s.State, statetest.Name("example.com"), dnssec.KSK))
	s.Run()
	held := secondary.Records()
	rollBack()
	if s.Revoke("a").Confirmed || !reflect.DeepEqual(secondary.Records(), held) {
		t.Fatal("the secondary took a zone with the old KSK")
	}
	_, err := backup.Recover(t.Context(), s.State, backup.RecoverOptions{})
	statetest.Want(t, err, "has a KSK")
}

func TestThePrimaryThatIsReplacedIsNoSignOfARollback(t *testing.T) {
	s := statetest.New(t)
	before := s.Host("ns.test", "example.com")
	before.Drop("example.com")
	before.Put("@ 60 SOA ns.test. h 2027010100 1 1 1 1\n@ 60 NS ns.test.")
	report := s.Apply("zones: {example.com: {nameservers: [ns.test], confirm: [" + strconv.Quote(before.Address) + "]}" + keys)
	if len(report.Unconfirmed) != 1 || s.Health().RolledBack {
		t.Fatalf("%+v", report)
	}
}
