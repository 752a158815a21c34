package revoke

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Result is what the kill switch did, and for how long the keys can still be used.
type Result struct {
	Revoked []zone.Name `json:"revoked"`
	// Keys lists the keys that have ended.
	Keys []Key `json:"keys,omitempty"`
	// Rekeyed lists the identities whose signers have a new key. Those in RekeyPending have one that is yet to be delivered.
	Rekeyed      []zone.Name `json:"rekeyed,omitempty"`
	RekeyPending []zone.Name `json:"rekey_pending,omitempty"`
	// NotRevoked lists the identities whose revocation could not be committed.
	NotRevoked []zone.Name `json:"not_revoked,omitempty"`

	// Log says where the revocation stands in the registry's log. It is nil if there is no registry.
	Log *change.Logged `json:"log,omitempty"`

	// Confirmed is true once every server has been seen without the keys.
	Confirmed bool                   `json:"confirmed"`
	Zones     []observe.Confirmation `json:"zones"`
	// Directories lists the Web Bot Auth directories that had the keys.
	Directories []Directory   `json:"directories,omitempty"`
	Took        time.Duration `json:"-"`
	// CachedUntil is when honest caches have forgotten the keys. If the revocation
	// is unconfirmed, it is what would hold if the last server caught up now.
	CachedUntil time.Time `json:"cached_until"`
	// SignedUntil is when a recorded signed answer stops validating. Unsigned is
	// true if a zone has no signatures, so that nothing bounds a forgery.
	SignedUntil time.Time `json:"signed_until,omitzero"`
	Unsigned    bool      `json:"unsigned"`
	Notes       []string  `json:"notes,omitempty"`

	Failures []error `json:"-"`

	rest *revocation
}

// report works out the exposure. It empties the signers' folders, and only starts the deliveries that run a command.
func (r *revocation) report(ctx context.Context) *Result {
	deliveries, err := r.measure(ctx)
	if err == nil {
		_, err = r.run.Deliver(ctx, deliveries)
	}
	r.fail(err)
	r.gather(ctx)
	return &r.result
}

// measure fills in the result from the state, and gives the identities with a delivery to make or to take back.
func (r *revocation) measure(ctx context.Context) (deliveries []zone.Name, err error) {
	result := &r.result
	result.Confirmed, result.CachedUntil, result.Zones = !r.unsearched, r.state.Now().Add(selectors.HeldFor(r.copyTTL)), nil
	notes, open, uasiDomains := map[string]bool{}, map[int64]bool{}, map[zone.Name]bool{}
	for batch := range slices.Chunk(result.Revoked, batchSize) {
		err := r.state.Read(ctx, func(ch *change.Change) error {
			ids, err := ch.Identities(batch...)
			if ch.Head.Rollback != nil {
				notes[ch.Head.Rollback.String()+"; run `keyzone recover`"] = true
			}
			watched := slices.Clone(batch)
			for i := 0; err == nil && i < len(ids); i++ {
				id := ids[i]
				r.protocols[id.Spec.Protocol] = true
				result.CachedUntil, result.SignedUntil = times.Later(result.CachedUntil, id.CachedUntil(ch.Now)), times.Later(result.SignedUntil, id.SignedUntil)
				if rotation.NextDelivery(&id.Identity.Identity).Due(ch.Now) {
					deliveries = append(deliveries, id.Name)
				}
				if id.Spec.Protocol == records.ProtocolUASI {
					uasiDomains[id.Spec.Domain] = true
				}
				watched = append(watched, id.Copies...)
				err = cmp.Or(widenForCopies(ch, id, result), noteLimits(ch, id, result, notes))
			}
			if err != nil {
				return err
			}
			pending, err := ch.PendingFor(watched...)
			for _, p := range pending {
				open[p.Zone] = open[p.Zone] || p.Urgent
			}
			return err
		})
		if err != nil {
			result.Confirmed = false
			return nil, err
		}
	}
	for _, name := range r.run.Strangers() {
		how := "--unmanaged " + name.Bare()
		if !keyrecord.IsKeyName(name) && !keyrecord.IsPolicyName(name) { // an MCP record has no name of its own
			how = "--key, and the value of its p"
		}
		notes[fmt.Sprintf("a record that keyzone did not publish stays at %s; to revoke it too: keyzone revoke %s", name.Bare(), how)] = true
	}
	r.widenForSessions(notes)
	r.measureDirectories(notes)
	r.measureWellKnown(ctx, uasiDomains, notes)
	err = r.measureZones(ctx, open, notes)
	for _, note := range slices.Sorted(maps.Keys(notes)) {
		if !slices.Contains(result.Notes, note) {
			result.Notes = append(result.Notes, note)
		}
	}
	return deliveries, err
}

// measureZones lists each zone's servers. open marks the zones in which a revoked identity is still pending.
func (r *revocation) measureZones(ctx context.Context, open map[int64]bool, notes map[string]bool) error {
	for _, zoneID := range slices.Sorted(maps.Keys(r.touched)) {
		confirmation, looked := r.run.Observed(zoneID)
		var z *store.Zone
		if err := r.state.Store().Read(ctx, func(tx *store.Tx) (err error) {
			z, err = tx.ZoneByID(zoneID)
			return err
		}); err != nil {
			r.result.Confirmed = false
			return err
		} else if z == nil { // a host that the zone has finished leaving
			continue
		}
		if !looked { // a running server has confirmed it first
			confirmation = r.observer.Count(ctx, z)
		}
		for _, note := range confirmation.Notes {
			notes[note] = true
		}
		if z.Moving() {
			confirmation.Host = z.Host()
		}
		if !open[zoneID] {
			confirmation.Lagging, confirmation.Open = nil, nil
		} else if r.result.Confirmed = false; len(confirmation.Lagging)+len(confirmation.Open) == 0 {
			confirmation.Lagging = z.Lagging
		}
		if confirmation.File = z.Config.ConfirmedByFile(); confirmation.File != "" {
			confirmation.Servers = max(confirmation.Servers-1, 0)
		}
		confirmation.Confirmed = !open[zoneID]
		r.result.Zones = append(r.result.Zones, confirmation)
	}
	return nil
}

// widenForSessions adds the time for which a verifier honours a key that it has seen.
func (r *revocation) widenForSessions(notes map[string]bool) {
	var longest time.Duration
	for protocol := range r.protocols {
		session, caveat := selectors.AfterRevocation(protocol)
		if longest = max(longest, session); caveat != "" {
			notes[caveat] = true
		}
	}
	r.result.CachedUntil = r.result.CachedUntil.Add(longest)
}

// widenForCopies moves the result's bounds out to those of an identity's copies.
func widenForCopies(ch *change.Change, id *change.Identity, result *Result) error {
	if len(id.Copies) == 0 && id.CopyTTL == 0 {
		return nil
	}
	result.CachedUntil = times.Later(result.CachedUntil, ch.Now.Add(selectors.HeldFor(id.CopyTTL)))
	others, err := ch.Identities(id.Copies...)
	for _, other := range others {
		result.CachedUntil, result.SignedUntil = times.Later(result.CachedUntil, other.CachedUntil(ch.Now)), times.Later(result.SignedUntil, other.SignedUntil)
	}
	return err
}

// noteLimits adds what the revocation of one identity does not achieve.
func noteLimits(ch *change.Change, id *change.Identity, result *Result, notes map[string]bool) error {
	z, err := ch.Zone(id.Zone)
	if err != nil || z == nil {
		return err
	}
	if unread := !z.Config.Served() && id.SignedUntil.IsZero(); unread && z.Hosting.Signing != store.Unsigned {
		notes[fmt.Sprintf("no signature of %s could be read, so the time for which an old answer can be replayed is not known", z.Name().Bare())] = true
	} else {
		result.Unsigned = result.Unsigned || unread || z.Signing == nil && z.Config.Served()
	}
	domain := id.Spec.Domain.Bare()
	if id.Spec.Protocol == records.ProtocolSAIP && id.Spec.Name == "" {
		notes[fmt.Sprintf("each agent has its own key, which still works; to revoke them too: keyzone revoke '*._saip.%s'", domain)] = true
	}
	if id.Spec.Protocol != records.ProtocolUASI {
		return nil
	}
	if policy, err := ch.UASIPolicy(id.Spec.Domain, ""); err != nil || policy.Mode == "enforce" {
		return err
	}
	notes[fmt.Sprintf("the UASI policy of %s is not `enforce`, so receivers still accept these messages, as unsigned ones", domain)] = true
	return nil
}
