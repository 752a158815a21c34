package plan_test

import (
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

const movingApex = "$TTL 300\n@ SOA ns.example.net. admin 1 1h 1h 1w 60\n@ NS ns.example.net.\n"

// mover is a site to which example.com moves from a signer that kept its keys in PEM.
type mover struct {
	*statetest.Site
	parent   *statetest.Host
	ksk, zsk dnssec.Key
}

func newMover(t *testing.T, algorithm dnssec.Algorithm) *mover {
	m := &mover{Site: statetest.New(t)}
	m.parent, m.ksk, m.zsk = m.Host("a.nic.test", "com"), m.key("ksk.pem", dnssec.KSK, algorithm), m.key("zsk.pem", dnssec.ZSK, algorithm)
	m.Write("z", movingApex+dnskeyLine(86400, m.ksk)+dnskeyLine(86400, m.zsk))
	m.parentTrusts(m.ksk)
	return m
}

func (m *mover) key(file string, role dnssec.Role, algorithm dnssec.Algorithm) dnssec.Key {
	private, err := algorithm.Generate()
	m.Check(err)
	der, err := x509.MarshalPKCS8PrivateKey(private)
	m.Check(err)
	m.Write(file, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	key, err := dnssec.NewKey(role, algorithm, private.Public(), "")
	m.Check(err)
	return key
}

func dnskeyLine(ttl int, key dnssec.Key) string {
	return fmt.Sprintf("@ %d DNSKEY %s\n", ttl, zone.DataText(dns.TypeDNSKEY, key.DNSKEY))
}

func (m *mover) parentTrusts(key dnssec.Key) {
	m.parent.Drop("example.com")
	m.parent.Put("example 60 NS ns.example.net.\nexample 60 DS " + zone.DataText(dns.TypeDS, key.DS(statetest.Name("example.com"))))
}

func (m *mover) config(signing string) string {
	return fmt.Sprintf("zones: {example.com: {file: z, parent: [%q], dnssec: %s}}", m.parent.Address, signing)
}

func (m *mover) count(rrtype uint16, holding []byte) (count int) {
	for _, record := range m.Served("example.com") {
		if record.Type == rrtype && strings.Contains(string(record.Data), string(holding)) {
			count++
		}
	}
	return count
}

func (m *mover) signingTags() (tags string) {
	for _, key := range m.Health().Zones[0].DNSSEC.Keys {
		if key.Signing {
			tags += fmt.Sprint(key.Tag, " ")
		}
	}
	return tags
}

const bothKeys = "import: [ksk.pem, zsk.pem]"

func TestAZoneThatWouldBeBogusIsRefused(t *testing.T) {
	m := newMover(t, dnssec.Ed25519)
	other := m.key("other.pem", dnssec.KSK, dnssec.Ed25519)
	m.Write("other.pem.key", dnskeyLine(60, other))
	for _, signing := range []string{"true", "false", "{import: [other.pem]}"} {
		_, err := m.Store(m.config(signing))
		statetest.Want(t, err, "matches no key", fmt.Sprint(m.ksk.Tag()))
		if health := m.Health(); len(health.Zones) > 0 || len(health.Problems) == 0 {
			t.Fatalf("with %s: %+v", signing, health)
		}
	}
	if report := m.Apply(m.config("{" + bothKeys + "}")); len(report.Failures) > 0 || len(m.Health().Zones[0].Problems) > 0 {
		t.Fatalf("%v %+v", report, m.Health())
	}
}

func TestADSThatStopsMatchingIsAProblemUntilItMatches(t *testing.T) {
	m := newMover(t, dnssec.Ed25519)
	m.Apply(m.config("{" + bothKeys + "}"))
	m.parentTrusts(m.zsk) // it is published, and does not sign the DNSKEY set
	for range 2 {
		m.Pass(time.Minute)
		statetest.Want(t, m.Run().Failures, "matches no key")
		statetest.Want(t, m.Health().Zones[0], "DSMismatch:true", "bogus")
	}
	m.parent.Drop("com") // it no longer answers, which settles nothing
	m.parent.Drop("example.com")
	m.Pass(time.Minute)
	statetest.Want(t, m.Run().Failures, "matches no key")
	m.parent.Put("@ 60 SOA a.nic.test. admin 1 60 60 600 30")
	m.parentTrusts(m.ksk)
	m.Pass(time.Minute)
	if report := m.Run(); len(report.Failures) > 0 || m.Health().Zones[0].DSMismatch || strings.Count(fmt.Sprint(m.Trail("example.com")), "failed") != 1 {
		t.Fatalf("%v %v", report, m.Trail("example.com"))
	}
}

func TestForgottenKeysCanBeImportedLater(t *testing.T) {
	m := newMover(t, dnssec.ECDSAP256SHA256)
	_, err := m.Planner.Apply(t.Context(), m.Declare(m.config("true")), plan.Options{IgnoreParentDS: true})
	m.Check(err)
	statetest.Want(t, m.Run().Failures, "matches no key")
	if m.count(dns.TypeDNSKEY, nil) != 4 {
		t.Fatal("the earlier signer's keys are not published")
	}
	m.Pass(time.Minute)
	if report := m.Apply(m.config("{" + bothKeys + "}")); len(report.Failures) > 0 || m.count(dns.TypeDNSKEY, nil) != 2 {
		t.Fatalf("%v %+v", report, m.Health())
	}
	statetest.Want(t, m.signingTags(), fmt.Sprint(m.ksk.Tag(), m.zsk.Tag()))
}

func TestImportedKeysKeepTheirAlgorithm(t *testing.T) {
	m := newMover(t, dnssec.RSASHA512)
	planned, err := m.Planner.Preview(t.Context(), m.Declare(m.config("{algorithm: ed25519, "+bothKeys+"}")), plan.Options{})
	m.Check(err)
	statetest.Want(t, planned.Items, "algorithm rollover from rsasha512 to ed25519")
	m.Apply(m.config("{" + bothKeys + "}"))
	m.Apply(m.config("true"))
	planned, err = m.Store(m.config("true"))
	if m.Check(err); len(planned.Items) > 0 || len(m.Health().Zones[0].DNSSEC.Rollovers) > 0 {
		t.Fatalf("%v %+v", planned.Items, m.Health().Zones[0].DNSSEC)
	}
}

func TestANewZSKWaitsForTheEarlierSignersTTL(t *testing.T) {
	for name, c := range map[string]struct {
		fileTTL, liveTTL int
		want             time.Duration
	}{"the file": {86400, 0, 24 * time.Hour}, "the nameserver": {60, 172800, 48 * time.Hour}, "nothing": {0, 0, 24 * time.Hour}} {
		t.Run(name, func(t *testing.T) {
			m := newMover(t, dnssec.Ed25519)
			m.Write("z", movingApex+dnskeyLine(c.fileTTL, m.ksk)+dnskeyLine(c.fileTTL, m.zsk))
			var earlier *statetest.Host
			if c.liveTTL > 0 {
				earlier = m.Host("ns.example.net", "example.com")
				earlier.Put(dnskeyLine(c.liveTTL, m.ksk))
			}
			config := m.config("{zsk_lifetime: 1m, " + bothKeys + "}")
			_, err := m.Store(config)
			if m.Check(err); earlier != nil {
				earlier.Drop("example.com")
			}
			m.Run()
			for start := m.State.Now(); strings.Contains(m.signingTags(), fmt.Sprint(" ", m.zsk.Tag(), " ")); m.Run() {
				if m.Pass(30 * time.Minute); m.State.Now().Sub(start) > c.want+3*time.Hour {
					t.Fatal("the new key never signs")
				}
			}
			if waited := m.State.Now().Sub(statetest.Start); waited < c.want {
				t.Fatalf("the new key signs after %v", waited)
			}
		})
	}
}

func TestAnotherSignersKeyIsPublishedAndARetiredOneIsNot(t *testing.T) {
	m := newMover(t, dnssec.Ed25519)
	config := m.config("{" + bothKeys + "}")
	m.Apply(config)
	for range 4 {
		m.Pass(20 * 24 * time.Hour)
		m.Run()
	}
	second, alien := m.key("second", dnssec.KSK, dnssec.Ed25519), m.key("alien", dnssec.ZSK, dnssec.ECDSAP256SHA256)
	earlier := movingApex + dnskeyLine(60, m.ksk) + dnskeyLine(60, m.zsk)
	m.Write("z", earlier+dnskeyLine(60, second)+dnskeyLine(60, alien)+"@ CDNSKEY "+zone.DataText(dns.TypeDNSKEY, second.DNSKEY))
	planned, err := m.Store(config)
	m.Check(err)
	statetest.Want(t, planned, fmt.Sprint("another signer's key ", second.Tag()), fmt.Sprint("DNSKEY ", alien.Tag(), " in the file of example.com is left out"))
	m.Run()
	if m.count(dns.TypeDNSKEY, second.DNSKEY) != 1 || m.count(dns.TypeCDS, nil) != 2 || m.count(dns.TypeDNSKEY, m.zsk.DNSKEY)+m.count(dns.TypeDNSKEY, alien.DNSKEY) > 0 {
		t.Fatalf("the zone is %v", m.Served("example.com"))
	}
	m.Write("z", earlier)
	if m.Apply(config); m.count(dns.TypeDNSKEY, second.DNSKEY) > 0 || m.count(dns.TypeCDS, nil) != 1 {
		t.Fatalf("the zone is %v", m.Served("example.com"))
	}
}
