package plan

import (
	"context"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// EndMove stops publishing at the hosts that a zone is leaving, on the operator's word that no resolver is led there.
func EndMove(ctx context.Context, s *state.State, origin zone.Name) error {
	return s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		z, err := ch.KnownZone(origin)
		if err != nil {
			return err
		}
		hosts, err := z.FormerHosts()
		if err == nil && len(hosts) == 0 {
			return fault.Inputf("%s is not moving", origin.Bare())
		}
		for i := 0; err == nil && i < len(hosts); i++ {
			err = hosts[i].EndMove("the operator has said that the move is done")
		}
		return err
	})
}
