package change

import (
	"crypto"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/directory"
	"github.com/keyzone/keyzone/internal/fields"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// Directory opens a domain's Web Bot Auth directory, and has it brought up to date and stored with the change.
func (ch *Change) Directory(domain zone.Name) (d *directory.Directory, err error) {
	if d = ch.directories[domain]; d != nil {
		return d, nil
	}
	if d, err = ch.Tx.Directory(domain); err != nil {
		return nil, err
	} else if d == nil {
		d = &directory.Directory{}
		d.Domain, d.Origin = domain, "https://"+domain.Bare()
	}
	if ch.directories == nil {
		ch.directories = map[zone.Name]*directory.Directory{}
	}
	ch.directories[domain] = d
	return d, nil
}

// DirectoryMembers gives the keys of a domain's Web Bot Auth identities, in the order of the directory.
func (ch *Change) DirectoryMembers(domain zone.Name) (members []directory.Member, _ error) {
	ids, err := ch.Sharing(selectors.InDirectory, domain)
	for _, id := range ids {
		// A machine that has been replaced may never sign again, and must not hold up the one that has joined.
		const patience = 2 * time.Minute
		pending := id.Newest(selectors.Pending)
		replaced := pending != nil && pending.Custody == selectors.Remote && pending.Parent == "" && ch.Now.Sub(pending.Created) > patience
		for _, key := range id.Keys {
			m := directory.Member{Identity: id.Name, Key: key, Revoked: id.Revocation != nil || key.State == selectors.Revoked}
			if m.Needed = key.Released && key.State == selectors.Pending || key.State == selectors.Active && !replaced; key.Custody.Delivered() {
				m.Signer = func() (crypto.Signer, error) { return ch.identitySigner(key) }
			}
			fingerprint := store.FingerprintOf(key.PublicKey())
			m.Revoked = m.Revoked || slices.ContainsFunc(ch.barred, func(use store.KeyUse) bool { return use.Key == fingerprint })
			if id.Withheld != nil && slices.ContainsFunc(id.Withheld.Absent, func(a store.Absent) bool { return id.keyOf(a) != nil && id.keyOf(a).PublicKey().Equal(key.PublicKey()) }) {
				m.Key.State, m.Revoked = selectors.Revoked, true // the lost state may have revoked it
			}
			members = append(members, m)
		}
	}
	return members, err
}

// UpdateDirectory brings an open directory in line with its identities.
func (ch *Change) UpdateDirectory(d *directory.Directory) error {
	members, err := ch.DirectoryMembers(d.Domain)
	if err == nil {
		d.Update(members, ch.Now)
	}
	return err
}

// saveDirectories also follows new settings, and has every directory published anew after a restore.
func (ch *Change) saveDirectories() error {
	if restored := ch.Head.Restored == ch.Head.Commit+1; restored || ch.Head.Layout == ch.Head.Commit+1 {
		settings, err := ch.Tx.Settings()
		for i := 0; err == nil && i < len(settings.Directories); i++ {
			var d *directory.Directory
			if d, err = ch.Directory(settings.Directories[i].Domain); err == nil && (restored || len(fields.Differing(d.Directory, settings.Directories[i])) > 0) {
				if d.Declare(settings.Directories[i], ch.Now); restored {
					d.StartAfter(d.Changed, ch.Now)
				}
			}
		}
		if err != nil {
			return err
		}
	}
	for _, domain := range slices.Sorted(maps.Keys(ch.directories)) {
		if err := ch.UpdateDirectory(ch.directories[domain]); err != nil {
			return err
		}
		if err := ch.Tx.PutDirectory(ch.directories[domain]); err != nil {
			return err
		}
	}
	return nil
}
