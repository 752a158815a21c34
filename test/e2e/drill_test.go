package e2e

import (
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
)

const drillZone = `
zones:
  example.com: {nameservers: [ns1.example.net], negative_ttl: 2}
domains:
  example.com:
`

// drills holds, for each protocol, an identity that is rotated and revoked, and one that is left alone.
var drills = map[string]struct{ config, refusal string }{
	"saip": {`    saip:
      agents:
        target: {ttl: 2, drain: 3s, deliver: {dir: target}}
        bystander: {ttl: 2, deliver: {dir: bystander}}
`, "no_key"},
	"uasi": {`    uasi:
      policy: {mode: enforce}
      keys:
        target: {ttl: 2, drain: 3s, labels: dated, deliver: {dir: target}}
        bystander: {ttl: 2, deliver: {dir: bystander}}
`, "none"},
	"apertoid": {`    apertoid:
      policy: {mode: reject}
      agents:
        target: {url: "https://agents.example.com/a", ttl: 2, drain: 3s, labels: dated, deliver: {dir: target}}
        bystander: {url: "https://agents.example.com/b", ttl: 2, deliver: {dir: bystander}}
`, "revoked"},
}

// TestDrill has clients sign without pause to a server that asks Unbound, which
// asks keyzone serve, each in a process of its own. Nothing but the
// published policy turns a request away.
func TestDrill(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	for protocol, drill := range drills {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, drillZone+drill.config)
			s.serve()
			s.awaitStates("target", "active", false)
			s.awaitStates("bystander", "active", false)
			receiver := startReceiver(t, s.unbound("example.com").Addr)
			target, bystander := startSender(t, receiver, s.path("target")), startSender(t, receiver, s.path("bystander"))
			target.awaitSince(time.Now())

			s.must("rotate", "target")
			s.awaitStates("target", "retired active", false)
			target.awaitSince(time.Now())

			revokedAt := time.Now()
			bound := decode[struct {
				CachedUntil time.Time `json:"cached_until"`
			}](t, s.must("revoke", "target", "--json")).CachedUntil
			target.awaitSince(bound.Add(2 * time.Second))
			bystander.awaitSince(time.Now())

			var keys []string
			var lastAccepted time.Time
			sent := target.stop()
			for _, a := range sent {
				switch refused := a.Status == http.StatusForbidden && strings.Contains(a.Reply, "result "+drill.refusal+","); {
				case a.accepted("target") && a.Start.After(bound):
					t.Fatalf("accepted %s after the printed bound: %v", a.Start.Sub(bound), a)
				case a.accepted("target"):
					keys, lastAccepted = append(keys, a.Key), a.Start
				case !refused || a.End.Before(revokedAt):
					t.Fatalf("turned away for another cause than the revocation: %v", a)
				}
			}
			if keys = slices.Compact(keys); len(keys) != 2 {
				t.Errorf("want the old key accepted and then the new, got %q", keys)
			}
			others := bystander.stop()
			for _, a := range others {
				if !a.accepted("bystander") {
					t.Fatalf("the bystander was disturbed: %v", a)
				}
			}
			t.Logf("%d and %d requests; the last accepted began %s before the bound", len(sent), len(others), bound.Sub(lastAccepted))
		})
	}
}
