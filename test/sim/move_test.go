package sim

import (
	"context"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/state"
)

func (e *estate) revoke(name string) (result *revoke.Result) {
	e.t.Helper()
	e.must(func(ctx context.Context, c *state.State) (err error) {
		result, err = revokeNamed(ctx, c, mustName(name), revoke.Request{Wait: 20 * time.Millisecond})
		return err
	})
	return result
}

// mustWaitFor demands that a revocation is unconfirmed, also when repeated, until a frozen server catches up.
func (e *estate) mustWaitFor(server, name string) *revoke.Result {
	e.t.Helper()
	for attempt := range 2 {
		if e.revoke(name).Confirmed {
			e.t.Fatalf("revocation %d is confirmed while %s serves the key", attempt+1, server)
		}
	}
	e.thaw(server)
	result := e.revoke(name)
	if !result.Confirmed {
		e.t.Fatalf("still unconfirmed: %+v", result)
	}
	return result
}

func TestARevocationWaitsForTheZoneThatTheIdentityHasLeft(t *testing.T) {
	e := newEstate(t)
	const before = `
domains: {example.com: {saip: {agents: {one: {}}}}}
zones:
  example.com: {nameservers: [ns.example.net], confirm: ["` + mainServer + `"]}
`
	e.apply(before)
	e.freeze(mainServer)
	e.apply(before + `  _saip.example.com: {nameservers: [ns.example.net], confirm: ["` + childServer + `"]}`)
	e.mustWaitFor(mainServer, "one._saip.example.com")
}
