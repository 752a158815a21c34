package sim

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

// The public keys of the first two test vectors in RFC 8032 §7.1.
const (
	stolenKey = "11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"
	freshKey  = "PUAXw-hDiVqStwqnTRt-vJyYLM8uxJaMwM1V8Sr0Zgw"
)

const twoZones = `
zones:
  example.com: {nameservers: [ns.example.net]}
  example.org: {file: other.zone, confirm: ["` + otherServer + `"]}
domains:
  example.com: {saip: {agents: {one: {public_key: ` + stolenKey + `}}}}
`

func TestARevocationCoversACopyInAnotherZonesFile(t *testing.T) {
	e := newEstate(t)
	e.write("other.zone", baseZone(1, 0)+`old._saip 1d TXT "v=saip1; pk=`+stolenKey+`"`+"\n")
	e.apply(twoZones)
	e.freeze(otherServer)
	if left := e.mustWaitFor(otherServer, "one._saip.example.com").CachedUntil.Sub(e.now); left < day {
		t.Fatalf("caches are said to forget a record with a TTL of a day in %v", left)
	}
}

func TestARevocationCoversACopyThatDrainsUnderAnotherName(t *testing.T) {
	e := newEstate(t)
	const other = "  example.org: {saip: {agents: {two: {ttl: 7200, public_key: %s}}}}"
	e.write("other.zone", baseZone(1, 0))
	e.apply(strings.Replace(twoZones, "one: {public_key: "+stolenKey+"}", "three: {}", 1) + fmt.Sprintf(other, stolenKey))
	e.apply(twoZones + fmt.Sprintf(other, freshKey))
	e.pass(2*time.Hour + time.Minute)
	e.must(rotate)
	e.freeze(otherServer)
	if left := e.mustWaitFor(otherServer, "one._saip.example.com").CachedUntil.Sub(e.now); left < 2*time.Hour {
		t.Fatalf("caches are said to forget a record with a TTL of two hours in %v", left)
	}
}
