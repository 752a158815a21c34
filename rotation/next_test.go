package rotation_test

import (
	"crypto/ed25519"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

const (
	day         = 24 * time.Hour
	negativeTTL = 77
	// A cache still answers in the second in which a TTL reaches 0.
	lastSecond = time.Second
)

// life takes one identity's steps as they come due, with servers that show each change at once.
type life struct {
	t *testing.T
	selectors.Identity
	now time.Time
}

func newLife(t *testing.T, protocol records.Protocol, declare func(*selectors.Spec)) *life {
	domain, _ := zone.ParseName("example.com")
	l := &life{t: t, now: time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)}
	l.Spec = selectors.NewSpec(protocol, domain, "id")
	l.Spec.Algorithm = records.Ed25519
	declare(&l.Spec)
	l.expect(rotation.MakeKey, 0)
	l.expect(rotation.Deliver, 0)
	return l
}

func (l *life) check(err error) {
	l.t.Helper()
	if err != nil {
		l.t.Fatal(err)
	}
}

func (l *life) settle() {
	_, err := l.Publish(l.now)
	l.check(err)
	for _, label := range l.Labels() {
		l.Observe(label, 0, negativeTTL, l.now)
	}
}

// expect demands that the next step is this one, after just this wait, and takes it.
func (l *life) expect(action rotation.Action, wait time.Duration) {
	l.t.Helper()
	l.settle()
	step := rotation.Next(&l.Identity, l.now)
	if delivery := rotation.NextDelivery(&l.Identity); step.Action == "" || delivery.Action != "" && delivery.At.Before(step.At) {
		step = delivery
	}
	if step.At.Before(l.now) {
		step.At = l.now
	}
	if step.Action != action || step.At.Sub(l.now) != wait {
		l.t.Fatalf("want to %s after %v, got to %s after %v", action, wait, step.Action, step.At.Sub(l.now))
	}
	switch l.now = step.At; action {
	case rotation.MakeKey:
		public, _, _ := ed25519.GenerateKey(nil)
		label, _, _ := l.NextLabel(l.now)
		key, err := l.Add(records.PublicKey{Algorithm: records.Ed25519, Bytes: public}, label, l.now)
		l.check(err)
		key.Expires = rotation.Expiry(&l.Identity, key, l.now)
	case rotation.Deliver:
		if l.Delivered = l.Receipt(step.Key); step.Key.State == selectors.Pending {
			l.check(l.Activate(l.now))
		}
	case rotation.Withdraw:
		l.Delivered = selectors.Receipt{}
	case rotation.Swap:
		step.Key.Swapped = true
	case rotation.Retire:
		l.check(l.Retire(step.Key, l.now))
	case rotation.Renew:
		step.Key.Expires = rotation.Expiry(&l.Identity, step.Key, l.now)
	case rotation.Unmark:
		step.Key.Marked = false
	}
}

// shows demands a label's TTL, its number of records, and text that they hold.
func (l *life) shows(label string, ttl uint32, count int, text string) {
	l.t.Helper()
	set, err := l.Render(label)
	l.check(err)
	var all string
	for _, rdata := range set.Data {
		all += zone.JoinTXT(rdata) + "\n"
	}
	if len(set.Data) != count || count > 0 && set.TTL != ttl || !strings.Contains(all, text) {
		l.t.Fatalf("%s has TTL %d and:\n%s", label, set.TTL, all)
	}
}

func TestDatedLabels(t *testing.T) {
	l := newLife(t, records.ProtocolUASI, func(spec *selectors.Spec) { spec.Dated, spec.Rotate = true, "90d" })
	l.shows("id-20270101", 3600, 1, "; x=")
	l.expect(rotation.MakeKey, 90*day)
	l.expect(rotation.Deliver, negativeTTL*time.Second+lastSecond)
	l.shows("id-20270101", 300, 1, "")
	l.expect(rotation.Retire, 49*time.Hour)
	l.shows("id-20270101", 0, 0, "")

	// Neither a second rotation on one day nor a clock set back brings a label round again.
	l.RotateNow, l.now = true, l.now.Add(-10*day)
	if label, _, _ := l.NextLabel(l.now); label != "id-20270401-2" {
		t.Fatalf("the next label is %s", label)
	}
}

func TestMissedRotationsCatchUpOnce(t *testing.T) {
	l := newLife(t, records.ProtocolSAIP, func(spec *selectors.Spec) { spec.Rotate = "1d" })
	l.now = l.now.Add(100 * day)
	l.expect(rotation.MakeKey, 0)
	l.shows("id", 300, 2, "")
	l.expect(rotation.Deliver, 300*time.Second+lastSecond)
	l.shows("id", 300, 2, "; exp=")
	l.expect(rotation.Retire, 65*time.Minute)
	l.shows("id", 300, 1, "")
	l.expect(rotation.MakeKey, day-65*time.Minute)
}

func TestAChangeInPlaceFirstLowersTheTTL(t *testing.T) {
	l := newLife(t, records.ProtocolApertoID, func(spec *selectors.Spec) { spec.Rotate, spec.Tags.URL = "60d", "https://example.com/" })
	l.expect(rotation.MakeKey, 60*day)
	l.shows("id", 60, 1, "")
	l.expect(rotation.Swap, time.Hour+lastSecond)
	l.expect(rotation.Deliver, time.Minute+lastSecond)
	l.shows("id", 3600, 1, "")
	if l.Keys[0].State != selectors.Retired {
		t.Fatalf("the old key is %s", l.Keys[0].State)
	}
}

func TestAnExpiryIsRenewedWhereNothingRotates(t *testing.T) {
	l := newLife(t, records.ProtocolApertoID, func(spec *selectors.Spec) { spec.Tags.URL = "https://example.com/" })
	for range 3 {
		l.expect(rotation.Renew, 69*day-time.Hour)
		l.expect(rotation.Deliver, 0)
	}
}

func TestARingLabelCoolsOff(t *testing.T) {
	l := newLife(t, records.ProtocolDKIM, func(spec *selectors.Spec) { spec.Ring = []string{"s1", "s2"} })
	l.RotateNow = true
	l.expect(rotation.MakeKey, 0)
	l.expect(rotation.Deliver, negativeTTL*time.Second+lastSecond)
	l.RotateNow = true
	l.expect(rotation.Retire, 7*day+time.Hour)
	l.expect(rotation.MakeKey, 30*day)
	l.shows("s1", 3600, 1, "v=DKIM1")
}

func TestAMarkerStaysWhileDeclaredAndForThirtyDays(t *testing.T) {
	l := newLife(t, records.ProtocolDKIM, func(*selectors.Spec) {})
	l.Revoke("", l.now)
	l.expect(rotation.Withdraw, 0)
	l.shows("id", 300, 1, "p=\n")
	if _, err := l.Add(records.PublicKey{}, "id", l.now); err == nil || rotation.Next(&l.Identity, l.now).Action != "" {
		t.Fatal("a revoked identity has a step to take")
	}
	l.Remove(l.now)
	l.expect(rotation.Unmark, 30*day)
	l.shows("id", 0, 0, "")
	if l.Declare(l.Spec); l.Revocation == nil || rotation.Next(&l.Identity, l.now).Action != "" {
		t.Fatal("declaring it again has brought it back")
	}
}

func TestARemovedIdentityDrainsAndCanComeBack(t *testing.T) {
	l := newLife(t, records.ProtocolSAIP, func(*selectors.Spec) {})
	l.Remove(l.now)
	if l.Declare(l.Spec); l.Keys[0].State != selectors.Active {
		t.Fatalf("the key is %s", l.Keys[0].State)
	}
	l.Remove(l.now)
	l.expect(rotation.Retire, 65*time.Minute)
	l.expect(rotation.Withdraw, 0)
	l.expect(rotation.Forget, 30*day)
}

func TestAWaitGoesByTheLongestTTLLatelyServed(t *testing.T) {
	l := newLife(t, records.ProtocolSAIP, func(spec *selectors.Spec) { spec.TTL = 7200 })
	l.Spec.TTL = 10
	l.settle()
	l.now, l.RotateNow = l.now.Add(time.Hour), true
	l.expect(rotation.MakeKey, 0)
	l.expect(rotation.Deliver, time.Hour+lastSecond)
}

func TestALongerDrainHoldsForAKeyThatAlreadyDrains(t *testing.T) {
	l := newLife(t, records.ProtocolSAIP, func(*selectors.Spec) {})
	l.RotateNow = true
	l.expect(rotation.MakeKey, 0)
	l.expect(rotation.Deliver, 5*time.Minute+lastSecond)
	for _, drain := range []time.Duration{day, time.Minute, day, time.Minute} {
		spec := l.Spec
		spec.Drain = drain
		l.Declare(spec)
	}
	l.expect(rotation.Retire, day+5*time.Minute)
}
