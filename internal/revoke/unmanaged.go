package revoke

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/times"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// unmanaged is the identity records at one name that keyzone did not publish.
type unmanaged struct {
	Name   zone.Name
	zoneID int64
	found  []zone.Record
}

// findUnmanaged reads the identity records at a name, from their provider or
// their zone's file. A name with none is an error, unless it is already revoked.
func (k *Revoker) findUnmanaged(ctx context.Context, session *publish.Session, name zone.Name) (unmanaged, error) {
	u := unmanaged{Name: name}
	if !keyrecord.IsKeyName(name) {
		return u, fault.Input(fmt.Errorf("%s is not the name of an identity record", name.Bare()), "write the record's full name, as in crawler-01._saip.example.com")
	}
	var home *store.Zone
	var own, written []zone.RRset
	var holder *change.Identity
	err := k.state.Read(ctx, func(ch *change.Change) error {
		z, err := ch.Home(name)
		if err != nil {
			return err
		}
		if z == nil {
			return fault.Input(fmt.Errorf("no zone of the state holds %s", name.Bare()), "add its zone under `zones:`, and run `keyzone apply`")
		}
		node, err := z.Tree.Node(name)
		if home, u.zoneID = z.Zone, z.ID; err != nil {
			return err
		}
		if own, err = store.Share(node, store.FromIdentity); err != nil {
			return err
		}
		if written, err = store.Share(node, store.FromBase); err != nil {
			return err
		}
		holder, err = ch.Holder(name)
		return err
	})
	if u.found = keyrecord.Split(written); err == nil && !home.Config.Served() {
		u.found, err = session.Read(ctx, home, name)
	}
	u.found = slices.DeleteFunc(u.found, func(record zone.Record) bool {
		return !keyrecord.IsLive(record) || slices.ContainsFunc(own, func(set zone.RRset) bool {
			return providers.Holds(set.Type, set.Data, record.Data) || keyrecord.Respells(record, set.Data)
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

// commitUnmanaged revokes records that keyzone did not publish. Each name
// becomes an identity that is revoked and no longer declared, so that its marker,
// its confirmation and its exposure are those of any other.
func (r *revocation) commitUnmanaged(ctx context.Context, all []unmanaged) error {
	var revoked []zone.Name
	var notes []string
	if err := r.writeUrgently(ctx, func(ch *change.Change) error {
		for _, u := range all {
			id, others, err := revokeUnmanaged(ch, u, r.Reason)
			if err != nil {
				return err
			}
			r.result.Keys = append(r.result.Keys, keysIn(u.found)...)
			if revoked = append(append(revoked, id.Name), others...); id.Revocation == nil {
				notes = append(notes, fmt.Sprintf("only the record that keyzone did not publish is revoked; its own key for %s still works", id.Name.Bare()))
			}
		}
		return nil
	}); err != nil {
		return err
	}
	r.addRevoked(revoked)
	r.result.Notes = notes
	return nil
}

func revokeUnmanaged(ch *change.Change, u unmanaged, reason string) (id *change.Identity, others []zone.Name, err error) {
	z, err := ch.Zone(u.zoneID)
	if err != nil || z == nil {
		return nil, nil, errors.Join(err, fmt.Errorf("the zone of %s is gone", u.Name.Bare()))
	}
	if id, err = ch.Holder(u.Name); err != nil {
		return nil, nil, err
	}
	if id == nil {
		id = takeOver(ch, u, z)
		id.Revoke(reason, ch.Now)
	}
	var bars []store.KeyUse
	for _, record := range u.found {
		for _, key := range keyrecord.Fingerprints(record) {
			bars = append(bars, store.KeyUse{Key: key, Name: u.Name})
		}
		ch.Audit("revoked", u.Name, "unmanaged "+dns.Type(record.Type).String()+" record"+keyrecord.DescribeKeys(record), reason)
	}
	if len(u.found) > 0 {
		ch.Event("revoked", u.Name, reason)
	}
	node, err := z.Node(u.Name)
	if err != nil {
		return nil, nil, err
	}
	if node.SignedUntil != 0 && len(u.found) > 0 {
		id.SignedUntil = times.Later(id.SignedUntil, time.Unix(node.SignedUntil, 0).UTC())
	}
	// This also takes the records out of a served zone.
	if others, err = ch.RevokeKeys(bars, reason); err != nil {
		return nil, nil, err
	}
	id.Republish()
	if err := ch.ReadBackAll(id); err != nil {
		return nil, nil, err
	}
	if err := ch.NoteCached(id.Name, u.Name, u.found); err != nil {
		return nil, nil, err
	}
	var old []zone.RRset
	for _, set := range keyrecord.Sets(u.found) {
		old = append(old, set)
	}
	return id, others, z.Await(u.Name, old, id.Name)
}

// takeOver makes an identity of the records at a name.
func takeOver(ch *change.Change, u unmanaged, home *change.Zone) *change.Identity {
	owner, _ := records.Classify(u.Name)
	id := ch.NewIdentity(u.Name, selectors.NewSpec(owner.Protocol, owner.Domain, owner.Label), home)
	id.Removed, id.Records = true, []selectors.Record{{Label: owner.Label}}
	key := selectors.Key{Label: owner.Label, State: selectors.Active, Custody: selectors.NoKey, Created: ch.Now}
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

func (k *Revoker) chooseUnmanaged(ctx context.Context, texts []string, choice *Choice) error {
	for _, text := range texts {
		if match.IsGlob(text) {
			return fault.Input(fmt.Errorf("--unmanaged takes full names, not a pattern such as %q", text), "`keyzone import` lists a zone's identity records")
		}
		name, err := config.ParseName(text)
		if err != nil {
			return fault.Input(err, "")
		}
		if !slices.Contains(choice.Names, name) {
			choice.Names = append(choice.Names, name)
		}
	}
	session := k.publisher.Begin(publish.Options{})
	for _, name := range choice.Names {
		found, err := k.findUnmanaged(ctx, session, name)
		if err != nil {
			return err
		}
		choice.unmanaged, choice.Keys = append(choice.unmanaged, found), append(choice.Keys, keysIn(found.found)...)
	}
	return nil
}

// keysIn describes the keys of records that keyzone did not publish.
func keysIn(found []zone.Record) (keys []Key) {
	for _, record := range found {
		if record.Type == dns.TypeTXT {
			for _, key := range records.KeysIn(zone.JoinTXT(record.Data)) {
				keys = append(keys, Key{Record: record.Name, Algorithm: key.Algorithm, Fingerprint: key.Fingerprint()})
			}
		}
	}
	return keys
}
