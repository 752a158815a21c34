// Package observe asks nameservers, and a zone's parent, what they show. It writes
// nothing to them. What they have all shown goes into the state, where it starts
// the waits for caches.
package observe

import (
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/state"
)

// Observer looks at the DNS of one state's zones. It is safe for concurrent use.
type Observer struct {
	state       *state.State
	network     query.Network
	delegations delegationCache
	hosts       hostCache
}

// New gives an observer that asks through network.
func New(s *state.State, network query.Network) *Observer {
	return &Observer{state: s, network: network}
}
