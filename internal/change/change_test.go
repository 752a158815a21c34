package change_test

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

const agents = "}\ndomains: {example.com: {saip: {agents: {a: {}, b: {}, c: {}}}}}"

func served(t *testing.T) *statetest.Site {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}" + agents)
	return s
}

func write(s *statetest.Site, edit func(*change.Change) error) {
	s.T.Helper()
	s.Check(s.State.Write(s.T.Context(), store.Ordinary, edit))
}

func revokeAB(ch *change.Change) error {
	ids, err := ch.Identities(statetest.Name("a._saip.example.com"), statetest.Name("b._saip.example.com"))
	if err == nil {
		_, err = ch.Revoke(ids, "stolen")
	}
	return err
}

func TestOneChangeIsOneVersionAndARepeatIsNone(t *testing.T) {
	s := served(t)
	before := s.Health().Zones[0].Serial
	for range 2 {
		write(s, revokeAB)
		if z := s.Health().Zones[0]; z.Serial != before+1 || z.Counts.Revoked != 2 || z.Pending != 2 {
			t.Fatalf("from serial %d: %+v", before, z)
		}
	}
	if trail := s.Trail("a._saip.example.com"); slices.Index(trail, "revoked") != len(trail)-1 {
		t.Fatal(trail)
	}
}

func TestAnOutageIsOneEntryHoweverItIsWorded(t *testing.T) {
	s := served(t)
	before := len(s.Trail("example.com"))
	for _, cause := range []string{"down at 12:00", "down at 12:01", "", "", "down again"} {
		write(s, func(ch *change.Change) error {
			z, err := ch.KnownZone(statetest.Name("example.com"))
			if err == nil && cause == "" {
				z.Succeed()
			} else if err == nil {
				z.Fail(errors.New(cause))
			}
			return err
		})
		if got := s.Health().Zones[0].Failure; got != cause {
			t.Fatalf("status shows %q, want %q", got, cause)
		}
	}
	if trail := s.Trail("example.com")[before:]; !slices.Equal(trail, []string{"failed", "recovered", "failed"}) {
		t.Fatal(trail)
	}
}

func TestAMoveWaitsAnewWhenTheDelegationComesBack(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: " + s.Host("ns.old.test", "example.com").Settings + agents)
	_, err := s.Store("zones: {example.com: {nameservers: [ns.test]}" + agents)
	s.Check(err)
	left, back := change.Departure{TTL: 600}, change.Departure{Remaining: []zone.Name{statetest.Name("ns.old.test")}}
	for i, step := range []struct {
		view   change.Departure
		moving bool
	}{{left, true}, {back, true}, {left, true}, {change.Departure{Err: errors.New("no answer")}, true}, {change.Departure{TTL: 1}, false}} {
		s.Pass(400 * time.Second)
		write(s, func(ch *change.Change) error {
			z, err := ch.KnownZone(statetest.Name("example.com"))
			if err != nil {
				return err
			}
			former, err := z.FormerHosts()
			if err != nil {
				return err
			}
			return former[0].NoteDeparture(step.view)
		})
		if moving := len(s.Health().Zones[0].Leaving) > 0; moving != step.moving {
			t.Fatalf("after look %d, moving is %t", i, moving)
		}
	}
}
