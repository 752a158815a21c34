package controller

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/zone"
)

// zonesAtOnce bounds the zones that are listed side by side. Each provider's rate limit holds across them.
const zonesAtOnce = 16

// surveyLog remembers, across a scheduler's runs, when each zone is next to be listed.
type surveyLog struct {
	mu    sync.Mutex
	zones map[int64]lastSurvey
}

type lastSurvey struct {
	// layout is the declaration that it went by, and next an uptime.
	layout int64
	next   time.Duration
	err    error
}

func (l *surveyLog) get(zoneID int64) lastSurvey {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.zones[zoneID]
}

func (l *surveyLog) set(zoneID int64, last lastSurvey) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.zones[zoneID] = last
}

// repairDrift lists each provider's zone once in a run, and makes pending what
// has drifted. A zone that cannot be read whole gets no write in this run.
func (r *run) repairDrift(ctx context.Context) (bool, error) {
	if r.surveyed || r.Quick {
		return false, nil
	}
	r.surveyed = true
	var zones []*store.Zone
	var settings config.Settings
	var layout int64
	if err := r.read(ctx, func(ch *change) (err error) {
		if zones, err = ch.tx.HostedZones(); err == nil && len(zones) > 0 {
			settings, err = ch.tx.Settings()
		}
		layout = ch.head.Layout
		return err
	}); err != nil {
		return false, err
	}
	// A zone whose revocation has just failed is listed too, since its stored ID may be the cause.
	failed := maps.Clone(r.failedZones)
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for _, z := range zones {
		group.Go(func() error {
			last := r.surveys.get(z.ID)
			if start := r.Clock.Read().Uptime; r.SurveyEvery == 0 || start >= last.next || last.layout != layout {
				last = lastSurvey{layout, start + r.SurveyEvery, r.repairZone(ctx, z, settings)}
				// A provider that is slow to fail must not take all of the scheduler's time.
				if end := r.Clock.Read().Uptime; last.err != nil {
					last.next = end + min(2*(end-start), r.SurveyEvery)
				}
				r.surveys.set(z.ID, last)
			}
			if last.err != nil && !failed[z.ID] {
				return r.zoneFailed(ctx, z.ID, last.err)
			}
			return nil
		})
	}
	return len(zones) > 0, group.Wait()
}

func (r *run) repairZone(ctx context.Context, stored *store.Zone, settings config.Settings) error {
	s, err := r.survey(ctx, *stored, settings, &r.outbox.accounts)
	if err != nil {
		return err
	}
	for _, warning := range s.hosting.Warnings {
		if !slices.Contains(stored.Hosting.Warnings, warning) {
			r.Logger.Warn(stored.Name().Bare() + ": " + warning)
		}
	}
	if s.hosting.Listed = true; len(s.drift) == 0 && stored.Failure == "" && len(differences(stored.Hosting, s.hosting)) == 0 {
		return nil
	}
	return r.write(ctx, store.Ordinary, func(ch *change) error {
		z, err := ch.zone(stored.ID)
		if err != nil || z == nil || !z.Config.Provider.SamePlace(stored.Config.Provider) {
			return err
		}
		if s.hosting.Rounding = z.Hosting.Rounding; len(differences(z.Hosting, s.hosting)) > 0 {
			z.Hosting = s.hosting
			z.tendSoon() // its delegation may have to follow
		}
		if z.Failure != "" && !z.Awaiting && len(s.drift) == 0 {
			z.Failure, z.dirty = "", true
		}
		for i := 0; err == nil && i < len(s.drift); i++ {
			err = z.repair(s.drift[i])
		}
		return err
	})
}

// repair makes a drifted RRset pending. Its identity's waits start again, since caches may hold what was there.
func (z *zoneEdit) repair(d drift) error {
	ch, name := z.ch, d.Want.Name
	node, err := z.edit().Node(name)
	if err != nil {
		return err
	}
	if now := node.Set(d.Want.Type); !d.revoked && (now.TTL != d.Want.TTL || !slices.EqualFunc(now.Data, d.Want.Data, slices.Equal)) {
		return nil // keyzone itself has changed it since
	}
	id, err := ch.holder(name)
	if err != nil {
		return err
	}
	var holder zone.Name
	if id != nil && !isCut(d.Want.Type) && (id.Zone == z.ID || id.Former == z.ID) {
		holder = id.Name
	}
	if holder != "" && len(d.Edit.Add) > 0 {
		id.Republish()
		if err := ch.publish(id); err != nil {
			return err
		}
	}
	detail := d.String()
	if ch.audit("drifted", name, detail, ""); d.revoked {
		ch.event("failed", name, "someone put a revoked key back; it is removed again")
	}
	unwanted := zone.RRset{Name: name, Type: d.Want.Type}
	for _, record := range d.Edit.Remove {
		if !providers.Holds(record.Type, d.Want.Data, record.Data) {
			unwanted.Data = append(unwanted.Data, record.Data)
		}
	}
	return z.awaitUrgently(d.revoked, name, unwanted, holder)
}

// planDrift adds to a plan what the providers hold.
func (c *Controller) planDrift(ctx context.Context, declaration *Declaration, plan *Plan) error {
	var zones []store.Zone
	homes := map[zone.Name]*int{}
	if err := c.store.Read(ctx, func(tx *store.Tx) error {
		for _, declared := range declaration.Config.Zones {
			if homes[declared.Name] = new(0); declared.Served() {
				continue
			}
			stored, err := tx.Zone(declared.Name)
			if err != nil {
				return err
			}
			if stored == nil || !declared.Provider.SamePlace(stored.Config.Provider) {
				stored = &store.Zone{}
			}
			stored.Config = declared
			zones = append(zones, *stored)
		}
		return nil
	}); err != nil {
		return err
	}
	for _, item := range plan.Items {
		if added := homeIn(homes, item.Name); item.Op == Add && item.Kind != "zone" && added != nil {
			*added++
		}
	}
	parts, shared := make([]Plan, len(zones)), &accounts{}
	var group errgroup.Group
	group.SetLimit(zonesAtOnce)
	for i, z := range zones {
		group.Go(func() error {
			if s, err := c.survey(ctx, z, declaration.Config.Settings, shared); err != nil {
				parts[i].Unread = []error{fmt.Errorf("%s: %w", z.Name().Bare(), err)}
			} else {
				parts[i] = s.plan(ctx, z.Name(), *homes[z.Name()])
			}
			return nil
		})
	}
	err := group.Wait()
	for _, part := range parts {
		plan.Items, plan.Warnings, plan.Unread = append(plan.Items, part.Items...), append(plan.Warnings, part.Warnings...), append(plan.Unread, part.Unread...)
	}
	return err
}

// plan lists the drift, and warns if the zone, with so many records added, is near its quota.
func (s *survey) plan(ctx context.Context, origin zone.Name, added int) (plan Plan) {
	const nearPercent = 80
	for _, d := range s.drift {
		plan.Items = append(plan.Items, Item{Change, "drift", d.Want.Name, d.String()})
	}
	if describer, ok := s.adapter.(providers.Describer); ok {
		if used, limit := describer.Quota(ctx, origin, s.listed); limit > 0 && 100*(used+added) >= nearPercent*limit {
			plan.Warnings = append(plan.Warnings, fmt.Sprintf(
				"%s would hold %d records of its quota of %d; to outgrow it, add a child zone such as _saip.%[1]s under `zones:`, and keyzone delegates it",
				origin.Bare(), used+added, limit))
		}
	}
	for _, warning := range s.hosting.Warnings {
		plan.Warnings = append(plan.Warnings, origin.Bare()+": "+warning)
	}
	return plan
}
