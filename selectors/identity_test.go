package selectors

import (
	"crypto/ed25519"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

var start = time.Date(2027, time.March, 1, 12, 0, 0, 0, time.UTC)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func declared(t *testing.T, protocol records.Protocol, edit func(*Spec)) *Identity {
	domain, err := zone.ParseName("example.com")
	check(t, err)
	id := &Identity{Spec: NewSpec(protocol, domain, "a")}
	id.Spec.Algorithm, id.Spec.TTL, id.Spec.Drain = records.Ed25519, 300, time.Hour
	edit(&id.Spec)
	return id
}

// add makes the next key pending, and gives its label.
func add(t *testing.T, id *Identity, now time.Time) string {
	t.Helper()
	label, _, _ := id.NextLabel(now)
	seed := fmt.Appendf(nil, "%032d", len(id.Keys))
	_, err := id.Add(records.PublicKey{Algorithm: records.Ed25519, Bytes: ed25519.NewKeyFromSeed(seed)[ed25519.SeedSize:]}, label, now)
	check(t, err)
	_, err = id.Publish(now)
	check(t, err)
	return label
}

func rotate(t *testing.T, id *Identity, now time.Time) string {
	t.Helper()
	label := add(t, id, now)
	id.Observe(label, id.Spec.TTL, 60, now)
	check(t, id.Activate(now.Add(time.Hour)))
	return label
}

func TestDatedLabelsNeverRepeatThoughTheClockGoesBack(t *testing.T) {
	id := declared(t, records.ProtocolUASI, func(spec *Spec) { spec.Dated = true })
	var labels []string
	for _, days := range []int{0, 0, 1, -5} {
		labels = append(labels, rotate(t, id, start.AddDate(0, 0, days)))
	}
	if got := strings.Join(labels, " "); got != "a-20270301 a-20270301-2 a-20270302 a-20270302-2" {
		t.Fatal(got)
	}
}

func TestARingsLabelRestsBeforeItIsUsedAgain(t *testing.T) {
	id := declared(t, records.ProtocolDKIM, func(spec *Spec) { spec.Ring = []string{"s1", "s2"} })
	rotate(t, id, start)
	rotate(t, id, start)
	if label, _, ok := id.NextLabel(start); ok {
		t.Fatalf("%s is offered while its key drains", label)
	}
	ended := start.AddDate(0, 0, 1)
	check(t, id.Retire(id.Newest(Draining), ended))
	if label, free, ok := id.NextLabel(ended); !ok || label != "s1" || !free.Equal(ended.Add(CoolingOff)) {
		t.Fatal(label, free, ok)
	}
}

func TestAWaitCountsFromObservationByWhatCachesMayHold(t *testing.T) {
	id := declared(t, records.ProtocolSAIP, func(*Spec) {})
	label := add(t, id, start)
	if _, ok := id.Settles(label); ok {
		t.Fatal("a record that nobody has seen settles")
	}
	seen := start.Add(time.Hour)
	id.Observe(label, 900, 60, seen)
	if at, _ := id.Settles(label); at.Sub(seen) != 61*time.Second {
		t.Fatalf("a new name waits %s, and not for the negative TTL", at.Sub(seen))
	}
	check(t, id.Activate(seen))
	add(t, id, seen)
	id.Observe(label, 300, 60, seen)
	if at, _ := id.Settles(label); at.Sub(seen) != 901*time.Second {
		t.Fatalf("a changed RRset waits %s, and not for the TTL that a server gave", at.Sub(seen))
	}
}

func TestARevocationEndsEveryKeyInItsProtocolsForm(t *testing.T) {
	for protocol, marker := range map[records.Protocol]string{records.ProtocolUASI: "", records.ProtocolDKIM: "v=DKIM1; p="} {
		id := declared(t, protocol, func(spec *Spec) { spec.Dated = true })
		labels := []string{rotate(t, id, start), rotate(t, id, start), add(t, id, start)}
		id.Revoke("stolen", start)
		id.Revoke("again", start.Add(time.Hour))
		for _, label := range labels {
			set, err := id.Render(label)
			check(t, err)
			var value string
			for _, rdata := range set.Data {
				value += zone.JoinTXT(rdata)
			}
			if value != marker {
				t.Errorf("%s holds %q", label, value)
			}
		}
		if _, err := id.Add(id.Keys[0].PublicKey(), "b", start); err == nil || id.InService() || id.Revocation.Reason != "stolen" {
			t.Errorf("%+v", id)
		}
	}
}

func TestOneKeyIsRevokedAlone(t *testing.T) {
	id := declared(t, records.ProtocolSAIP, func(*Spec) {})
	rotate(t, id, start)
	label := rotate(t, id, start)
	id.RevokeKey(id.Newest(Draining), start)
	if set, err := id.Render(label); err != nil || len(set.Data) != 1 || !id.InService() || id.Revocation != nil {
		t.Fatalf("%v, %+v", err, id)
	}
}
