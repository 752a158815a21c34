package revoke_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/statetest"
)

func hostedAgents(host *statetest.Host, agents string) string {
	return "zones: {example.com: " + host.Settings + "}\ndomains: {example.com: {saip: {agents: {" + agents + "}}}}"
}

func TestARevocationFollowsEveryWayToACopy(t *testing.T) {
	for name, test := range map[string]struct{ lead, way string }{
		"alias":            {"a._saip 900 CNAME a.copies.example.net.", "is an alias of a.copies.example.net"},
		"chain":            {"a._saip 900 CNAME hop\nhop 60 CNAME a.copies.example.net.", "is an alias of hop.example.com"},
		"wildcard alias":   {"*._saip 900 CNAME a.copies.example.net.", "is an alias of a.copies.example.net"},
		"DNAME":            {"_saip 900 DNAME copies.example.net.", "is an alias of a.copies.example.net"},
		"cut":              {"_saip 900 NS ns.child.test.", "below the delegation of _saip.example.com"},
		"alias to nowhere": {"a._saip 900 CNAME a.example.invalid.", "may still give the key"},
		"lame cut":         {"_saip 900 NS ns.other.test.", "may still give the key"},
	} {
		t.Run(name, func(t *testing.T) {
			s := statetest.New(t)
			host, stolen := s.Host("ns.host.test", "example.com"), ` 60 TXT "v=saip1; pk=`+statetest.Public(1)+`"`
			s.Host("ns.other.test", "example.net").Put("a.copies" + stolen)
			s.Apply(hostedAgents(host, "a: {ttl: 30, public_key: "+statetest.Public(1)+"}"))
			if name == "cut" {
				s.Host("ns.child.test", "_saip.example.com").Put("a" + stolen)
			}
			host.Drop("a._saip.example.com")
			host.Put(test.lead)
			result := s.Revoke("a")
			if result.Confirmed {
				t.Fatalf("confirmed: %+v", result)
			}
			statetest.Want(t, result.Zones, test.way)
			host.Drop(strings.Fields(test.lead)[0] + ".example.com")
			if result = s.Revoke("a"); !result.Confirmed || result.CachedUntil.Sub(s.State.Now()) < 900*time.Second {
				t.Fatalf("with the way removed, which caches keep for 900 s: %+v", result)
			}
		})
	}
}

func TestAnAliasToAnotherKeyHoldsNothingUp(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	s.Host("ns.other.test", "example.net").Put(`b 60 TXT "v=saip1; pk=` + statetest.Public(2) + `"` + "\nloop 60 CNAME loop")
	s.Apply(hostedAgents(host, "a: {}, b: {}"))
	host.Drop("a._saip.example.com")
	host.Drop("b._saip.example.com")
	host.Put("a._saip 60 CNAME b.example.net.\nb._saip 60 CNAME loop.example.net.")
	if result := s.Revoke("a", "b"); !result.Confirmed {
		t.Fatalf("%+v", result)
	}
}

func TestAServedZoneIsFollowedWithNoServerRunning(t *testing.T) {
	s := statetest.New(t)
	s.Host("ns.other.test", "example.net").Put(`copy 60 TXT "v=saip1; pk=` + statetest.Public(1) + `"`)
	s.Write("zone", "$TTL 60\n@ SOA ns.test. h 1 1 1 1 1\n@ NS ns.test.\n* CNAME copy.example.net.\n")
	s.Apply("zones: {example.com: {file: zone}}\ndomains: {example.com: {saip: {agents: {a: {public_key: " + statetest.Public(1) + "}}}}}")
	if result := s.Revoke("a"); result.Confirmed {
		t.Fatalf("the wildcard leads to the key: %+v", result)
	}
}

func TestATrialAsksNobody(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {a: {}}}, dkim: {keys: {esp: {delegate: k.example.net}}}}}")
	if result := s.Revoke("a", "esp"); !result.Confirmed || s.DNS.Asked.Load() != 0 {
		t.Fatalf("%d questions, and %+v", s.DNS.Asked.Load(), result)
	}
}

func TestTheNSHostsAreAskedThoughNobodyListedThem(t *testing.T) {
	s := statetest.New(t)
	secondary := s.Secondary("ns1.test", "example.com")
	s.Apply("zones: {example.com: {nameservers: [ns1.test, ns2.test], transfer: {allow: [127.0.0.0/8]}}}\ndomains: {example.com: {saip: {agents: {a: {}}}}}")
	secondary.Frozen.Store(true)
	result := s.Revoke("a")
	if statetest.Want(t, result, "ns1.test.: it still serves", "ns2.test, a nameserver of example.com, was not checked"); result.Confirmed {
		t.Fatal("confirmed while a secondary serves the key")
	}
	secondary.Frozen.Store(false)
	if result := s.Revoke("a"); !result.Confirmed || result.Zones[0].Servers != 1 {
		t.Fatalf("%+v", result)
	}
}

func TestARefusedNameHoldsUpNoOther(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	var agents []string
	for n := range 60 {
		agents = append(agents, fmt.Sprintf("a%02d: {}", n))
	}
	s.Apply(hostedAgents(host, strings.Join(agents, ", ")))
	for n := range 57 {
		host.Refuse(fmt.Sprintf("a%02d._saip.example.com", n), true)
	}
	host.Refuse("_keyzone.example.com", true)
	result := s.Revoke("a0*", "a[1-4]*", "a5[0-7]")
	if statetest.Want(t, result.Zones, "a00._saip.example.com could not be written"); result.Confirmed || len(statetest.Values(host, "a57._saip.example.com")) > 0 {
		t.Fatalf("%+v", result)
	}
	if result := s.Revoke("a58"); !result.Confirmed || len(result.Failures) > 0 {
		t.Fatalf("a later revocation: %+v", result)
	}
	if s.Rotate("a59"); s.States("a59") != "active pending" || !s.Identity("a59").Confirmed {
		t.Fatalf("a rotation beside them: %+v", s.Identity("a59"))
	}
}

func TestAMarkerIsNotPutBesideSomeoneElsesKey(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	s.Apply("zones: {example.com: " + host.Settings + "}\ndomains: {example.com: {dkim: {keys: {mail: {algorithm: ed25519}}}}}")
	host.Put(`mail._domainkey 60 TXT "` + statetest.DKIM(1) + `"`)
	s.Run()
	statetest.Want(t, s.Health().Zones[0].Problems, "`keyzone revoke mail._domainkey.example.com` takes keyzone's out")
	result := s.Revoke("mail")
	if s.Run(); !result.Confirmed || !slices.Equal(statetest.Values(host, "mail._domainkey.example.com"), []string{statetest.DKIM(1)}) || len(s.Health().Zones[0].Problems) > 0 {
		t.Fatalf("%+v, and %+v", result, s.Health())
	}
}

func TestNoSearchFromBeforeARevocationConfirmsIt(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test], transfer: {allow: [127.0.0.0/8]}}}\ndomains: {example.com: {saip: {agents: {a: {}}}}}")
	secondary := s.Secondary("ns.test", "example.com")
	secondary.Records()
	secondary.Frozen.Store(true)
	if result := s.Revoke("a"); result.Confirmed {
		t.Fatalf("the NS host has come up since the last search, and has the key: %+v", result)
	}
}
