package declare

import (
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/movein"
	"github.com/keyzone/keyzone/zone"
)

// EarlierZone is a zone with the records that it once had beside its identities.
type EarlierZone struct {
	// Zone is the state's, or one that is made anew.
	Zone *change.Zone
	Sets []zone.RRset
	// Sum identifies Sets, as store.Zone.BaseSum does.
	Sum string
}

// CompareEarlier is Compare for the zones of a backup, children first. It leaves the settings and the declared identities alone.
func CompareEarlier(ch *change.Change, zones []EarlierZone) (*Planner, error) {
	cfg := &config.Config{}
	p, err := newPlanner(ch, &Declaration{Config: cfg}, Options{AllowDeletes: true})
	for i := 0; err == nil && i < len(zones); i++ {
		z := zones[i]
		cfg.Zones = append(cfg.Zones, z.Zone.Config)
		_, remains := movein.Split(z.Zone.Name(), nil)
		err = p.planZoneAndBase(z.Zone, &base{config: z.Zone.Config, sets: z.Sets, sum: z.Sum, remains: remains, fromBackup: true})
	}
	for _, step := range []func() error{p.planEnrolledMoves, p.planZoneRemovals} {
		if err == nil {
			err = step()
		}
	}
	return p, err
}
