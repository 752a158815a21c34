package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// pollInterval bounds how long a change goes unserved if its writer could not wake the server.
const pollInterval = 250 * time.Millisecond

// follower keeps the nameserver at the state's latest version, by way of the journal.
type follower struct {
	state  *state.State
	logger *slog.Logger
	dns    *authserver.Server
	local  config.Settings
	// changed gets a signal after each commit by any process.
	changed chan struct{}
	// fellBehind is called when the state is found to be older than what is being served.
	fellBehind func()
	// looked, if set, is called after each look at the state, whatever it has found.
	looked func()
	// lastSync is when the state could last be read, in Unix nanoseconds.
	lastSync atomic.Int64

	mu             sync.Mutex
	commit, layout int64
	restored       int64
	file           store.FileWatch
	// older is true since the state was replaced by an earlier one, other than by a restore.
	older  bool
	served map[zone.Name]position
}

type position struct{ id, version int64 }

func newFollower(s *state.State, dns *authserver.Server, local config.Settings, logger *slog.Logger) *follower {
	return &follower{state: s, logger: logger, dns: dns, local: local, changed: make(chan struct{}, 1), layout: -1, served: map[zone.Name]position{}}
}

// follow goes on answering from memory while the state cannot be read, and catches up afterwards.
func (f *follower) follow(ctx context.Context) {
	announced := make(chan struct{}, 1)
	var listener sync.WaitGroup
	defer listener.Wait()
	listener.Go(func() {
		for ctx.Err() == nil {
			_ = f.state.Store().Listen(ctx, func() { signal(announced) }) // polling covers the gap, and reports the cause
			_ = f.state.Clock.Sleep(ctx, time.Second)
		}
	})
	ticker := time.NewTicker(pollInterval)
	defer ticker.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		case <-announced:
		}
		err := f.sync(ctx)
		if err != nil && !failing && ctx.Err() == nil {
			f.logger.Error("cannot follow the state; answering from the last version", "error", err)
		} else if err == nil && failing {
			f.logger.Info("following the state again")
		}
		failing = err != nil
	}
}

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (f *follower) sync(ctx context.Context) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.looked != nil {
		defer f.looked()
	}
	f.file.Follow(f.state.Store())
	var head store.Head
	var zones []*store.Zone // all of them, if the layout has changed
	err := f.state.Store().Read(ctx, func(tx *store.Tx) error {
		latest, err := tx.Head()
		if err != nil {
			return err
		}
		if head = *latest; head.Commit == f.commit && head.Layout == f.layout {
			return nil
		}
		if head.Restored != f.restored || head.Commit < f.commit { // versions and serials now stand for other data
			f.older = head.Restored <= f.restored && f.fellBehind != nil
			for origin := range f.served {
				f.served[origin] = position{}
			}
		}
		since, all := f.commit, head.Layout != f.layout || head.Commit < f.commit
		if all {
			since = -1
		}
		if zones, err = tx.ZonesChanged(since); err != nil {
			return err
		}
		return f.catchUp(tx, zones, all)
	})
	if err == nil && head.Layout != f.layout {
		err = f.setAccess(ctx, zones)
	}
	if err != nil {
		return err
	}
	if head.Commit != f.commit {
		signal(f.changed)
	}
	f.commit, f.layout, f.restored = head.Commit, head.Layout, head.Restored
	f.lastSync.Store(time.Now().UnixNano())
	return nil
}

// catchUp serves the latest version of zones. If they are all that there are, it stops serving any other.
func (f *follower) catchUp(tx *store.Tx, zones []*store.Zone, all bool) (err error) {
	wanted := map[zone.Name]bool{}
	for _, z := range zones {
		if z.Config.Served() {
			wanted[z.Name()] = true
			if failure := f.catchUpZone(tx, z); failure != nil { // the other zones still get their changes
				err = errors.Join(err, fmt.Errorf("zone %s: %w", z.Name().Bare(), failure))
			}
		}
	}
	for origin := range f.served {
		if all && !wanted[origin] {
			f.dns.RemoveZone(origin)
			delete(f.served, origin)
		}
	}
	return err
}

func (f *follower) catchUpZone(tx *store.Tx, z *store.Zone) error {
	// An earlier version may hold keys that have since been revoked. It waits until it has been compared with what is served.
	if serial, ok := f.dns.Serial(z.Name()); ok && f.served[z.Name()].id == 0 && f.older && zone.SerialBefore(z.Serial, serial) && (z.Ahead == nil || !z.Ahead.Compared) {
		f.fellBehind()
		return nil
	}
	at, gap := f.served[z.Name()], false
	if at.id == z.ID && at.version != z.Version {
		changes, ok, err := tx.ChangesAfter(z, at.version)
		gap = !ok
		for i := 0; err == nil && i < len(changes); i++ {
			err = f.dns.Apply(changes[i])
		}
		if err != nil {
			f.logger.Warn("the journal does not lead on; loading the whole zone", "zone", z.Name().Bare(), "error", err)
		}
	}
	if serial, ok := f.dns.Serial(z.Name()); !ok || gap || serial != z.Serial || at.id != z.ID {
		builder := authserver.NewBuilder(z.Name())
		if err := tx.Tree(z.ID).EachPacked(builder.AddPacked); err != nil {
			return err
		}
		loaded, err := builder.Zone()
		if err != nil {
			return err
		}
		f.dns.SetZone(loaded)
	}
	f.served[z.Name()] = position{z.ID, z.Version}
	return nil
}

func (f *follower) setAccess(ctx context.Context, zones []*store.Zone) error {
	access, err := readAccess(ctx, f.state, zones, f.local)
	if err != nil {
		return err
	}
	if access.Missing != nil {
		f.logger.Error("requests signed with a TSIG key are refused", "error", access.Missing)
	}
	return f.dns.SetAccess(access.Keys, access.Policies)
}

// journal gives the nameserver the changes that IXFR is made from.
type journal struct{ store *store.Store }

func (j journal) Changes(ctx context.Context, origin zone.Name, since uint32) (changes []zone.Changeset, err error) {
	err = j.store.Read(ctx, func(tx *store.Tx) error {
		z, err := tx.ServedZone(origin)
		if err != nil || z == nil {
			return err
		}
		version, err := tx.VersionOf(z, since)
		if err == nil && version > 0 {
			changes, _, err = tx.ChangesAfter(z, version)
		}
		return err
	})
	return changes, err
}
