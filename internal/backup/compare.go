package backup

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/wellknown"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// A comparison asks about so many zones at once, and reads so many names of each at a time.
const zonesAtOnce, namesAtOnce = 16, 1000

// compareWithDNS learns from the zones' servers what has happened since the backup.
func (r *restore) compareWithDNS(ctx context.Context) error {
	var zones []*store.Zone
	if err := r.staged.Store().Read(ctx, func(tx *store.Tx) (err error) {
		zones, err = tx.Zones()
		return err
	}); err != nil {
		return err
	}
	if r.Replaces {
		r.Aside = r.asideName("replaced-%s.backup")
		r.note("the state that is there has not gone on from this backup, so it is replaced whole")
	}
	found := make([]restore, len(zones))
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for i, z := range zones {
		found[i] = *r
		found[i].Notes, found[i].Absent, found[i].serials = nil, nil, map[zone.Name]uint32{}
		group.Go(func() error { return found[i].compareZone(ctx, z) })
	}
	err := cmp.Or(group.Wait(), r.compareDirectories(ctx), r.noteRemoteSigners(ctx))
	for i, z := range zones {
		r.Notes, r.Absent = append(r.Notes, found[i].Notes...), append(r.Absent, found[i].Absent...)
		if z.Config.Served() {
			r.serials[z.Name()] = found[i].serials[z.Name()]
		}
	}
	slices.SortFunc(r.Absent, func(a, b observe.Absent) int { return store.CompareNames(a.Record, b.Record) })
	// Both hosts of a moving zone may lack a key.
	r.Absent = slices.CompactFunc(r.Absent, func(a, b observe.Absent) bool { return a.Record == b.Record && a.Detail == b.Detail })
	return err
}

func (r *restore) compareZone(ctx context.Context, z *store.Zone) error {
	z.Config = relocate(r, z.Config)
	live := r.observer.Live(ctx, z, r.Servers)
	if r.Notes = append(r.Notes, live.Notes...); !live.Answers() {
		r.note("%s: no nameserver answered, so all its keys count as absent", z.Name().Bare())
	}
	// A primary can be ahead of all its secondaries, so even their serial gets a margin.
	r.serials[z.Name()] = r.guessSerial(live.Serial, r.staged.Now())
	if err := r.compareZoneKeys(ctx, z, live); err != nil {
		return err
	}
	for after := []byte(nil); ; {
		var nodes []*dnssec.Node
		if err := r.staged.Store().Read(ctx, func(tx *store.Tx) (err error) {
			nodes, err = tx.Tree(z.ID).After(after, namesAtOnce)
			return err
		}); err != nil || len(nodes) == 0 {
			return err
		}
		after = []byte(dnssec.Hash(nodes[len(nodes)-1].Name))
		absent, err := r.notRevoked(ctx, live.Lacks(ctx, nodes))
		if r.Absent = append(r.Absent, absent...); err != nil {
			return err
		}
	}
}

func (r *restore) noteRemoteSigners(ctx context.Context) error {
	return r.staged.Store().Read(ctx, func(tx *store.Tx) error {
		ids, err := tx.DeclaredIdentities()
		if ids = slices.DeleteFunc(ids, func(id *store.Identity) bool { return !id.Spec.Remote || !id.InService() }); len(ids) > 0 {
			r.note("a remote signer that has changed its key since the backup no longer verifies, and must join again; run `keyzone renew` on the machine of each, such as that of %s", ids[0].Name.Bare())
		}
		return err
	})
}

// compareDirectories finds the Web Bot Auth keys that have left their directories.
func (r *restore) compareDirectories(ctx context.Context) error {
	var all []*directory.Directory
	if err := r.staged.Store().Read(ctx, func(tx *store.Tx) (err error) {
		all, err = tx.Directories()
		return err
	}); err != nil {
		return err
	}
	var absent []observe.Absent
	for _, d := range all {
		d.Directory = relocate(r, d.Directory)
		live := wellknown.Live(ctx, d, r.staged.Now())
		if live.Err != nil && len(d.Served.Keys) > 0 {
			r.note("%s: its directory could not be read, so all its keys count as absent", d.Domain.Bare())
		}
		for _, entry := range d.Served.Keys {
			if _, listed := live.Keys[string(entry.PublicKey)]; !listed {
				key := records.PublicKey{Bytes: entry.PublicKey}
				absent = append(absent, observe.Absent{Record: entry.Identity, Detail: fmt.Sprintf("ed25519 key %.16s", key.Fingerprint()), Keys: []store.Fingerprint{store.FingerprintOf(key)}})
			}
		}
	}
	absent, err := r.notRevoked(ctx, absent)
	r.Absent = append(r.Absent, absent...)
	return err
}

// notRevoked leaves out what is known to be revoked, and so needs no question.
func (r *restore) notRevoked(ctx context.Context, absent []observe.Absent) ([]observe.Absent, error) {
	if !r.Replaces {
		return slices.DeleteFunc(absent, func(a observe.Absent) bool {
			return slices.ContainsFunc(a.Keys, func(key store.Fingerprint) bool { return r.salvaged[key] != "" })
		}), nil
	}
	err := r.target.Store().Read(ctx, func(tx *store.Tx) (err error) {
		absent = slices.DeleteFunc(absent, func(a observe.Absent) bool {
			var revoked keyrecord.Revoked
			if err == nil {
				revoked, err = tx.RevokedKeys(a.Keys...)
			}
			return len(revoked) > 0
		})
		return err
	})
	return absent, err
}

// compareZoneKeys refuses DNSSEC keys that the parent's DS may no longer lead to.
func (r *restore) compareZoneKeys(ctx context.Context, z *store.Zone, live observe.LiveZone) error {
	if !z.Config.Served() || z.Config.Catalog {
		return nil
	}
	signs := func(role dnssec.Role, matches func(dnssec.Key) bool) bool {
		return slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return key.Role == role && key.Signing && matches(key) })
	}
	name, otherKSK, otherZSK := z.Name().Bare(), false, false
	for _, set := range live.ZoneKeys(ctx, z.Name()) {
		ksk, zsk := change.OtherZoneKeys(z, set)
		otherKSK, otherZSK = otherKSK || ksk, otherZSK || zsk
	}
	if otherZSK {
		r.note("%s is signed with keys that the backup lacks; resolvers that have cached them may reject answers until the zone's TTLs have run out", name)
	}
	if !otherKSK && len(z.Config.Parent) == 0 {
		if !live.Answers() && z.Signing != nil {
			r.note("%s: check that the parent's DS is what `keyzone zone ds` prints", name)
		}
		return nil
	}
	settings, err := r.staged.Settings(ctx)
	if err != nil {
		return err
	}
	look := r.observer.ParentDS(ctx, z.Config, settings.Resolver)
	broken := slices.ContainsFunc(look.Sets, func(ds zone.RRset) bool {
		return len(ds.Data) > 0 && !signs(dnssec.KSK, func(key dnssec.Key) bool {
			const tagAndAlgorithm = 3 // the parent may use another digest
			return slices.ContainsFunc(ds.Data, func(rdata []byte) bool { return bytes.HasPrefix(rdata, key.DS(z.Name())[:tagAndAlgorithm]) })
		})
	})
	var problem error
	switch {
	case broken:
		problem = fmt.Errorf("the parent's DS for %s matches no key of the backup, so resolvers would reject the zone", name)
	case otherKSK && (look.Err != nil || look.Configured && len(z.Config.Parent) == 0):
		problem = fmt.Errorf("%s has a KSK that the backup lacks, and the parent's DS may match only that one", name)
	default:
		return nil
	}
	if r.note("%v; give the parent what `keyzone zone ds` prints", problem); r.OldZoneKeys {
		return nil
	}
	return fault.WithHint(problem, "nothing was changed; use a later backup, or pass --old-zone-keys and then give the parent what `keyzone zone ds` prints")
}
