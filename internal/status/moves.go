package status

import (
	"cmp"
	"fmt"
	"time"

	"github.com/keyzone/keyzone/internal/change"
)

// Move is a host that a zone is leaving. It gets every change until no resolver is led there.
type Move struct {
	// Provider is empty for keyzone's own server.
	Provider string    `json:"provider,omitempty"`
	Since    time.Time `json:"since"`
	// Ends is when caches have forgotten the old delegation. It is zero until that has changed.
	Ends time.Time `json:"ends,omitzero"`
}

// addMoves adds the state of a zone's former hosts to its own.
func addMoves(ch *change.Change, z *change.Zone, status *Zone) error {
	hosts, err := z.FormerHosts()
	for i := 0; err == nil && i < len(hosts); i++ {
		old := hosts[i]
		var at Zone
		at, err = describeZone(ch, old)
		move, progress := Move{Provider: at.Provider, Since: old.Leaving.Since}, "the delegation still leads there"
		if ends, left := old.Leaving.Ends(); old.Leaving.Problem != "" {
			progress = "the delegation could not be read (" + old.Leaving.Problem + "); if it has moved, and its TTL has passed, run `keyzone zone moved " + z.Name().Bare() + "`"
		} else if left {
			move.Ends, progress = ends, "the delegation has moved, and caches keep the old one until "+ends.Format(time.RFC3339)
		} else if old.Signing != nil {
			progress += "; before you change it, take the DS for keyzone's keys out of the parent, unless the new host signs with them"
		}
		status.Leaving = append(status.Leaving, move)
		status.Notes = append(status.Notes, fmt.Sprintf("moving from %s to %s, and both get every change: %s", old.Host(), z.Host(), progress))
		status.Confirmed, status.Failure = status.Confirmed && at.Confirmed, cmp.Or(status.Failure, at.Failure)
		status.Pending, status.Revocations = status.Pending+at.Pending, status.Revocations+at.Revocations
		for _, problem := range at.Problems {
			status.Problems = append(status.Problems, "at "+old.Host()+", which it is leaving: "+problem)
		}
	}
	return err
}
