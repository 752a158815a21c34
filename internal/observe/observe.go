// Package observe asks nameservers, and a zone's parent, what they show. It writes
// nothing to them. What they have all shown goes into the state, where it starts
// the waits for caches.
package observe

import (
	"context"

	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/zone"
)

// Network reaches nameservers.
type Network interface {
	Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (query.Answer, error)
	Nameservers(ctx context.Context, resolver string, origin zone.Name) ([]query.Server, error)
}

// Observer looks at the DNS of one state's zones. It is safe for concurrent use.
type Observer struct {
	state   *state.State
	network Network
}

// New gives an observer that asks through network.
func New(s *state.State, network Network) *Observer { return &Observer{state: s, network: network} }
