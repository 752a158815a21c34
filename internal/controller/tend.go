package controller

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
	"github.com/keyzone/keyzone/zone"
)

// tendZone does one transaction's worth of a zone's own work: rollovers, its
// delegation, its removal, and the signatures that were due at horizon.
func (c *Controller) tendZone(ctx context.Context, stored *store.Zone, horizon time.Time) error {
	var look *parentLook
	if tendDue := stored.Maintain.Set && !stored.Maintain.At.After(horizon); tendDue && watchesParent(stored) {
		settings, err := c.settings(ctx)
		if err != nil {
			return err
		}
		look = c.lookAtParent(ctx, stored.Config, settings.Resolver)
	}
	return c.write(ctx, store.Ordinary, func(ch *change) error {
		z, err := ch.zone(stored.ID)
		if err != nil || z == nil {
			return err
		}
		z.Failure, z.dirty = "", true
		if z.Sweep.Running || z.Maintain.Set && !z.Maintain.At.After(horizon) {
			if err := z.tend(look); err != nil || z.deleted || z.Sweep.Running {
				return err
			}
		}
		return z.resign(horizon)
	})
}

// keepSigned replaces the signatures that were due at horizon in a zone whose other
// work has failed, so that a stuck rotation or rollover does not let them run out.
func (c *Controller) keepSigned(ctx context.Context, zoneID int64, horizon time.Time) (err error) {
	for more := true; more && err == nil; {
		err = c.write(ctx, store.Ordinary, func(ch *change) error {
			z, err := ch.zone(zoneID)
			if more = false; err != nil || z == nil || z.Signing == nil {
				return err
			}
			if err := z.resign(horizon); err != nil {
				return err
			}
			failure, version := z.Failure, z.Version
			err = z.commit()
			z.Failure, more = failure, z.Version != version
			return err
		})
	}
	return err
}

func watchesParent(z *store.Zone) bool {
	return z.Signing != nil && (z.Config.DNSSEC == nil || z.Signing.Withdraw ||
		slices.ContainsFunc(z.Keyring.Rollovers, dnssec.Rollover.WatchesParent))
}

func (z *zoneEdit) tend(look *parentLook) error {
	var parent []zone.RRset
	if look != nil {
		z.noteParent(look)
		parent = look.sets
		if at, ok := z.unsignTime(); ok && look.err == nil && !at.After(z.ch.now) {
			z.stopSigning()
		}
	}
	if err := z.rollKeys(parent); err != nil {
		return err
	}
	if err := z.delegate(); err != nil {
		return err
	}
	z.Maintain = z.nextTend(look != nil)
	if z.Removed {
		return z.retire()
	}
	return nil
}

// nextTend gives the time of the next step that time brings. A confirmation wakes the zone by itself.
func (z *zoneEdit) nextTend(looked bool) (next store.Moment) {
	if z.Signing == nil {
		return next
	}
	if at, ok := z.Keyring.Next(z.Signing.Settings); ok && at.After(z.ch.now) {
		next = store.At(at)
	}
	switch {
	case !watchesParent(z.Zone):
		return next
	case !looked: // learn the old DS's TTL before anyone changes it
		return store.At(time.Time{})
	}
	// Just under a minute, so that a cron job that runs every minute looks each time.
	return next.Earlier(store.At(z.ch.now.Add(min(50*time.Second, seconds(z.Signing.DNSKEYTTL)))))
}

// unsignTime gives the time from which no cache holds the DS of a zone that is to be unsigned.
func (z *zoneEdit) unsignTime() (time.Time, bool) {
	return z.Parent.GoneSince.Add(selectors.HeldFor(z.Parent.DSTTL)), z.Signing != nil && z.Config.DNSSEC == nil && !z.Parent.GoneSince.IsZero()
}

func (z *zoneEdit) stopSigning() {
	z.Signing, z.Keyring, z.Parent = nil, dnssec.Keyring{}, store.Parent{}
	z.ch.audit("dnssec", z.Name(), "stopped signing", "")
}

// Roll asks for a rollover of a zone's key. Run carries it out.
func (c *Controller) Roll(ctx context.Context, origin zone.Name, role dnssec.Role) error {
	return c.write(ctx, store.Ordinary, func(ch *change) error {
		z, err := ch.knownZone(origin)
		switch err = cmp.Or(err, ch.checkMaster()); {
		case err != nil:
			return err
		case !z.Config.Served():
			return fault.Inputf("%s is signed by its provider, not by keyzone", origin.Bare())
		case z.Config.DNSSEC == nil:
			return fault.Input(fmt.Errorf("%s has DNSSEC turned off", origin.Bare()), "remove `dnssec: false`, and run `keyzone apply`")
		case role == dnssec.KSK && z.Signing.Withdraw:
			return fault.Input(errors.New("the zone asks its parent to remove the DS, so it has no use for a new KSK"), "remove `withdraw`")
		}
		if err := z.Keyring.Request(role); err != nil {
			return fault.WithHint(fmt.Errorf("%s: %w", origin.Bare(), err), "`keyzone status` shows what it waits for")
		}
		z.tendSoon()
		ch.audit("dnssec", origin, fmt.Sprintf("asked for a new %s", role), "")
		return nil
	})
}

func (ch *change) knownZone(origin zone.Name) (*zoneEdit, error) {
	z, err := ch.zoneNamed(origin)
	if err == nil && z == nil {
		err = fault.Input(fmt.Errorf("the state has no zone %s", origin.Bare()), "`keyzone status` lists the zones")
	}
	return z, err
}
