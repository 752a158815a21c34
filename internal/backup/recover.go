package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Recovery is how a state that went back in time differs from DNS.
type Recovery struct {
	// Signs says what showed it.
	Signs []string `json:"signs"`
	// Absent lists the state's keys that DNS lacks. Later lists the keys in DNS that the state has never had.
	Absent []Withheld `json:"absent"`
	Later  []Withheld `json:"later,omitempty"`
	Notes  []string   `json:"notes,omitempty"`
}

// Withheld is one record of a Recovery.
type Withheld struct {
	Record zone.Name `json:"record"`
	Detail string    `json:"detail"`
	// Marked is true if DNS has a revocation marker in its place. Such a key is revoked in any case.
	Marked bool `json:"marked,omitempty"`
}

// RecoverOptions says what becomes of the absent keys.
type RecoverOptions struct {
	// RevokeAbsent revokes them. Otherwise they are published again.
	RevokeAbsent bool
	// OldZoneKeys goes on with the state's DNSSEC keys, though a secondary has another KSK.
	OldZoneKeys bool
	// Agree is shown what would happen. Nothing changes if it fails.
	Agree func(*Recovery) error
}

// Recover takes a state that went back in time into use again, as a restore does a backup. The
// comparison with DNS is that of the last run. The next run publishes the result.
func Recover(ctx context.Context, s *state.State, how RecoverOptions) (*Recovery, error) {
	var shown *Recovery
	if err := s.Read(ctx, func(ch *change.Change) (err error) {
		shown, _, err = describeRollback(ch, how)
		return err
	}); err != nil {
		return nil, err
	}
	if err := how.Agree(shown); err != nil {
		return nil, err
	}
	return shown, s.Write(ctx, store.Ordinary, func(ch *change.Change) error {
		now, ids, err := describeRollback(ch, how)
		if err != nil {
			return err
		}
		if !slices.Equal(now.Absent, shown.Absent) {
			return errors.New("another run has found more absent keys meanwhile; nothing was changed")
		}
		return resume(ch, ids, how.RevokeAbsent)
	})
}

func describeRollback(ch *change.Change, how RecoverOptions) (r *Recovery, withheld []*change.Identity, err error) {
	rollback := ch.Head.Rollback
	if rollback == nil {
		return nil, nil, fault.Input(errors.New("nothing shows that the state went back in time"), "there is nothing to recover")
	}
	r = &Recovery{Signs: rollback.Signs, Absent: append([]Withheld{}, describe(rollback.Written)...)}
	settings, err := ch.Tx.Settings()
	if err != nil {
		return nil, nil, err
	}
	if name := settings.Registry.Name; name != "" {
		r.Notes = append(r.Notes, logWarning(name))
	}
	zones, err := ch.AllZones()
	if err != nil {
		return nil, nil, err
	}
	for _, z := range zones {
		switch name := z.Name().Bare(); {
		case !z.Config.Served() && !z.Hosting.Compared:
			return nil, nil, fault.WithHint(fmt.Errorf("%s could not be compared with its provider: %s", name, cmp.Or(z.Failure, "it has not been listed")), "nothing was changed; put that right, and run the command again")
		case z.Ahead == nil:
		case !z.Ahead.Compared:
			return nil, nil, fault.WithHint(fmt.Errorf("%s could not be compared with %s", name, z.Ahead.Server), "nothing was changed; run the command again once that server answers")
		case z.Ahead.OtherKSK && !how.OldZoneKeys:
			return nil, nil, fault.WithHint(fmt.Errorf("%s has a KSK at %s that the state lacks, and the parent's DS may match only that one", name, z.Ahead.Server),
				"nothing was changed; restore a later backup, or pass --old-zone-keys and then give the parent what `keyzone zone ds` prints")
		default:
			r.Notes = append(r.Notes, name+": records that were added since the state's time leave its secondaries; apply and enrol them again")
		}
	}
	var stored []*store.Identity
	if err := ch.Tx.EachIdentityPage(func(ids []*store.Identity) error {
		stored = append(stored, slices.DeleteFunc(ids, func(id *store.Identity) bool { return id.Withheld == nil })...)
		return nil
	}); err != nil {
		return nil, nil, err
	}
	for _, id := range stored {
		r.Absent, r.Later = append(r.Absent, describe(id.Withheld.Absent)...), append(r.Later, describe(id.Withheld.Later)...)
	}
	if len(rollback.Written) > 0 && !how.RevokeAbsent {
		r.Notes = append(r.Notes, "the next apply publishes the absent records of the zones' files")
	}
	withheld, err = ch.Open(stored)
	return r, withheld, err
}

func describe(all []store.Absent) (described []Withheld) {
	for _, a := range all {
		described = append(described, Withheld{a.Record, a.Detail, a.Marked})
	}
	return described
}

func resume(ch *change.Change, ids []*change.Identity, revokeAll bool) error {
	all := ch.Head.Rollback.Written
	// A new branch takes the counters at the providers for known, and has running servers load every zone anew.
	if err := ch.Tx.MarkRestored(*ch.Head, ch.Now); err != nil {
		return err
	}
	ch.Head.Rollback = nil
	var held []*change.Zone
	zones, err := ch.AllZones()
	for _, z := range zones {
		if z.Hosting.Compared = false; z.Ahead != nil {
			z.RestartWaits()
			held = append(held, z)
		}
		z.Touch()
	}
	for i := 0; err == nil && i < len(ids); i++ {
		all = append(all, ids[i].Withheld.Absent...)
		err = ch.Resume(ids[i], true)
	}
	if err != nil {
		return err
	}
	var ended []observe.Absent
	for _, a := range all {
		if revokeAll || a.Marked {
			ended = append(ended, observe.Absent{Record: a.Record, Keys: store.Unpacked(a.Keys)})
		}
	}
	ch.Audit("recovered", "", fmt.Sprintf("the state had gone back in time; of the keys that DNS lacked, %d are revoked and %d published again", len(ended), len(all)-len(ended)), "")
	ch.Urgent = len(ended) > 0
	err = cmp.Or(revokeAbsent(ch, ended), ch.SaveIdentities())
	for i := 0; err == nil && i < len(held); i++ {
		err = held[i].Renew(held[i].Release())
	}
	return err
}
