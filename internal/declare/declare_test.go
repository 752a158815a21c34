package declare_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/statetest"
)

func withAgents(agents ...string) string {
	return "zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {" + strings.Join(agents, ", ") + "}}}}"
}

func TestTheSameConfigurationIsNoEdit(t *testing.T) {
	s := statetest.New(t)
	s.Apply(withAgents("a: {}", "b: {ttl: 60}"))
	same, err := s.Store(withAgents("b: {ttl: 1m}", "A: {}"))
	if s.Check(err); len(same.Items) > 0 {
		t.Fatalf("%+v", same.Items)
	}
}

func TestARemovedIdentityDrainsAndGetsItsKeyBack(t *testing.T) {
	s := statetest.New(t)
	s.Apply(withAgents("a: {}", "b: {}"))
	key := s.Identity("a").Keys[0].Fingerprint
	if s.Apply(withAgents("b: {}")); s.States("a") != "draining" {
		t.Fatal(s.States("a"))
	}
	if s.Apply(withAgents("a: {}", "b: {}")); s.States("a") != "active" || s.Identity("a").Keys[0].Fingerprint != key {
		t.Fatalf("%+v", s.Identity("a"))
	}
}

func TestARefusedConfigurationStoresNoPartOfItself(t *testing.T) {
	s := statetest.New(t)
	var many []string
	for n := range 8 {
		many = append(many, fmt.Sprintf("a%d: {public_key: %s}", n, statetest.Public(n)))
	}
	s.Apply(withAgents(many...))
	s.Revoke("a0")
	before := s.Health().Zones[0]
	for want, agents := range map[string][]string{
		"was revoked": append([]string{"new: {}", "again: {public_key: " + statetest.Public(0) + "}"}, many[1:]...),
		"remove":      {"new: {}", many[1]},
	} {
		_, err := s.Store(withAgents(agents...))
		if statetest.Want(t, err, want); s.Health().Zones[0].Serial != before.Serial || s.Health().Zones[0].Counts != before.Counts {
			t.Fatalf("%+v", s.Health())
		}
	}
}
