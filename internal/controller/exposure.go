package controller

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/zone"
)

// Revocation is what the kill switch did, and for how long the keys can still be used.
type Revocation struct {
	Revoked []zone.Name `json:"revoked"`
	Rekeyed []zone.Name `json:"rekeyed,omitempty"`
	// NotRevoked lists the identities whose revocation could not be committed.
	NotRevoked []zone.Name `json:"not_revoked,omitempty"`

	// Confirmed is true once every server has been seen without the keys.
	Confirmed bool           `json:"confirmed"`
	Zones     []Confirmation `json:"zones"`
	Took      time.Duration  `json:"-"`
	// CachedUntil is when honest caches have forgotten the keys. If the revocation
	// is unconfirmed, it is what would hold if the last server caught up now.
	CachedUntil time.Time `json:"cached_until"`
	// SignedUntil is when a recorded signed answer stops validating. Unsigned is
	// true if a zone has no signatures, so that nothing bounds a forgery.
	SignedUntil time.Time `json:"signed_until,omitzero"`
	Unsigned    bool      `json:"unsigned"`
	Notes       []string  `json:"notes,omitempty"`

	Failures []error `json:"-"`
}

// finish publishes and confirms what is committed, and works out the exposure.
func (r *revocation) finish(ctx context.Context) (*Revocation, error) {
	start := r.Clock.Read().Uptime
	_, err := r.confirmTouched(ctx)
	if err == nil && r.worthWaiting() {
		err = r.repeat(ctx, r.confirmTouched)
	}
	r.result.Took = r.Clock.Read().Uptime - start
	if err != nil {
		r.failures = append(r.failures, err)
	}
	// What is committed is reported even when the wait was interrupted.
	ctx = context.WithoutCancel(ctx)
	deliveries, err := r.measure(ctx)
	if err == nil {
		_, err = r.deliverTo(ctx, deliveries)
	}
	if err == nil {
		err = r.destroyCondemned(ctx)
	}
	if err != nil {
		r.failures = append(r.failures, err)
	}
	r.result.Failures = r.failures
	return &r.result, nil
}

// confirmTouched never reports progress, since one look covers every revoked RRset.
func (r *revocation) confirmTouched(ctx context.Context) (bool, error) {
	_, err := r.confirmAll(ctx, true, func(tx *store.Tx, z *store.Zone) (bool, error) {
		if !r.touched[z.ID] {
			return false, nil
		}
		return tx.HasPending(z.ID, true)
	})
	return false, err
}

// measure fills in the result from the state, and gives the identities with a delivery to make or to take back.
func (r *revocation) measure(ctx context.Context) (deliveries []zone.Name, err error) {
	result := &r.result
	result.Confirmed, result.CachedUntil = true, r.Now()
	notes, open := map[string]bool{}, map[int64]bool{}
	for batch := range slices.Chunk(result.Revoked, identityBatch) {
		err := r.read(ctx, func(ch *change) error {
			ids, err := ch.identities(batch...)
			watched := slices.Clone(batch)
			for i := 0; err == nil && i < len(ids); i++ {
				id := ids[i]
				result.CachedUntil, result.SignedUntil = later(result.CachedUntil, id.CachedUntil(ch.now)), later(result.SignedUntil, id.SignedUntil)
				if rotation.NextDelivery(&id.Identity.Identity).Due(ch.now) {
					deliveries = append(deliveries, id.Name)
				}
				watched = append(watched, id.Copies...)
				err = cmp.Or(ch.widenForCopies(id, result), ch.noteLimits(id, result, notes))
			}
			if err != nil {
				return err
			}
			pending, err := ch.tx.PendingFor(watched...)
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
	for name := range r.outbox.strangers {
		notes[fmt.Sprintf("a record that keyzone did not publish stays at %s; to revoke it too: keyzone revoke --unmanaged %[1]s", name.Bare())] = true
	}
	result.Notes = append(result.Notes, slices.Sorted(maps.Keys(notes))...)
	return deliveries, r.measureZones(ctx, open)
}

// measureZones lists each zone's servers. open marks the zones in which a revoked identity is still pending.
func (r *revocation) measureZones(ctx context.Context, open map[int64]bool) error {
	for _, zoneID := range slices.Sorted(maps.Keys(r.touched)) {
		confirmation, looked := r.zones[zoneID]
		var z *store.Zone
		if err := r.store.Read(ctx, func(tx *store.Tx) (err error) {
			z, err = tx.ZoneByID(zoneID)
			return err
		}); err != nil || z == nil {
			r.result.Confirmed = false
			return err
		}
		if !looked { // a running server has confirmed it first
			servers, _ := r.authorities(ctx, z)
			confirmation = Confirmation{Zone: z.Name(), Servers: len(servers)}
		}
		if !open[zoneID] {
			confirmation.Lagging = nil
		} else if r.result.Confirmed = false; len(confirmation.Lagging) == 0 {
			confirmation.Lagging = z.Lagging
		}
		if confirmation.File = confirmedByFile(z.Config); confirmation.File != "" {
			confirmation.Servers = 0
		}
		confirmation.Confirmed = !open[zoneID]
		r.result.Zones = append(r.result.Zones, confirmation)
	}
	return nil
}

// noteLimits adds what the revocation of one identity does not achieve.
func (ch *change) noteLimits(id *tracked, result *Revocation, notes map[string]bool) error {
	z, err := ch.zone(id.Zone)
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
	notes["a UASI verifier of revision -01 falls back to /.well-known/uasi-keys/<selector>: remove the key there too, if you serve one"] = true
	if mode, err := ch.uasiMode(id.Spec.Domain); err != nil || mode == "enforce" {
		return err
	}
	notes[fmt.Sprintf("the UASI policy of %s is not `enforce`, so receivers still accept these messages, as unsigned ones", domain)] = true
	return nil
}

func (ch *change) uasiMode(domain zone.Name) (string, error) {
	name, err := domain.Child("_uasi-policy")
	if err != nil {
		return "", nil //nolint:nilerr // no policy can stand at so long a name
	}
	z, err := ch.home(name)
	if err != nil || z == nil {
		return "", err
	}
	node, err := z.tree.Node(name)
	for i := 0; err == nil && i < len(node.Set(dns.TypeTXT).Data); i++ {
		if policy, err := records.ParseUASIPolicy(zone.JoinTXT(node.Set(dns.TypeTXT).Data[i])); err == nil {
			return policy.Mode, nil
		}
	}
	return "", err
}
