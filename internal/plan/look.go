package plan

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// LookForRollback comes before any write to a served zone, which could reuse a serial that a secondary has.
func (p *Planner) LookForRollback(ctx context.Context) error {
	var zones []*store.Zone
	if err := p.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
		zones, err = tx.ServedZones()
		return err
	}); err != nil {
		return err
	}
	return p.nameservers.LookForRollback(ctx, zones, false)
}

// findTaken asks the providers about the names that the declaration would write to for the first time. It gives
// those that hold someone else's record. A provider that cannot be read is asked again before each write.
func (p *Planner) findTaken(ctx context.Context, declaration *declare.Declaration) (map[zone.Name]bool, error) {
	cfg := declaration.Config
	fresh, err := p.freshRecords(ctx, declaration)
	if err != nil {
		return nil, err
	}
	taken, session := map[zone.Name]bool{}, p.publisher.Begin(publish.Options{})
	byService := map[string][]*store.Zone{}
	for z := range fresh {
		byService[z.Config.Provider.Service()] = append(byService[z.Config.Provider.Service()], z)
	}
	var mu sync.Mutex
	var services sync.WaitGroup
	for service, zones := range byService {
		services.Go(func() {
			// Nothing is stored before this ends, so a provider that is down must not keep other zones waiting.
			const firstAnswer, patience = 3 * time.Second, 10 * time.Second
			limited, cancel := context.WithTimeout(ctx, firstAnswer)
			defer cancel()
			alone := len(zones) <= zonesAtOnce && !slices.ContainsFunc(cfg.Zones, func(z config.Zone) bool { return z.Provider.Service() != service })
			if !alone && !session.Answers(limited, zones[0], cfg.Settings) {
				return
			}
			eachZone(zones, func(_ int, z *store.Zone) {
				limited, cancel := context.WithTimeout(ctx, patience)
				defer cancel()
				names, _ := session.Taken(limited, z, cfg.Settings, fresh[z])
				mu.Lock()
				defer mu.Unlock()
				for _, name := range names {
					taken[name] = true
				}
			})
		})
	}
	services.Wait()
	return taken, nil
}

// freshRecords gives, for each provider's zone, the first records of its new identities and its new policies.
func (p *Planner) freshRecords(ctx context.Context, declaration *declare.Declaration) (map[*store.Zone][]zone.RRset, error) {
	cfg, homes := declaration.Config, map[zone.Name]*store.Zone{}
	fresh := map[*store.Zone][]zone.RRset{}
	if !slices.ContainsFunc(cfg.Zones, func(z config.Zone) bool { return !z.Served() }) {
		return nil, nil
	}
	return fresh, p.state.Read(ctx, func(ch *change.Change) (err error) {
		for _, declared := range cfg.Zones {
			if homes[declared.Name], err = asDeclared(ch.Tx, declared); err != nil {
				return err
			}
		}
		for _, identity := range cfg.Identities {
			if home := config.HomeIn(homes, identity.Spec.Home()); home != nil && !home.Config.Served() {
				id, err := ch.Identity(identity.Name)
				if err != nil {
					return err
				}
				if id == nil || id.Removed && !id.Published() {
					fresh[home] = append(fresh[home], declaration.First[identity.Name])
				}
			}
		}
		for _, policy := range zone.Group(cfg.Policies) {
			if home := config.HomeIn(homes, policy.Name); !home.Config.Served() {
				node, err := ch.Tx.Tree(home.ID).Node(policy.Name)
				if err != nil {
					return err
				}
				if len(node.Set(policy.Type).Data) == 0 {
					fresh[home] = append(fresh[home], policy)
				}
			}
		}
		return nil
	})
}

// asDeclared gives a zone's row with its new declaration. It is empty if the zone is new to its host.
func asDeclared(tx *store.Tx, declared config.Zone) (*store.Zone, error) {
	stored, err := tx.Zone(declared.Name)
	if stored == nil || !declared.Provider.SamePlace(stored.Config.Provider) {
		stored = &store.Zone{}
	}
	stored.Config = declared
	return stored, err
}
