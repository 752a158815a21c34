package controller

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// change is one transaction's view of the state, with all that it has altered.
type change struct {
	*Controller
	tx   *store.Tx
	head *store.Head
	now  time.Time
	// urgent marks the RRsets that it alters as part of a revocation.
	urgent bool

	zones map[int64]*zoneEdit
	ids   map[zone.Name]*tracked
	// unwritten and newKeys hold the rows of staged identities.
	unwritten []*store.Identity
	newKeys   []store.KeyUse

	entries []store.Entry
	events  []store.Event
}

func (c *Controller) begin(tx *store.Tx, now time.Time) (*change, error) {
	head, err := tx.Head()
	return &change{Controller: c, tx: tx, head: head, now: now, zones: map[int64]*zoneEdit{}, ids: map[zone.Name]*tracked{}}, err
}

// read runs fn on a view whose alterations are thrown away.
func (c *Controller) read(ctx context.Context, fn func(*change) error) error {
	return c.store.Read(ctx, func(tx *store.Tx) error {
		ch, err := c.begin(tx, c.Now())
		if err != nil {
			return err
		}
		return fn(ch)
	})
}

// write runs fn, renders and signs what it altered, and commits. An ordinary fn may run more than once.
func (c *Controller) write(ctx context.Context, priority store.Priority, fn func(*change) error) error {
	var ch *change
	err := c.store.Write(ctx, priority, func(tx *store.Tx) (err error) {
		reading := c.Clock.Read()
		if ch, err = c.begin(tx, reading.Wall); err != nil {
			return err
		}
		if err := ch.followClock(reading); err != nil {
			return err
		}
		if err := fn(ch); err != nil {
			return err
		}
		return ch.finish()
	})
	if err != nil {
		return err
	}
	if c.OnEntries != nil && len(ch.entries) > 0 {
		c.OnEntries(ch.entries)
	}
	return nil
}

func (ch *change) finish() error {
	if err := ch.stageIdentities(); err != nil {
		return err
	}
	for _, id := range slices.Sorted(maps.Keys(ch.zones)) {
		if err := ch.zones[id].save(); err != nil {
			return err
		}
	}
	if err := ch.writeIdentities(); err != nil {
		return err
	}
	for i := range ch.entries {
		if ch.entries[i].ID == 0 {
			if err := ch.tx.NumberEntry(&ch.entries[i]); err != nil {
				return err
			}
		}
	}
	if err := ch.tx.Audit(ch.entries); err != nil {
		return err
	}
	return ch.queueEvents()
}

func (ch *change) audit(action string, subject zone.Name, detail, reason string) {
	ch.entries = append(ch.entries, store.Entry{At: ch.now, Actor: ch.Actor, Action: action, Subject: subject, Detail: detail, Reason: reason})
}

// zone opens a zone for this change. It gives nil if there is none.
func (ch *change) zone(id int64) (*zoneEdit, error) {
	if z := ch.zones[id]; z != nil || id == 0 {
		return z, nil
	}
	stored, err := ch.tx.ZoneByID(id)
	return ch.adopt(stored), err
}

func (ch *change) zoneNamed(name zone.Name) (*zoneEdit, error) {
	stored, err := ch.tx.Zone(name)
	return ch.adopt(stored), err
}

func (ch *change) allZones() ([]*zoneEdit, error) {
	stored, err := ch.tx.Zones()
	zones := make([]*zoneEdit, len(stored))
	for i, z := range stored {
		zones[i] = ch.adopt(z)
	}
	return zones, err
}

func (ch *change) adopt(stored *store.Zone) *zoneEdit {
	if stored == nil {
		return nil
	}
	if ch.zones[stored.ID] == nil {
		ch.zones[stored.ID] = newZoneEdit(ch, stored)
	}
	return ch.zones[stored.ID]
}

// home gives the declared zone that is the longest suffix of name, or nil.
func (ch *change) home(name zone.Name) (found *zoneEdit, err error) {
	_, ok := config.Home(name, func(origin zone.Name) bool {
		found, err = ch.zoneNamed(origin)
		return err != nil || found != nil && !found.Removed && !found.Config.Catalog
	})
	if !ok {
		return nil, nil
	}
	return found, err
}
