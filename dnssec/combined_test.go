package dnssec_test

import (
	"bytes"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

func (m *memory) dnskeys() [][]byte { return m.nodes[apex].Set(dns.TypeDNSKEY).Data }

// rollCombined goes through a rollover to a combined key, and checks that the parent's DS is good at every step.
func (r *roller) rollCombined() {
	r.t.Helper()
	old := r.ring.DS(apex, r.settings)
	for _, step := range []struct {
		seconds int
		want    string
	}{{0, "published the new key"}, {309, ""}, {1, "signing with the new key"}, {5009, ""}, {1, "the new DS can go"}, {1e6, ""}} {
		if r.after(step.seconds, step.want); !r.ring.Validates(old) {
			r.t.Fatalf("the old DS leads nowhere after %q", step.want)
		}
	}
	r.parentHolds(7200, r.ring.DS(apex, r.settings).Data...)
	r.after(0, "")
	r.after(7209, "")
	r.after(1, "removed the old key")
	if len(r.dnskeys()) != 1 || r.ring.Validates(old) || !r.ring.Validates(r.ring.DS(apex, r.settings)) {
		r.t.Fatalf("the keys are %v", r.ring.Keys)
	}
}

func TestACombinedKeyComesRollsAndGoes(t *testing.T) {
	r := newRoller(t)
	r.settings.Combined, r.settings.ZSKLifetime = true, time.Hour
	r.rollCombined()
	r.after(1e6, "")
	if err := r.ring.Request(dnssec.ZSK); err != nil {
		t.Fatal(err)
	}
	r.rollCombined()
	r.settings.Combined = false
	r.after(0, "ZSK rollover: published")
	r.after(310, "signing with the new key")
	r.settings.ZSKLifetime = 0
	r.after(5010, "removed the old key")
	if len(r.dnskeys()) != 2 || !r.ring.Validates(zone.RRset{Name: apex, Data: r.facts.Parent[0].Data}) {
		t.Fatalf("the keys are %v", r.ring.Keys)
	}
}

func TestAForeignKeyStandsOnlyBesideItsAlgorithm(t *testing.T) {
	r := newRoller(t)
	first := r.ring.Keys[1]
	foreign, err := r.makeKey(dnssec.KSK, dnssec.Ed25519)
	if err != nil {
		t.Fatal(err)
	}
	foreign.InParent = true
	published := func() bool {
		return slices.ContainsFunc(r.dnskeys(), func(rdata []byte) bool { return bytes.Equal(rdata, foreign.DNSKEY) })
	}
	r.ring.Foreign = []dnssec.Key{foreign}
	if r.commit(r.reviewAll); !published() || len(r.ring.DS(apex, r.settings).Data) != 2 {
		t.Fatal("the key or its DS is missing")
	}
	if r.ring.Validates(zone.RRset{Name: apex, Data: [][]byte{foreign.DS(apex)}}) {
		t.Error("the DS of a key that does not sign here is taken for a good one")
	}
	r.settings.Algorithm = dnssec.ECDSAP256SHA256
	r.after(0, "signing with both")
	r.after(5010, "published the new keys")
	r.after(310, "the new DS can go")
	r.parentHolds(7200, r.ring.DS(apex, r.settings).Data...)
	r.after(0, "")
	r.after(7210, "removed the old keys")
	r.after(310, "removed the old signatures")
	if published() || !r.ring.Owns(first) || r.ring.Owns(foreign) {
		t.Errorf("the keyring is %+v", r.ring)
	}
}

func TestEveryVersionHasItsDigest(t *testing.T) {
	m := newMemory(t, dnssec.Ed25519, dnssec.NSEC3)
	m.zonemd = true
	for _, edit := range []func(*dnssec.Editor){
		func(*dnssec.Editor) {},
		func(e *dnssec.Editor) { m.put(e, "\x01a\x01b"+apex, setsOf(t, "\x01a\x01b"+apex, "TXT x")) },
		func(e *dnssec.Editor) { m.put(e, "\x01b"+apex, setsOf(t, "\x01b"+apex, "NS ns.example.net.")) },
		func(e *dnssec.Editor) { m.now = m.now.Add(8 * 24 * time.Hour); m.reviewAll(e) },
	} {
		change := m.commit(edit)
		want := append([]byte{0, 0, 0, byte(change.To), 1, 1}, dnssec.Digest(apex, m.sets(), dns.ZoneMDHashAlgSHA384)...)
		if got := m.nodes[apex].Set(dns.TypeZONEMD).Data; change.To == change.From || len(got) != 1 || !bytes.Equal(got[0], want) {
			t.Fatalf("serial %d has %x, not %x", change.To, got, want)
		}
		if flaws := dnssec.Verify(apex, m.sets(), m.now); len(flaws) > 0 {
			t.Fatal(flaws)
		}
		if again := m.commit(m.reviewAll); len(again.Added) > 0 {
			t.Fatalf("with no edit, %v changed", again.Added)
		}
	}
}
