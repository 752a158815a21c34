package schedule_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/statetest"
)

// unconfirmedAtStart gives the zones that a server has yet to confirm when it begins to answer.
func unconfirmedAtStart(t *testing.T, keyless int) (names []string) {
	var text strings.Builder
	text.WriteString("domains: {example.com: {saip: {agents: {a: {}}}}}\nzones:\n")
	text.WriteString("  example.com: {nameservers: [ns.test]}\n  _saip.example.com: {nameservers: [ns.test]}\n")
	for i := range keyless {
		fmt.Fprintf(&text, "  z%d.test: {nameservers: [ns.test], dnssec: false}\n", i)
	}
	s := statetest.New(t)
	_, err := s.Store(text.String())
	s.Check(err)
	_, err = s.Scheduler.RunDue(t.Context(), schedule.Options{Quick: true})
	s.Check(err)
	for _, z := range s.Health().Zones {
		if !z.Confirmed {
			names = append(names, z.Name.Bare())
		}
	}
	return names
}

func TestASmallTrialIsConfirmedBeforeItsServerAnswers(t *testing.T) {
	if left := unconfirmedAtStart(t, 3); len(left) > 0 {
		t.Errorf("unconfirmed: %v", left)
	}
}

func TestALargeTrialStartsWithTheZonesThatLeadToKeys(t *testing.T) {
	const keyless = 40
	left := unconfirmedAtStart(t, keyless)
	if len(left) != keyless || slices.Contains(left, "example.com") || slices.Contains(left, "_saip.example.com") {
		t.Errorf("unconfirmed: %v", left)
	}
}
