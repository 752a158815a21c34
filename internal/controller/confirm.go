package controller

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// confirmBatch is how many names are sent, read back and recorded together.
const confirmBatch = 1000

// Confirmation is how far a zone's servers have come.
type Confirmation struct {
	Zone zone.Name `json:"zone"`
	// Servers counts those that must show a change. With none, the commit itself confirms it.
	Servers int `json:"servers"`
	// Lagging names each that does not yet, with the reason.
	Lagging []string `json:"lagging,omitempty"`

	// File is set if reading that file back is the confirmation, and no server is asked.
	File string `json:"file,omitempty"`

	// Confirmed is true if none of them lacks the change.
	Confirmed bool `json:"confirmed"`

	// progressed is true if something new was confirmed.
	progressed bool
}

// confirmZone sends a zone's pending RRsets to its provider, reads them back from
// every server, and starts the clocks of those that all show. Revocations go first.
func (r *run) confirmZone(ctx context.Context, z *store.Zone, onlyUrgent bool) (Confirmation, error) {
	result := Confirmation{Zone: z.Name()}
	// What the provider has taken is confirmed even if it refused the rest.
	refused := r.send(ctx, z, onlyUrgent)
	look := &readback{Controller: r.Controller, network: r.networkOf(z), zone: z, lagging: map[string]string{}, serials: map[string][]uint32{}}
	look.refused = refused != nil
	var err error
	if look.servers, err = r.authorities(ctx, z); err != nil {
		return result, cmp.Or(refused, err)
	}
	look.readSOA(ctx)
	priority, kinds := store.Ordinary, []bool{true, false}
	if onlyUrgent {
		priority, kinds = store.Urgent, kinds[:1]
	}
	for i, urgent := range kinds {
		for after, more := zone.Name(""), true; more; {
			var batch []*expectation
			if err := r.read(ctx, func(ch *change) (err error) {
				batch, after, err = ch.expectations(z.ID, urgent, after)
				return err
			}); err != nil {
				return result, err
			}
			look.readRecords(ctx, batch)
			if err := r.awaitSettling(ctx, look, batch); err != nil {
				return result, err
			}
			more = len(batch) >= confirmBatch && len(look.serials) == len(look.servers)
			if len(batch) == 0 && i < len(kinds)-1 {
				continue
			}
			if err := r.write(ctx, priority, func(ch *change) error { return look.record(ch, batch, &result) }); err != nil {
				return result, err
			}
		}
	}
	return result, refused
}

// expectations gives the next batch of a zone's pending RRsets, and its last name.
func (ch *change) expectations(zoneID int64, urgent bool, after zone.Name) (batch []*expectation, last zone.Name, err error) {
	pending, last, err := ch.tx.PendingAfter(zoneID, urgent, after, confirmBatch)
	if err != nil || len(pending) == 0 {
		return nil, "", err
	}
	z, err := ch.zone(zoneID)
	if err != nil {
		return nil, "", err
	}
	names := make([]zone.Name, len(pending))
	for i, p := range pending {
		names[i] = p.Name
	}
	if err := z.edit().Load(names); err != nil {
		return nil, "", err
	}
	for _, p := range pending {
		node, err := z.editor.Node(p.Name)
		if err != nil {
			return nil, "", err
		}
		cut, err := z.delegatesAway(p.Name)
		if err != nil {
			return nil, "", err
		}
		elsewhere := cut && p.Identity != "" && (!p.Urgent || z.Config.Served())
		batch = append(batch, &expectation{Pending: p, want: node.Set(p.Type), elsewhere: elsewhere, serial: z.Serial})
	}
	return batch, last, nil
}

// delegatesAway reports whether name is at or below the delegation of a declared child zone.
func (z *zoneEdit) delegatesAway(name zone.Name) (bool, error) {
	for ; name != z.Name(); name = name.Parent() {
		node, err := z.edit().Node(name)
		if err != nil {
			return false, err
		}
		if share, err := store.Share(node, store.FromDelegation); err != nil || len(share) > 0 {
			return err == nil, err
		}
	}
	return false, nil
}

// record stores what the look showed. Its time is this transaction's, which is never too early.
func (r *readback) record(ch *change, batch []*expectation, result *Confirmation) error {
	z, err := ch.zone(r.zone.ID)
	if err != nil || z == nil {
		return err
	}
	if !z.Config.Served() && len(r.serials) == len(r.servers) && r.negativeTTL != z.NegativeTTL.TTL {
		z.NegativeTTL.Set(r.negativeTTL, 0, ch.now)
		z.NegativeTTL.Confirm(0, ch.now)
		z.dirty = true
	}
	if !z.Config.Served() {
		if err := ch.noteSignatures(staleSignatures(batch)); err != nil {
			return err
		}
	}
	confirmed, err := r.dropConfirmed(ch, batch)
	if err != nil {
		return err
	}
	if err := z.observe(confirmed); err != nil {
		return err
	}
	before := *z.Zone
	if err := r.confirmVersion(z); err != nil {
		return err
	}
	z.Lagging = nil
	for _, server := range slices.Sorted(maps.Keys(r.lagging)) {
		z.Lagging = append(z.Lagging, server+": "+r.lagging[server])
	}
	progressed := len(confirmed) > 0 || z.Confirmed != before.Confirmed || z.Awaiting != before.Awaiting
	z.dirty = z.dirty || progressed || !slices.Equal(z.Lagging, before.Lagging)
	result.Servers, result.Lagging, result.progressed = len(r.servers), z.Lagging, result.progressed || progressed
	if progressed && !r.refused && !z.Config.Served() {
		z.Failure = ""
	}
	if progressed {
		return z.wakeWaiters()
	}
	return nil
}

// dropConfirmed deletes the pending RRsets that were shown and have not changed since, and gives them.
func (r *readback) dropConfirmed(ch *change, batch []*expectation) ([]*expectation, error) {
	shown := map[rrsetID]*expectation{}
	var names []zone.Name
	for _, e := range batch {
		for server, keys := range e.strangers {
			revoked, err := ch.tx.RevokedKeys(keys...)
			if err != nil {
				return nil, err
			}
			if len(revoked) > 0 {
				e.shown = false
				r.lag(server, "it serves a revoked key at "+e.Name.Bare())
			}
		}
		if e.shown && (!e.Sent.IsZero() || r.zone.Config.Served()) {
			shown[rrsetID{e.Name, e.Type}], names = e, append(names, e.Name)
		}
	}
	current, err := ch.tx.PendingAt(r.zone.ID, names...)
	if err != nil {
		return nil, err
	}
	var confirmed []*expectation
	for _, p := range current {
		if e := shown[rrsetID{p.Name, p.Type}]; e != nil && e.Stamp == p.Stamp {
			if err := ch.tx.DeletePending(p); err != nil {
				return nil, err
			}
			confirmed = append(confirmed, e)
		}
	}
	return confirmed, nil
}

// observe starts the clocks of the identities' labels that have nothing pending any more, in any zone.
func (z *zoneEdit) observe(confirmed []*expectation) error {
	ch, seen := z.ch, map[zone.Name]*expectation{}
	var names []zone.Name
	for _, e := range confirmed {
		if other := seen[e.Name]; e.Identity != "" && (other == nil || other.ttl < e.ttl) {
			seen[e.Name], names = e, append(names, e.Identity)
		}
	}
	open, err := ch.tx.PendingFor(names...)
	if err != nil {
		return err
	}
	for _, p := range open {
		delete(seen, p.Name)
	}
	ids, err := ch.identities(names...)
	if err != nil {
		return err
	}
	for _, id := range ids {
		for _, label := range id.Labels() {
			if owner, _ := id.Spec.Owner(label); seen[owner] != nil {
				id.Observe(label, seen[owner].ttl, z.NegativeTTL.Longest(ch.now), ch.now)
				if !z.Config.Served() && id.Revocation == nil {
					id.SignedUntil = later(id.SignedUntil, seen[owner].signedUntil)
				}
			}
		}
		if err := ch.advance(id); err != nil {
			return err
		}
	}
	return nil
}

// confirmVersion moves the zone's confirmed version up to the oldest that a server shows.
func (r *readback) confirmVersion(z *zoneEdit) error {
	tx := z.ch.tx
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
	if shown > z.Confirmed {
		z.Confirmed, z.ConfirmedAt = shown, z.ch.now
		for _, lag := range []*store.Lag{&z.NegativeTTL, &z.DNSKEYTTL, &z.MaxTTL} {
			lag.Confirm(shown, z.ch.now)
		}
	}
	return nil
}

// wakeWaiters has the zone, and its children, tended if they wait for its confirmation.
func (z *zoneEdit) wakeWaiters() error {
	if len(z.Keyring.Rollovers) > 0 || z.Removed || z.Delegation.Waiting {
		z.tendSoon()
	}
	for _, id := range z.Children {
		child, err := z.ch.zone(id)
		if err != nil {
			return err
		}
		if child != nil && (child.Removed || watchesParent(child.Zone)) {
			child.tendSoon()
		}
	}
	return nil
}
