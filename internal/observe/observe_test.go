package observe_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/statetest"
)

func TestAWaitStartsWhenTheLastServerShowsTheKey(t *testing.T) {
	s := statetest.New(t)
	fast, slow := s.Secondary("ns1.test", "example.com"), s.Secondary("ns2.test", "example.com")
	s.Apply(fmt.Sprintf("zones: {example.com: {nameservers: [ns1.test], confirm: [%q, %q]}}\ndomains: {example.com: {saip: {agents: {a: {ttl: 300}}}}}", fast.Address, slow.Address))
	slow.Frozen.Store(true)
	statetest.Want(t, s.Rotate("a").Unconfirmed, slow.Address+": it does not yet serve")
	s.Pass(time.Hour)
	slow.Frozen.Store(false)
	s.Run()
	s.Pass(299 * time.Second)
	if s.Run(); s.States("a") != "active pending" {
		t.Fatalf("before caches can have the key: %s", s.States("a"))
	}
	s.Pass(3 * time.Second)
	if s.Run(); s.States("a") != "draining active" {
		t.Fatal(s.States("a"))
	}
}

func TestAListedServerThatIsDownHoldsAChangeUpAndAnUnlistedOneDoesNot(t *testing.T) {
	for _, listed := range []bool{true, false} {
		s := statetest.New(t)
		secondary, how := s.Secondary("ns.test", "example.com"), "transfer: {allow: [127.0.0.0/8]}"
		if secondary.Down.Store(true); listed {
			how = fmt.Sprintf("confirm: [%q]", secondary.Address)
		}
		report := s.Apply("zones: {example.com: {nameservers: [ns.test], " + how + "}}\ndomains: {example.com: {saip: {agents: {a: {}}}}}")
		if statetest.Want(t, report.Notes, "ns.test, a nameserver of example.com, was not checked"); (len(report.Unconfirmed) > 0) != listed {
			t.Errorf("listed %v: %+v", listed, report)
		}
	}
}

func TestTheServersOfTheDelegationCountThoughOthersAreListed(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	s.Host("ns.forgotten.test", "example.com")
	s.Host("ns.registry.test", "com").Put("example 60 NS ns.forgotten.test.")
	settings := strings.TrimSuffix(host.Settings, "}") + fmt.Sprintf(", confirm: [%q]}", host.Address)
	statetest.Want(t, s.Apply("zones: {example.com: "+settings+"}\ndomains: {example.com: {saip: {agents: {a: {}}}}}").Unconfirmed, "ns.forgotten.test.: it does not yet serve")
	if s.States("a") != "pending" {
		t.Fatal("the signer has a key that no verifier finds")
	}
}

func TestTheParentsDSIsReadFromEachOfItsServers(t *testing.T) {
	s := statetest.New(t)
	with, without := s.Host("a.registry.test", "com"), s.Host("b.registry.test", "com")
	with.Put("example 60 NS ns.test.\nexample 60 DS 1 13 2 " + strings.Repeat("ab", 32))
	child := config.Zone{Name: statetest.Name("example.com"), Parent: []string{without.Address, with.Address}}
	if look := s.Observer.ParentDS(t.Context(), child, ""); look.Err != nil || !look.Held() || len(look.Sets) != 2 {
		t.Fatalf("%+v", look)
	}
	child.Parent = append(child.Parent, "127.0.53.99:53")
	if look := s.Observer.ParentDS(t.Context(), child, ""); look.Err == nil {
		t.Fatalf("a server did not answer: %+v", look)
	}
}
