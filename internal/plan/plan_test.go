package plan_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/statetest"
)

const header = "$TTL 60\n@ SOA ns.test. h 1 1 1 1 1\n@ NS ns.test.\n"

func TestANameThatHoldsSomeoneElsesRecordIsRefusedAlone(t *testing.T) {
	theirs := `mail._domainkey 60 TXT "` + statetest.DKIM(1) + `"` + "\na._saip 60 TXT \"v=saip1; pk=" + statetest.Public(2) + "\"\n" +
		"esp._domainkey 60 TXT p=\n_uasi-policy 60 TXT \"v=UASI1; p=none\"\nb._saip 60 TXT site-verification\n"
	const domains = "\ndomains: {example.com: {saip: {agents: {a: {}, b: {}}}, uasi: {policy: {mode: enforce}}, dkim: {keys: {mail: {}, esp: {}}}}}"
	for _, served := range []bool{true, false} {
		s := statetest.New(t)
		host := s.Host("ns.host.test", "example.com")
		server, settings := statetest.Server(host), host.Settings
		if host.Put(theirs); served {
			s.Write("zone", header+theirs)
			server, settings = s.Secondary("ns.test", "example.com"), "{file: zone}"
		}
		text := "zones: {example.com: " + settings + "}" + domains
		preview, err := s.Planner.Preview(t.Context(), s.Declare(text), plan.Options{})
		s.Check(err)
		applied, err := s.Store(text)
		if s.Check(err); len(applied.Refused) != 4 || !slices.Equal(preview.Refused, applied.Refused) {
			t.Fatalf("plan refuses %q, and apply %q", preview.Refused, applied.Refused)
		}
		s.Run()
		for name, count := range map[string]int{"mail._domainkey": 1, "a._saip": 1, "_uasi-policy": 1, "b._saip": 2} {
			if values := statetest.Values(server, name+".example.com"); len(values) != count {
				t.Errorf("%s holds %q", name, values)
			}
		}
	}
}

func TestAFileMayNotHideOrSpoilAKey(t *testing.T) {
	const text = "zones: {example.com: {file: zone}}\ndomains: {example.com: {saip: {agents: {a: {}}}, dkim: {keys: {mail: {algorithm: ed25519}}}}}"
	s := statetest.New(t)
	s.Write("zone", header)
	s.Apply(text)
	for line, want := range map[string]string{
		"_saip NS ns.example.net.": "hides a._saip", "a._saip NS ns.example.net.": "hides a._saip", "_domainkey DNAME example.net.": "below the DNAME",
		`mail._domainkey TXT "` + statetest.DKIM(1) + `"`: "would reject both",
	} {
		s.Write("zone", header+line+"\n")
		if _, err := s.Store(text); !fault.IsInput(err) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", line, err)
		}
	}
	s.Write("zone", header+"other NS ns.example.net.\n")
	s.Apply(text)
}

func TestAChildIsDelegatedOnlyOnceItsServersAnswer(t *testing.T) {
	s := statetest.New(t)
	host, child := s.Host("ns.host.test", "example.com"), s.Secondary("ns.child.test", "_saip.example.com")
	const domains = "}\ndomains: {example.com: {saip: {agents: {a: {}}}}}"
	s.Apply("zones: {example.com: " + host.Settings + domains)
	child.Down.Store(true)
	report := s.Apply("zones: {example.com: " + host.Settings + ", _saip.example.com: {nameservers: [ns.child.test]}" + domains)
	if statetest.Want(t, report.Unconfirmed, "not delegated"); len(statetest.Values(host, "a._saip.example.com")) != 1 || slices.Contains(s.Trail("_saip.example.com"), "delegated") {
		t.Fatalf("the parent holds %v", host.Records())
	}
	child.Down.Store(false)
	s.Pass(time.Minute)
	if report := s.Run(); len(report.Unconfirmed) > 0 || len(statetest.Values(host, "a._saip.example.com")) != 0 || !slices.Contains(s.Trail("_saip.example.com"), "delegated") {
		t.Fatalf("%+v, and the parent holds %v", report, host.Records())
	}
}

func TestAPreviewWritesNothing(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	before := len(host.Records())
	preview, err := s.Planner.Preview(t.Context(), s.Declare("zones: {example.com: "+host.Settings+"}\ndomains: {example.com: {saip: {agents: {a: {}}}}}"), plan.Options{})
	if s.Check(err); len(preview.Items) != 2 || len(s.Health().Zones) > 0 || len(host.Records()) != before {
		t.Fatalf("%+v", preview)
	}
}

// A zone transfer can hold names outside its zone.
func TestImportPassesOverARecordOutsideTheZone(t *testing.T) {
	s := statetest.New(t)
	host := s.Host("ns.host.test", "example.com")
	host.Put(`mail._domainkey 60 TXT "` + statetest.DKIM(1) + `"` + "\n" + `mail._domainkey.example.org. 60 TXT "` + statetest.DKIM(2) + `"`)
	cfg := s.Declare("zones: {example.com: " + host.Settings + "}").Config
	found, err := s.Planner.Import(t.Context(), cfg, statetest.Name("example.com"))
	if s.Check(err); len(found.Adopted) != 1 || found.Adopted[0].Bare() != "mail._domainkey.example.com" {
		t.Errorf("it adopts %v", found.Adopted)
	}
}
