package sim

import (
	"testing"
	"time"
)

func TestAZoneRemovedASecondTimeOutlastsItsDelegationAgain(t *testing.T) {
	e := newEstate(t)
	const parent, child = "zones:\n  example.com: {nameservers: [ns.example.net]}\n", "  _saip.example.com: {nameservers: [ns.example.net]}\n"
	e.apply(parent + child)
	e.apply(parent)
	e.apply(parent + child)
	e.pass(day)
	if e.apply(parent); len(e.stored(zoneOn[childServer])) == 0 {
		t.Fatal("the zone was dropped while caches hold its delegation")
	}
	e.pass(time.Hour + time.Minute)
	if e.must(rotate); len(e.stored(zoneOn[childServer])) > 0 {
		t.Fatal("the zone was not dropped")
	}
}
