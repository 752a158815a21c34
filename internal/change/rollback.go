package change

import (
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

var errRolledBack = errors.New("the state went back in time, so it may not know that this key was revoked; run `keyzone recover` first")

// NoteRollback stores a sign that the state is older than what DNS has had from it.
func (ch *Change) NoteRollback(origin zone.Name, sign string) {
	const kept = 10
	if sign = origin.Bare() + ": " + sign; ch.Head.Rollback == nil {
		ch.Head.Rollback = &store.Rollback{Noticed: ch.Now}
		ch.Audit("rolled back", origin, sign, "")
		ch.Event("failed", origin, "the state went back in time; "+sign)
		ch.RestartLog("the state went back in time")
	}
	if rollback := ch.Head.Rollback; len(rollback.Signs) < kept && !slices.Contains(rollback.Signs, sign) {
		rollback.Signs = append(rollback.Signs, sign)
		ch.Tx.TouchHead()
	}
}

// Hold stops a served zone's serial, since a server has a later version.
func (z *Zone) Hold(ahead store.Ahead) {
	z.Ahead, z.dirty = &ahead, true
	z.edit() // a new version has every running server load the zone anew
	z.ch.NoteRollback(z.Name(), fmt.Sprintf("%s has serial %d, and the state only %d", ahead.Server, ahead.Serial, z.Serial))
}

// Compared notes that the keys which the server that is ahead lacks are withheld.
func (z *Zone) Compared() {
	z.Ahead.Compared, z.dirty = true, true
	z.edit()
}

// holdSerial keeps the next version of a held zone at its serial. A revocation has to reach the
// secondaries, so it ends the hold, unless that would give them a KSK that the parent may not know.
func (z *Zone) holdSerial() error {
	if z.Ahead == nil {
		return nil
	}
	revoking, err := z.ch.Tx.HasPending(z.ID, true)
	if err != nil {
		return err
	}
	if (z.ch.Urgent || revoking) && z.Ahead.Compared && !z.Ahead.OtherKSK {
		z.RaiseSerial(z.Release())
		return nil
	}
	apex, err := z.Node(z.Name())
	if err != nil {
		return err
	}
	sets := slices.Clone(apex.Sets)
	for i, set := range sets {
		if set.Type == dns.TypeSOA {
			sets[i] = set.WithSerial(z.Serial - 1) // the commit adds one
		}
	}
	z.minSerial = 0
	return z.editor.Put(z.Name(), sets, apex.Note)
}

// Release ends a hold. It gives the highest serial that the lost state is likely to have reached.
func (z *Zone) Release() uint32 {
	const margin = 10_000 // a primary can be ahead of all its secondaries
	serial := z.Ahead.Serial + margin
	z.Ahead = nil
	return serial
}

// OtherZoneKeys reports whether a DNSKEY set from a server shows another KSK or ZSK at work than the zone has.
func OtherZoneKeys(z *store.Zone, served zone.RRset) (otherKSK, otherZSK bool) {
	if len(served.Data) == 0 { // no keys are no sign of a rollover
		return false, false
	}
	signs := func(role dnssec.Role, among ...[]byte) bool {
		return slices.ContainsFunc(z.Keyring.Keys, func(key dnssec.Key) bool { return key.Role == role && key.Signing && holds(among, key.DNSKEY) })
	}
	return !signs(dnssec.KSK, served.Data...) || slices.ContainsFunc(served.Data, func(rdata []byte) bool {
		return len(rdata) > 1 && rdata[1]&dns.SEP != 0 && !signs(dnssec.KSK, rdata)
	}), !signs(dnssec.ZSK, served.Data...)
}
