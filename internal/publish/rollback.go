package publish

import (
	"errors"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/store"
)

// withholdIfRolledBack looks for the signs of a state that went back in time. From then on, a key that the provider lacks is no drift.
// before is the zone as it was when the listing began.
func (l *listing) withholdIfRolledBack(ch *change.Change, z *change.Zone, before *store.Zone) error {
	if counterIsAhead(ch.Head, z.Zone, l.listed) {
		ch.NoteRollback(z.Name(), "its provider has the counter of a revocation that the state does not know")
	}
	for _, name := range l.marked {
		// Another process may have written that marker since the state was read.
		if own, err := z.Share(store.FromIdentity, name); err != nil {
			return err
		} else if slices.ContainsFunc(keyrecord.Split(own), keyrecord.IsLive) {
			ch.NoteRollback(z.Name(), name.Bare()+" holds a revocation marker, and the state a live key")
		}
	}
	if ch.Head.Rollback == nil {
		return nil
	}
	if z.Version != before.Version {
		return errors.New("the zone changed while it was compared with a state that went back in time; the next run compares it again")
	}
	if !z.Hosting.Compared {
		z.Hosting.Compared = true
		z.Touch()
	}
	live := change.Live{}
	for _, record := range plainRecords(l.listed) {
		if record.Type == dns.TypeTXT || record.Type == dns.TypeCNAME {
			live[record.Name] = append(live[record.Name], record)
		}
	}
	names, err := z.IdentityNames()
	if err != nil {
		return err
	}
	return z.WithholdIdentities(names, live)
}
