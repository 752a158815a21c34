package schedule_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

const agents = "}\ndomains: {example.com: {uasi: {policy: {mode: enforce}}, saip: {agents: {a: {ttl: 30}, b: {ttl: 30}}}}}"

// move is a zone with three possible hosts, and a parent that someone else runs.
type move struct {
	*statetest.Site
	parent, old, other *statetest.Host
	own                *statetest.Secondary
	served             string
}

func newMove(t *testing.T) *move {
	s := statetest.New(t)
	m := &move{Site: s, parent: s.Host("ns.registry.test", "com"), old: s.Host("ns.old.test", "example.com"), other: s.Host("ns.other.test", "example.com")}
	m.own = s.Secondary("ns.own.test", "example.com")
	m.served = "{nameservers: [ns.own.test], dnssec: {dnskey_ttl: 60}, transfer: {allow: [127.0.0.0/8]}}"
	return m
}

func (m *move) delegate(host string) {
	m.parent.Drop("example.com")
	m.parent.Put("example 600 NS " + host + ".")
	m.Pass(time.Minute)
}

func (m *move) at(settings string) schedule.Report {
	return m.Apply("zones: {example.com: " + settings + agents)
}

func (m *move) leaving() int { return len(m.Health().Zones[0].Leaving) }

func TestTheOldHostGetsEveryChangeUntilNoCacheLeadsThere(t *testing.T) {
	for name, hosts := range map[string]func(*move) (from, to statetest.Server, fromSettings, toSettings, fromNS, toNS string){
		"to keyzone": func(m *move) (_, _ statetest.Server, _, _, _, _ string) {
			return m.old, m.own, m.old.Settings, m.served, "ns.old.test", "ns.own.test"
		},
		"from keyzone": func(m *move) (_, _ statetest.Server, _, _, _, _ string) {
			return m.own, m.old, m.served, m.old.Settings, "ns.own.test", "ns.old.test"
		},
		"between providers": func(m *move) (_, _ statetest.Server, _, _, _, _ string) {
			return m.old, m.other, m.old.Settings, m.other.Settings, "ns.old.test", "ns.other.test"
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMove(t)
			from, to, fromSettings, toSettings, fromNS, toNS := hosts(m)
			m.delegate(fromNS)
			m.at(fromSettings)
			if report := m.at(toSettings); len(report.Failures)+len(report.Unconfirmed) > 0 {
				t.Fatalf("%+v", report)
			}
			m.Pass(48 * time.Hour)
			m.Rotate("b")
			m.Apply("zones: {example.com: " + toSettings + strings.NewReplacer("enforce", "report", "a: {", "c: {}, a: {").Replace(agents))
			result := m.Revoke("a")
			for _, server := range []statetest.Server{from, to} {
				count := func(label string) int { return len(statetest.Values(server, label+"._saip.example.com")) }
				if statetest.Want(t, statetest.Values(server, "_uasi-policy.example.com"), "report"); !result.Confirmed || count("a") != 0 || count("b") != 2 || count("c") != 1 {
					t.Fatalf("%+v, and a host has %d, %d and %d keys", result, count("a"), count("b"), count("c"))
				}
			}
			statetest.Want(t, m.Health().Zones[0].Notes, "the delegation still leads there")
			m.delegate(toNS)
			m.Run()
			m.Pass(590 * time.Second)
			if m.Run(); m.leaving() != 1 {
				t.Fatal("the move ended while caches hold the old delegation")
			}
			m.Pass(20 * time.Second)
			if m.Run(); m.leaving() != 0 || len(m.Health().Zones) != 1 || m.Health().Zones[0].Counts.Declared != 3 {
				t.Fatalf("%+v", m.Health())
			}
			if result := m.Revoke("b"); !result.Confirmed || len(result.Zones) != 1 {
				t.Fatalf("after the move: %+v", result)
			}
		})
	}
}

func TestAKeyWaitsForTheOldHostUntilThatIsGivenUp(t *testing.T) {
	m := newMove(t)
	m.delegate("ns.old.test")
	m.at(m.old.Settings)
	m.at(m.served)
	m.old.Down.Store(true)
	m.Rotate("b")
	m.Pass(time.Hour)
	if m.Run(); m.States("b") != "active pending" || m.Revoke("a").Confirmed {
		t.Fatalf("the old host lacks the changes, and b is %s", m.States("b"))
	}
	m.delegate("ns.own.test")
	m.Check(plan.EndMove(t.Context(), m.State, statetest.Name("example.com")))
	m.Run()
	m.Pass(time.Hour)
	if report := m.Run(); m.States("b") != "draining active" || len(report.Failures)+len(report.Unconfirmed) > 0 {
		t.Fatalf("%s: %+v", m.States("b"), report)
	}
}

func TestAMoveIsUndoneWithTheSameZoneKeys(t *testing.T) {
	m := newMove(t)
	m.delegate("ns.own.test")
	m.at(m.served)
	before := m.Health().Zones[0]
	for _, finished := range []bool{false, true} {
		if m.at(m.old.Settings); finished {
			m.delegate("ns.old.test")
			m.Run()
			m.Pass(time.Hour)
			if m.Run(); m.leaving() != 0 || len(m.Served("example.com")) > 0 {
				t.Fatal("the move has not ended")
			}
		}
		m.at(m.served)
		if after := m.Health().Zones[0]; !slices.Equal(after.DNSSEC.DS, before.DNSSEC.DS) || zone.SerialBefore(after.Serial, before.Serial) || len(statetest.Values(m.own, "a._saip.example.com")) != 1 {
			t.Fatalf("before: %+v\nafter: %+v", before, after)
		}
	}
}
