package fleet_test

import (
	"crypto/ed25519"
	"testing"

	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/roster"
	"github.com/keyzone/keyzone/internal/statetest"
)

func TestAnEnrolmentIsCheckedWholeAndMayBeRepeated(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}")
	device := func(name string, key int) roster.Device {
		return roster.Device{Name: name, Key: statetest.Key(key)[ed25519.SeedSize:]}
	}
	enroll := func(replace bool, devices ...roster.Device) (fleet.Enrolment, error) {
		defer s.Run()
		return fleet.Enroll(t.Context(), s.State, statetest.Name("example.com"), devices, fleet.EnrollOptions{Replace: replace})
	}
	_, err := enroll(false, device("a", 1), device("b", 2))
	s.Check(err)
	s.Revoke("b")
	for _, bad := range []roster.Device{device("a", 4), device("b", 4), device("d", 2)} {
		if _, err := enroll(false, device("c", 3), bad); err == nil || s.Health().Zones[0].Counts.Enrolled != 2 {
			t.Fatalf("%s: %v, and %+v", bad.Name, err, s.Health().Zones[0].Counts)
		}
	}
	if done, err := enroll(false, device("a", 1), device("c", 3)); err != nil || done != (fleet.Enrolment{Added: 1, Unchanged: 1}) {
		t.Fatal(done, err)
	}
	if done, err := enroll(true, device("a", 4)); err != nil || done.Changed != 1 || s.States("a") != "active pending" {
		t.Fatal(done, err, s.States("a"))
	}
}
