package plan

import (
	"context"
	"fmt"
	"sync"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// zonesAtOnce bounds the zones of one service that are asked about side by side.
const zonesAtOnce = 16

// eachZone calls visit on the zones side by side. Those of one service never wait for another's.
func eachZone(zones []*store.Zone, visit func(int, *store.Zone)) {
	slots := map[string]chan struct{}{}
	var all sync.WaitGroup
	for i, z := range zones {
		service := z.Config.Provider.Service()
		if slots[service] == nil {
			slots[service] = make(chan struct{}, zonesAtOnce)
		}
		own := slots[service]
		all.Go(func() {
			own <- struct{}{}
			defer func() { <-own }()
			visit(i, z)
		})
	}
	all.Wait()
}

// addDrift adds to a plan what the providers hold.
func (p *Planner) addDrift(ctx context.Context, cfg *config.Config, plan *Plan) error {
	var zones []*store.Zone
	homes := map[zone.Name]*int{}
	if err := p.state.Store().Read(ctx, func(tx *store.Tx) error {
		for _, declared := range cfg.Zones {
			if homes[declared.Name] = new(0); declared.Served() {
				continue
			}
			stored, err := asDeclared(tx, declared)
			if err != nil {
				return err
			}
			zones = append(zones, stored)
		}
		return nil
	}); err != nil {
		return err
	}
	for _, item := range plan.Items {
		if added := config.HomeIn(homes, item.Name); item.Op == declare.Add && item.Kind != "zone" && added != nil {
			*added++
		}
	}
	parts, session := make([]Plan, len(zones)), p.publisher.Begin(publish.Options{Patient: true})
	eachZone(zones, func(i int, z *store.Zone) {
		drifted, warnings, err := session.Preview(ctx, *z, cfg.Settings, *homes[z.Name()])
		if parts[i].Warnings = warnings; err != nil {
			parts[i].Unread = []error{fmt.Errorf("%s: %w", z.Name().Bare(), err)}
		}
		for _, d := range drifted {
			parts[i].Items = append(parts[i].Items, declare.Item{Op: declare.Alter, Kind: "drift", Name: d.Name, Detail: d.Detail})
		}
	})
	for _, part := range parts {
		plan.Items, plan.Warnings, plan.Unread = append(plan.Items, part.Items...), append(plan.Warnings, part.Warnings...), append(plan.Unread, part.Unread...)
	}
	return nil
}
