package plan

import (
	"context"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/zone"
)

// lookAtArrivals asks DNS about each zone that keyzone is about to serve, or to sign with imported keys.
func (p *Planner) lookAtArrivals(ctx context.Context, cfg *config.Config) (map[zone.Name]declare.Arrival, error) {
	var arriving []config.Zone
	if err := p.state.Read(ctx, func(ch *change.Change) error {
		names, err := ch.Tx.ServedNames()
		if err != nil {
			return err
		}
		served := map[zone.Name]bool{}
		for _, name := range names {
			served[name] = true
		}
		for _, declared := range cfg.Zones {
			if served[declared.Name] && (declared.DNSSEC == nil || len(declared.DNSSEC.Import) == 0) {
				continue // spares reading each zone
			}
			if known, err := isKnownOrTrial(ch, cfg, declared); err != nil {
				return err
			} else if !known {
				arriving = append(arriving, declared)
			}
		}
		return nil
	}); err != nil {
		return nil, err
	}
	arrivals := map[zone.Name]declare.Arrival{}
	var mu sync.Mutex
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for _, declared := range arriving {
		group.Go(func() error {
			arrival := declare.Arrival{Parent: p.nameservers.ParentDS(ctx, declared, cfg.Settings.Resolver)}
			if declared.DNSSEC != nil && len(declared.DNSSEC.Import) > 0 {
				arrival.KeyTTL = p.nameservers.KeyTTL(ctx, declared, cfg.Settings.Resolver)
			}
			mu.Lock()
			defer mu.Unlock()
			arrivals[declared.Name] = arrival
			return nil
		})
	}
	return arrivals, group.Wait()
}

func isKnownOrTrial(ch *change.Change, cfg *config.Config, declared config.Zone) (bool, error) {
	if !declared.Served() || declared.Catalog {
		return true, nil
	}
	stored, err := ch.Tx.Zone(declared.Name)
	if err != nil {
		return false, err
	}
	if stored != nil && !stored.Config.Served() {
		return false, nil
	}
	if stored != nil && len(stored.Keyring.Keys) > 0 {
		return true, nil
	}
	row, err := asDeclared(ch.Tx, declared)
	if err != nil || cfg.Settings.Public {
		return false, err
	}
	return observe.IsTrial(ch, row)
}
