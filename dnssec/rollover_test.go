package dnssec_test

import (
	"bytes"
	"encoding/binary"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/zone"
)

// keyWithTag gives a key whose last bytes are chosen to make its tag come out so.
func keyWithTag(t *testing.T, role dnssec.Role, tag uint16) dnssec.Key {
	key := dnssec.Key{Role: role, DNSKEY: []byte{1, 0, 3, byte(dnssec.Ed25519), 0xff, 0xff, 0xff, 0xff, 0, 0}}
	for filler := range 1 << 16 {
		if binary.BigEndian.PutUint16(key.DNSKEY[8:], uint16(filler)); key.Tag() == tag {
			return key
		}
	}
	t.Fatalf("no key has the tag %d", tag)
	return key
}

func TestKeysWithTagZeroOrATakenTagAreDiscarded(t *testing.T) {
	tags := []uint16{0, 7, 7, 0, 9}
	var ring dnssec.Keyring
	err := ring.Start(dnssec.Settings{}, nil, func(role dnssec.Role, _ dnssec.Algorithm) (dnssec.Key, error) {
		key := keyWithTag(t, role, tags[0])
		tags = tags[1:]
		return key, nil
	}, epoch)
	if err != nil || ring.Keys[0].Tag() != 7 || ring.Keys[1].Tag() != 9 {
		t.Fatalf("got %v, %v", ring.Keys, err)
	}
}

// roller drives a keyring as the schedule does, with every server prompt unless told otherwise.
type roller struct {
	*memory
	facts dnssec.Facts
}

func newRoller(t *testing.T) *roller {
	r := &roller{memory: newMemory(t, dnssec.Ed25519, dnssec.NSEC3)}
	r.settings.PropagationDelay = 10 * time.Second
	r.facts = dnssec.Facts{Origin: apex, Whole: true, Version: 1, Confirmed: 1, DNSKEYTTL: 300, MaxTTL: 5000}
	r.parentHolds(7200, r.ring.DS(apex, r.settings).Data...)
	return r
}

func (r *roller) parentHolds(ttl uint32, data ...[]byte) {
	r.facts.Parent = []zone.RRset{{TTL: ttl, Data: data}, {TTL: ttl, Data: data}}
}

// after lets time pass, and demands that the steps then taken hold want; "" for none.
func (r *roller) after(seconds int, want string) {
	r.t.Helper()
	r.now = r.now.Add(time.Duration(seconds) * time.Second)
	var steps []string
	for {
		r.facts.Now = r.now
		step, err := r.ring.Advance(r.settings, r.facts, r.makeKey)
		if err != nil {
			r.t.Fatal(err)
		}
		if step == "" {
			break
		}
		steps = append(steps, step)
		r.commit(r.reviewAll)
		if flaws := dnssec.Verify(apex, r.sets(), r.now); slices.ContainsFunc(flaws, dnssec.Flaw.Breaks) {
			r.t.Fatalf("%s: %v", step, flaws)
		}
	}
	if got := strings.Join(steps, "; "); !strings.Contains(got, want) || want == "" && got != "" {
		r.t.Fatalf("want %q, got %q", want, got)
	}
}

func TestAZSKWaitsForEachCacheFromTheMomentItIsSeen(t *testing.T) {
	r := newRoller(t)
	r.settings.ZSKLifetime = time.Hour
	r.after(3599, "")
	r.facts.Version = 2 // a secondary lags
	r.after(1, "published the new key")
	r.after(100_000, "")
	r.facts.Confirmed = 2
	r.after(0, "")
	r.after(309, "")
	r.settings.ZSKLifetime = 0
	r.after(1, "signing with the new key")
	r.facts.MaxTTL = 60 // a wait never gets shorter
	r.after(5009, "")
	r.after(1, "removed the old key")
	if len(r.ring.Keys) != 2 {
		t.Fatalf("keys left: %v", r.ring.Keys)
	}
}

func TestAKSKStaysUntilEveryParentServerHasTheNewDS(t *testing.T) {
	r := newRoller(t)
	old := r.ring.DS(apex, r.settings).Data[0]
	if err := r.ring.Request(dnssec.KSK); err != nil {
		t.Fatal(err)
	}
	r.after(0, "published the new key")
	if !bytes.Equal(r.ring.DS(apex, r.settings).Data[0], old) || r.ring.Request(dnssec.KSK) == nil {
		t.Fatal("the new DS is offered too soon, or a second rollover is taken on")
	}
	r.after(310, "the new DS can go to the parent")
	r.after(500_000, "")

	// A slow parent does not hold up the ZSK.
	_ = r.ring.Request(dnssec.ZSK)
	r.after(0, "ZSK rollover: published")
	r.after(310, "ZSK rollover: signing")
	r.after(5010, "ZSK rollover: removed")

	fresh := r.ring.DS(apex, r.settings).Data[0]
	r.facts.Parent[0] = zone.RRset{TTL: 60, Data: [][]byte{fresh}}
	r.after(100_000, "")
	r.parentHolds(60, fresh)
	r.after(0, "")
	r.parentHolds(60, old) // the parent goes back, so the wait starts again
	r.after(7000, "")
	r.parentHolds(60, fresh)
	r.after(0, "")
	r.after(7209, "") // the old DS's TTL counts, not the new one's
	r.facts.Parent = nil
	r.after(1, "")
	r.parentHolds(60, fresh)
	r.after(0, "KSK rollover: removed the old key")
}

func TestAnAlgorithmGoesOnlyOnceItsDSIsGone(t *testing.T) {
	r := newRoller(t)
	old := r.ring.DS(apex, r.settings).Data[0]
	r.settings.Algorithm = dnssec.ECDSAP256SHA256
	r.after(0, "signing with both algorithms")
	r.after(5009, "")
	r.after(1, "published the new keys")
	r.after(310, "the new DS can go to the parent")
	fresh := r.ring.DS(apex, r.settings).Data[0]
	r.parentHolds(7200, old, fresh)
	r.after(0, "")
	r.after(100_000, "")
	r.parentHolds(7200, fresh)
	r.after(0, "")
	r.after(7210, "removed the old keys")
	r.after(310, "removed the old signatures")
	if flaws := dnssec.Verify(apex, r.sets(), r.now); len(flaws) > 0 || len(r.ring.Keys) != 2 || r.ring.Keys[0].Algorithm() != dnssec.ECDSAP256SHA256 {
		t.Fatalf("got %v, %v", flaws, r.ring.Keys)
	}
}
