// Package state opens the state, and runs each [change.Change] in a transaction of
// its own, with the time and the master key that it needs.
package state

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keyfolder"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/store"
)

// Options says where a state is, and who works on it. Only Place is required.
type Options struct {
	Place store.Place
	// Actor is who the audit trail names, unless the context of a write names another.
	Actor string
	Clock Clock
	// Master, if set, is used in place of the key that the state's settings lead to.
	Master *keystore.Master
	// OnEntries is called with the audit entries of each commit.
	OnEntries func([]store.Entry)
}

// State is an open state. It is safe for concurrent use.
type State struct {
	Options
	store *store.Store
	vault *change.Vault
}

// Access says what Open does when there is no state.
type Access int

// Existing fails, Create makes a state, and Preview stands in an empty one.
const (
	Existing Access = iota
	Create
	Preview
)

// Open opens the state.
func Open(ctx context.Context, options Options, access Access) (*State, error) {
	s, err := store.Open(ctx, options.Place, false)
	if errors.Is(err, store.ErrNoState) {
		if lost := lostState(options.Place); lost != nil {
			return nil, lost
		}
		switch access {
		case Create:
			s, err = store.Open(ctx, options.Place, true)
		case Preview:
			s, err = store.OpenEmpty(ctx)
		default:
			err = fault.WithHint(err, "`keyzone apply` makes one; name another with --state or -c")
		}
	}
	if err != nil {
		return nil, err
	}
	return New(options, s), nil
}

// New gives the state in a store that is already open.
func New(options Options, s *store.Store) *State {
	if options.Clock == nil {
		options.Clock = systemClock{}
	}
	return &State{Options: options, store: s, vault: change.NewVault(options.Place.Folder, options.Master)}
}

// lostState refuses to start afresh beside the remains of a state, since new
// zone keys would not match the parent's DS, and revocations would be forgotten.
func lostState(place store.Place) error {
	for _, name := range []string{keystore.MasterFile, keyfolder.StateFolder} {
		path := filepath.Join(place.Folder, name)
		if _, err := os.Stat(path); err == nil {
			if _, err := os.Stat(filepath.Join(place.Folder, store.DatabaseFile)); err == nil && place.URL == "" {
				return nil // another process has just made the state
			}
			return fault.WithHint(fmt.Errorf("the state's database is missing, though %s is there", path),
				"run `keyzone restore` with a backup; to start again with new keys, move the folder aside")
		}
	}
	return nil
}

// Close closes the state.
func (s *State) Close() error { return s.store.Close() }

// Store gives the database, for its locks and for work that renders and signs nothing.
func (s *State) Store() *store.Store { return s.store }

// Settings gives the settings of the last apply.
func (s *State) Settings(ctx context.Context) (settings config.Settings, err error) {
	err = s.store.Read(ctx, func(tx *store.Tx) error {
		settings, err = tx.Settings()
		return err
	})
	return settings, err
}

type actorKey struct{}

// As gives a context whose writes are audited in someone else's name.
func As(ctx context.Context, actor string) context.Context {
	return context.WithValue(ctx, actorKey{}, actor)
}

// Read runs fn on a view whose alterations are thrown away.
func (s *State) Read(ctx context.Context, fn func(*change.Change) error) error {
	return s.store.Read(ctx, func(tx *store.Tx) error {
		ch, err := change.Begin(tx, s.Now(), s.Actor, s.vault)
		if err != nil {
			return err
		}
		return fn(ch)
	})
}

// Write runs fn, renders and signs what it altered, and commits. An ordinary fn may run more than once.
func (s *State) Write(ctx context.Context, priority store.Priority, fn func(*change.Change) error) error {
	actor, _ := ctx.Value(actorKey{}).(string)
	var entries []store.Entry
	err := s.store.Write(ctx, priority, func(tx *store.Tx) error {
		reading := s.Clock.Read()
		ch, err := change.Begin(tx, reading.Wall, cmp.Or(actor, s.Actor), s.vault)
		if err != nil {
			return err
		}
		if err := ch.FollowClock(reading); err != nil {
			return err
		}
		if err := fn(ch); err != nil {
			return err
		}
		entries, err = ch.Finish()
		return err
	})
	if err == nil && s.OnEntries != nil && len(entries) > 0 {
		s.OnEntries(entries)
	}
	return err
}
