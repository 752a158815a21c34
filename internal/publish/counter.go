package publish

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/zone"
)

// The counter is a TXT record at a provider, which names the state's last revocation there. A state
// that finds a later one than it has written has gone back in time. Each state has a value of its own.
const (
	counterLabel  = "_keyzone"
	counterFormat = "v=keyzone1; state=%s commit=%d; mark=%s"
	// counterTime bounds the writing, which the kill switch does after its report.
	counterTime = 5 * time.Second
)

type counter struct {
	commit int64
	mark   string
}

func stateTag(head *store.Head) string {
	if len(head.Lineage) == 0 {
		return ""
	}
	return strings.ToLower(head.Lineage[0].ID[:10]) + ";"
}

// parseCounter reads a value, if it is this state's.
func parseCounter(head *store.Head, rdata []byte) (c counter, ok bool) {
	var tag string
	_, err := fmt.Sscanf(zone.JoinTXT(rdata), counterFormat, &tag, &c.commit, &c.mark)
	return c, err == nil && tag == stateTag(head)
}

func counterKey(origin zone.Name) (providers.Key, error) {
	name, err := origin.Child(counterLabel)
	return providers.Key{Name: name, Type: dns.TypeTXT}, err
}

// counterIsAhead reports whether any of the records is a counter that this state does not know of.
func counterIsAhead(head *store.Head, z *store.Zone, listed []providers.Record) bool {
	key, _ := counterKey(z.Name())
	return slices.ContainsFunc(listed, func(record providers.Record) bool {
		if record.Key != key {
			return false
		}
		c, ours := parseCounter(head, record.Data)
		return ours && c.commit > max(z.Counter.Written, head.Restored) && !slices.Contains(z.Counter.Marks, c.mark)
	})
}

// checkCounter looks for a rollback before a run's first ordinary write to a zone that it has not listed.
// If it finds one, it lists the zone, which withholds the keys that the provider lacks.
func (s *Session) checkCounter(ctx context.Context, z *store.Zone) error {
	s.mu.Lock()
	checked := s.checked[z.ID]
	s.checked[z.ID] = true
	s.mu.Unlock()
	key, err := counterKey(z.Name())
	if checked || err != nil {
		return nil //nolint:nilerr // no counter can stand in a zone with so long a name
	}
	h, err := s.host(ctx, z)
	if err != nil {
		return err
	}
	found, err := h.Read(ctx, key)
	if err != nil {
		return err
	}
	return s.compareIfAhead(ctx, z, found)
}

// compareIfAhead lists a zone if the records hold an unknown counter, or if the state is already known to have gone back.
func (s *Session) compareIfAhead(ctx context.Context, z *store.Zone, found []providers.Record) error {
	var settings config.Settings
	var ahead, rolledBack bool
	if err := s.state.Read(ctx, func(ch *change.Change) (err error) {
		if z, err = ch.Tx.ZoneByID(z.ID); err != nil || z == nil {
			return err
		}
		ahead, rolledBack = counterIsAhead(ch.Head, z, found), ch.Head.Rollback != nil
		settings, err = ch.Tx.Settings()
		return err
	}); err != nil || !ahead && !rolledBack {
		return err
	}
	l, err := s.look(ctx, z, settings)
	if err != nil {
		return err
	}
	return s.repairZone(ctx, l)
}

// WriteCounter brings a zone's counter up to its last revocation. A failure is only noted for
// status: it is tried again after a while, and nothing waits for it.
func (s *Session) WriteCounter(ctx context.Context, zoneID int64) error {
	const keptMarks, retryAfter = 8, time.Hour
	var z *store.Zone
	var head store.Head
	next := counter{mark: strings.ToLower(rand.Text()[:10])}
	prepare := func(ch *change.Change) error {
		opened, err := ch.Zone(zoneID)
		if z = nil; err != nil || opened == nil || opened.Config.Served() {
			return err
		}
		if c := &opened.Counter; c.Due > c.Written && (c.Problem == "" || s.options.Urgent || ch.Now.Sub(c.Tried).Abs() > retryAfter) {
			z, head, next.commit = opened.Zone, *ch.Head, c.Due
			c.Marks = append(c.Marks[max(0, len(c.Marks)-keptMarks):], next.mark)
			opened.Touch()
		}
		return nil
	}
	if err := s.state.Read(ctx, prepare); err != nil || z == nil {
		return err
	}
	lock, err := s.state.Store().TryLock(ctx, fmt.Sprint("counter-", zoneID))
	if err != nil || lock == nil {
		return err
	}
	defer lock.Release()
	// The mark is stored first, so that a crash cannot leave a value that looks like a later state's.
	if err := s.state.Write(ctx, store.Urgent, prepare); err != nil || z == nil {
		return err
	}
	failure := s.putCounter(s.spending(ctx, false), z, &head, next)
	if errors.Is(failure, budget.ErrSpent) {
		return nil // the next run with room writes it
	}
	return s.state.Write(context.WithoutCancel(ctx), store.Urgent, func(ch *change.Change) error {
		opened, err := ch.Zone(zoneID)
		if err != nil || opened == nil {
			return err
		}
		c := &opened.Counter
		if c.Problem, c.Tried = "", ch.Now; failure != nil {
			c.Problem = failure.Error()
		} else {
			c.Written = max(c.Written, next.commit)
		}
		opened.Touch()
		return nil
	})
}

func (s *Session) putCounter(ctx context.Context, z *store.Zone, head *store.Head, next counter) error {
	key, err := counterKey(z.Name())
	if err != nil {
		return err
	}
	quiet := *z
	quiet.Config.Provider = new(*z.Config.Provider)
	quiet.Config.Provider.Reload = nil // only keyzone reads it, and from the file
	h, err := s.host(ctx, &quiet)
	if err != nil {
		return err
	}
	limited, cancel := context.WithTimeout(ctx, counterTime)
	defer cancel()
	const ttl = 3600
	want := providers.Want{Key: key, TTL: ttl, Data: [][]byte{zone.PackTXT(fmt.Sprintf(counterFormat, stateTag(head), next.commit, next.mark))}}
	// A later state's value stays, as the sign that it is.
	outcomes, err := h.Converge(limited, []providers.Want{want}, providers.Options{Urgent: true, Claim: func(_ providers.Want, record providers.Record) bool {
		_, ours := parseCounter(head, record.Data)
		return ours && !counterIsAhead(head, z, []providers.Record{record})
	}})
	if len(outcomes) > 0 && counterIsAhead(head, z, outcomes[0].Foreign) {
		err = cmp.Or(err, s.compareIfAhead(ctx, z, outcomes[0].Foreign))
	}
	return err
}
