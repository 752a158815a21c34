package controller

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Unmanaged is the identity records at one name that keyzone did not publish.
type Unmanaged struct {
	Name   zone.Name
	zoneID int64
	found  []providers.Record
}

// FindUnmanaged reads the identity records at the names, from their provider or
// their zone's file. A name with none is an error, unless it is already revoked.
func (c *Controller) FindUnmanaged(ctx context.Context, names []zone.Name) (all []Unmanaged, err error) {
	r := c.newRun(RunOptions{})
	for _, name := range names {
		one, err := r.findUnmanaged(ctx, name)
		if err != nil {
			return nil, err
		}
		all = append(all, one)
	}
	return all, nil
}

func (r *run) findUnmanaged(ctx context.Context, name zone.Name) (Unmanaged, error) {
	u := Unmanaged{Name: name}
	if owner, _ := records.Classify(name); owner.Kind != records.KindKey && owner.Kind != records.KindVendor {
		return u, fault.Input(fmt.Errorf("%s is not the name of an identity record", name.Bare()), "write the record's full name, as in crawler-01._saip.example.com")
	}
	var home *store.Zone
	var own, written []zone.RRset
	var holder *tracked
	err := r.read(ctx, func(ch *change) error {
		z, err := ch.home(name)
		if err != nil || z == nil {
			return errors.Join(err, fault.Input(fmt.Errorf("no zone of the state holds %s", name.Bare()), "add its zone under `zones:`, and run `keyzone apply`"))
		}
		node, err := z.tree.Node(name)
		if home, u.zoneID = z.Zone, z.ID; err != nil {
			return err
		}
		if own, err = store.Share(node, store.FromIdentity); err != nil {
			return err
		}
		if written, err = store.Share(node, store.FromBase); err != nil {
			return err
		}
		holder, err = ch.holder(name)
		return err
	})
	if u.found = providerRecords(written); err == nil && !home.Config.Served() {
		var h *host
		if h, err = r.host(ctx, home); err == nil {
			u.found, err = h.Read(ctx, providers.Key{Name: name, Type: dns.TypeTXT}, providers.Key{Name: name, Type: dns.TypeCNAME})
		}
	}
	u.found = slices.DeleteFunc(u.found, func(record providers.Record) bool {
		return !isLive(record) || slices.ContainsFunc(own, func(set zone.RRset) bool {
			return providers.Holds(set.Type, set.Data, record.Data) || respells(providers.Want{Data: set.Data}, record)
		})
	})
	switch {
	case err != nil || len(u.found) > 0 || holder != nil && holder.Revocation != nil:
		return u, err
	case holder != nil:
		return u, fault.Input(fmt.Errorf("%s holds only keyzone's own record", name.Bare()), "revoke it without --unmanaged")
	}
	return u, fault.Inputf("%s holds no identity record that could be revoked", name.Bare())
}

// holder opens the identity that a DNS name belongs to. It gives nil if there is none.
func (ch *change) holder(name zone.Name) (*tracked, error) {
	holder, err := ch.holderOf(name)
	if err != nil || holder == "" {
		return nil, err
	}
	return ch.identity(holder)
}

func providerRecords(sets []zone.RRset) (all []providers.Record) {
	for _, set := range sets {
		for _, rdata := range set.Data {
			all = append(all, providers.Record{Key: providers.Key{Name: set.Name, Type: set.Type}, TTL: set.TTL, Data: rdata})
		}
	}
	return all
}

// RevokeUnmanaged is Revoke for records that keyzone did not publish. Each name
// becomes an identity that is revoked and no longer declared, so that its marker,
// its confirmation and its exposure are those of any other.
func (c *Controller) RevokeUnmanaged(ctx context.Context, all []Unmanaged, options RevokeOptions) (*Revocation, error) {
	r := c.newRevocation(options)
	var revoked []zone.Name
	var notes []string
	if err := r.writeUrgently(ctx, func(ch *change) error {
		for _, u := range all {
			id, others, err := ch.revokeUnmanaged(u, r.Reason)
			if err != nil {
				return err
			}
			if revoked = append(append(revoked, id.Name), others...); id.Revocation == nil {
				notes = append(notes, fmt.Sprintf("only the record that keyzone did not publish is revoked; its own key for %s still works", id.Name.Bare()))
			}
		}
		return nil
	}); err != nil {
		return nil, err
	}
	slices.SortFunc(revoked, compareNames)
	r.result.Revoked, r.result.Notes = slices.Compact(revoked), notes
	return r.finish(ctx)
}

func (ch *change) revokeUnmanaged(u Unmanaged, reason string) (id *tracked, others []zone.Name, err error) {
	z, err := ch.zone(u.zoneID)
	if err != nil || z == nil {
		return nil, nil, errors.Join(err, fmt.Errorf("the zone of %s is gone", u.Name.Bare()))
	}
	if id, err = ch.holder(u.Name); err != nil {
		return nil, nil, err
	}
	if id == nil {
		id = ch.takeOver(u, z)
		id.Revoke(reason, ch.now)
	}
	var bars []store.KeyUse
	for _, record := range u.found {
		for _, key := range barsOf(record.Name, record.Type, record.Data) {
			bars = append(bars, store.KeyUse{Key: key, Name: u.Name})
		}
		ch.audit("revoked", u.Name, "unmanaged "+dns.Type(record.Type).String()+" record"+describeKeysIn(record), reason)
	}
	if len(u.found) > 0 {
		ch.event("revoked", u.Name, reason)
	}
	node, err := z.edit().Node(u.Name)
	if err != nil {
		return nil, nil, err
	}
	if node.SignedUntil != 0 && len(u.found) > 0 {
		id.SignedUntil = later(id.SignedUntil, time.Unix(node.SignedUntil, 0).UTC())
	}
	// This also takes the records out of a served zone.
	if others, err = ch.revokeKeys(bars, reason); err != nil {
		return nil, nil, err
	}
	id.Republish()
	if err := ch.recheck(id); err != nil {
		return nil, nil, err
	}
	if err := ch.noteCached(id.Name, u.Name, u.found); err != nil {
		return nil, nil, err
	}
	var old []zone.RRset
	for _, set := range setsOf(u.found) {
		old = append(old, set)
	}
	return id, others, z.await(u.Name, old, id.Name)
}

// takeOver makes an identity of the records at a name.
func (ch *change) takeOver(u Unmanaged, home *zoneEdit) *tracked {
	owner, _ := records.Classify(u.Name)
	id := ch.newIdentity(u.Name, selectors.NewSpec(owner.Protocol, owner.Domain, owner.Label), home)
	id.Removed, id.Records = true, []selectors.Record{{Label: owner.Label}}
	key := selectors.Key{Label: owner.Label, State: selectors.Active, Custody: selectors.NoKey, Created: ch.now}
	for _, record := range u.found {
		for _, public := range records.KeysIn(zone.JoinTXT(record.Data)) {
			id.Keys = append(id.Keys, key)
			last := &id.Keys[len(id.Keys)-1]
			last.Custody, last.Algorithm, last.Public = selectors.External, public.Algorithm, public.Bytes
		}
	}
	if len(id.Keys) == 0 {
		id.Keys = []selectors.Key{key}
	}
	return id
}

func describeKeysIn(record providers.Record) (text string) {
	for _, key := range records.KeysIn(zone.JoinTXT(record.Data)) {
		text += fmt.Sprintf(", %s key %.16s", key.Algorithm, key.Fingerprint())
	}
	return text
}
