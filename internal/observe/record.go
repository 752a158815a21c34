package observe

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/zone"
)

// record stores what the look showed. Its time is this transaction's, which is never too early.
func (r *readback) record(ch *change.Change, batch []*expectation, refused bool, result *Confirmation) error {
	z, err := ch.Zone(r.zone.ID)
	if err != nil || z == nil {
		return err
	}
	if !z.Config.Served() && len(r.serials) == len(r.servers) && r.negativeTTL != z.NegativeTTL.TTL {
		z.NegativeTTL.Set(r.negativeTTL, 0, ch.Now)
		z.NegativeTTL.Confirm(0, ch.Now)
		z.Touch()
	}
	if !z.Config.Served() {
		if err := ch.NoteSignatures(staleSignatures(batch)); err != nil {
			return err
		}
	}
	confirmed, err := r.dropConfirmed(ch, batch)
	if err != nil {
		return err
	}
	if err := z.StartWaits(confirmed); err != nil {
		return err
	}
	before := *z.Zone
	if err := r.confirmVersion(ch.Tx, z); err != nil {
		return err
	}
	z.Lagging = nil
	for _, server := range slices.Sorted(maps.Keys(r.lagging)) {
		z.Lagging = append(z.Lagging, server+": "+r.lagging[server])
	}
	progressed := len(confirmed) > 0 || z.Confirmed != before.Confirmed || z.Awaiting != before.Awaiting
	if progressed || !slices.Equal(z.Lagging, before.Lagging) {
		z.Touch()
	}
	result.Servers, result.Lagging, result.Progressed = len(r.servers), z.Lagging, result.Progressed || progressed
	if progressed && !refused && !z.Config.Served() {
		z.Failure = ""
	}
	if progressed {
		return z.WakeWaiters()
	}
	return nil
}

// dropConfirmed deletes the pending RRsets that were shown and have not changed since, and gives them.
func (r *readback) dropConfirmed(ch *change.Change, batch []*expectation) ([]*change.Shown, error) {
	shown := map[store.RRsetID]*expectation{}
	var names []zone.Name
	for _, e := range batch {
		for server, keys := range e.strangers {
			revoked, err := ch.Tx.RevokedKeys(keys...)
			if err != nil {
				return nil, err
			}
			if len(revoked) > 0 {
				e.shown = false
				r.lag(server, "it serves a revoked key at "+e.Name.Bare())
			}
		}
		if e.shown && (!e.Sent.IsZero() || r.zone.Config.Served()) {
			shown[e.ID()], names = e, append(names, e.Name)
		}
	}
	current, err := ch.Tx.PendingAt(r.zone.ID, names...)
	if err != nil {
		return nil, err
	}
	var confirmed []*change.Shown
	for _, p := range current {
		if e := shown[p.ID()]; e != nil && e.Stamp == p.Stamp {
			if err := ch.Tx.DeletePending(p); err != nil {
				return nil, err
			}
			confirmed = append(confirmed, &change.Shown{Name: e.Name, Identity: e.Identity, TTL: e.ttl, SignedUntil: e.signedUntil})
		}
	}
	return confirmed, nil
}

// confirmVersion moves the zone's confirmed version up to the oldest that a server shows.
func (r *readback) confirmVersion(tx *store.Tx, z *change.Zone) error {
	urgent, err := tx.HasPending(z.ID, true)
	if err != nil {
		return err
	}
	ordinary, err := tx.HasPending(z.ID, false)
	if err != nil {
		return err
	}
	z.Awaiting = urgent || ordinary
	// With no server to ask, only the versions from before the look count: a server may have started since.
	shown := r.zone.Version
	if len(r.servers) > 0 {
		shown = z.Version
	}
	if len(r.serials) < len(r.servers) || !z.Config.Served() && z.Awaiting {
		shown = 0
	}
	for server, serials := range r.serials {
		for i := 0; i < len(serials) && z.Config.Served(); i++ {
			version, err := tx.VersionOf(z.Zone, serials[i])
			if err != nil {
				return err
			}
			if shown = min(shown, version); version < r.zone.Version {
				r.lag(server, fmt.Sprintf("it has serial %d, not %d", serials[i], r.zone.Serial))
			}
		}
	}
	z.ConfirmVersion(shown)
	return nil
}

// staleSignatures gives the expiries that lagging servers showed on withdrawn records.
func staleSignatures(batch []*expectation) map[zone.Name]time.Time {
	expiries := map[zone.Name]time.Time{}
	for _, e := range batch {
		if e.Identity != "" && !e.staleUntil.IsZero() {
			expiries[e.Identity] = times.Later(expiries[e.Identity], e.staleUntil)
		}
	}
	return expiries
}
