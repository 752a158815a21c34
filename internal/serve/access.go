package serve

import (
	"context"
	"errors"
	"slices"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// transferAccess is the TSIG keys and transfer policies of the stored declaration.
type transferAccess struct {
	Keys     []authserver.Key
	Policies map[zone.Name]authserver.TransferPolicy
	// Missing says which keys' secrets could not be had. A zone that has no other key has no policy, so nobody can transfer it.
	Missing error
}

// readAccess reveals the TSIG secrets. One that local has in plain text needs no master key.
func readAccess(ctx context.Context, s *state.State, zones []*store.Zone, local config.Settings) (access transferAccess, err error) {
	err = s.Read(ctx, func(ch *change.Change) error {
		settings, err := ch.Tx.Settings()
		if err != nil {
			return err
		}
		access = transferAccess{Policies: map[zone.Name]authserver.TransferPolicy{}}
		usable := map[zone.Name]bool{"": true}
		for _, z := range zones { // a zone that is leaving this server keeps the keys that its secondaries have
			for i := 0; z.Leaving != nil && z.Config.Served() && z.Config.Transfer.Allowed() && i < len(z.Leaving.TSIG); i++ {
				if _, declared := settings.Key(z.Leaving.TSIG[i].Name); !declared {
					settings.TSIG = append(settings.TSIG, z.Leaving.TSIG[i])
				}
			}
		}
		for _, key := range settings.TSIG {
			secret, err := key.Reveal(ch.Unseal)
			if own, ok := local.Key(key.Name); err != nil && ok && own.Secret.Literal != "" {
				secret, err = own.Reveal(nil)
			}
			if access.Missing = errors.Join(access.Missing, err); err == nil {
				usable[key.Name], access.Keys = true, append(access.Keys, authserver.Key{Name: key.Name, Algorithm: key.Algorithm, Secret: secret})
			}
		}
		for _, z := range zones {
			transfer := z.Config.Transfer
			keys := slices.DeleteFunc(append([]zone.Name{transfer.TSIG}, transfer.OtherTSIG...), func(name zone.Name) bool { return !usable[name] })
			if z.Config.Served() && len(keys) > 0 {
				access.Policies[z.Name()] = authserver.TransferPolicy{Key: keys[0], OtherKeys: keys[1:], Allow: transfer.Allow, Notify: transfer.Notify, TLSOnly: transfer.TLSOnly}
			}
		}
		return nil
	})
	return access, err
}
