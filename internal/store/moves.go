package store

import (
	"fmt"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Leaving is how far a zone has come in leaving a host. Until it has, that host keeps a row of its
// own, with its records, keys and pending RRsets, and gets every change to an identity or a policy.
type Leaving struct {
	// To is the row of the zone's new host.
	To    int64     `json:"to"`
	Since time.Time `json:"since"`
	// Nameservers are this host's, as they were when the move began.
	Nameservers []zone.Name `json:"nameservers,omitempty"`
	// TTL is the longest for which a cache may keep a delegation to this host.
	TTL uint32 `json:"ttl,omitempty"`
	// Left is when the delegation was first seen to lead elsewhere.
	Left time.Time `json:"left,omitzero"`
	// Problem is why the delegation could not be read at the last look.
	Problem string `json:"problem,omitempty"`
	// TSIG holds the keys that were declared then, since the configuration may drop them with the host.
	TSIG []config.TSIGKey `json:"tsig,omitempty"`
}

// Ends gives the time from which no cache leads to the host. It is not ok while the delegation does.
func (l *Leaving) Ends() (time.Time, bool) {
	return l.Left.Add(selectors.HeldFor(l.TTL)), !l.Left.IsZero()
}

// Kept is what a zone that has left keyzone's own server needs to come back under the same DS.
type Kept struct {
	Keyring dnssec.Keyring             `json:"keyring,omitzero"`
	Tokens  map[string]selectors.Token `json:"tokens,omitempty"`
	Serial  uint32                     `json:"serial"`
}

// Moving reports whether the row is one of several hosts of its zone.
func (z *Zone) Moving() bool { return z.Leaving != nil || len(z.Former) > 0 }

// Host names where the zone is published.
func (z *Zone) Host() string {
	if z.Config.Served() {
		return "keyzone's own server"
	}
	return z.Config.Provider.Type
}

// rowName is unique. No zone's name starts with a space, which sorts before all else.
func (z *Zone) rowName() string {
	if z.Leaving != nil {
		return fmt.Sprintf(" %d %s", z.ID, z.Name().Bare())
	}
	return z.Name().Bare()
}

// afterLeaving sorts after the rows of the hosts that zones are leaving, and before the others.
const afterLeaving = "!"

// ZonesLeaving gives the hosts that zones are leaving.
func (tx *Tx) ZonesLeaving() ([]*Zone, error) {
	return tx.zones("WHERE name < ? ORDER BY name", afterLeaving)
}

// ServedZone gives the row that keyzone's own server answers from for a zone, or nil.
func (tx *Tx) ServedZone(name zone.Name) (*Zone, error) {
	z, err := tx.Zone(name)
	if err != nil || z == nil || z.Config.Served() {
		return z, err
	}
	for _, id := range z.Former {
		if former, err := tx.ZoneByID(id); err != nil || former != nil && former.Config.Served() {
			return former, err
		}
	}
	return nil, nil
}
