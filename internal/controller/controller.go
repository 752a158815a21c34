// Package controller is keyzone's one write path. Every command, the scheduler,
// the HTTP API and dynamic updates change the state through it.
//
// A change is committed whole (keys, RRsets, signatures, serial, journal and
// audit entry) before any network call is made. What is left to do is then in
// the state, so whichever process runs next can finish it.
package controller

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Network reaches nameservers.
type Network interface {
	Ask(ctx context.Context, server string, name zone.Name, rrtype uint16) (query.Answer, error)
	Nameservers(ctx context.Context, resolver string, origin zone.Name) ([]query.Server, error)
}

// Options is what a Controller works with. Only Place is required.
type Options struct {
	Place store.Place
	// Actor is who the audit trail names.
	Actor   string
	Clock   Clock
	Network Network
	// Logger hears of trouble that does not fail the work at hand.
	Logger *slog.Logger
	// OnEntries is called with the audit entries of each commit.
	OnEntries func([]store.Entry)
	// OnZoneFailure is called each time that work on a zone fails.
	OnZoneFailure func(zone.Name)
}

// Controller changes one state. It is safe for concurrent use.
type Controller struct {
	Options
	store   *store.Store
	vault   *vault
	surveys *surveyLog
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
func Open(ctx context.Context, options Options, access Access) (*Controller, error) {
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
	return newController(options, s), nil
}

func newController(options Options, s *store.Store) *Controller {
	if options.Clock == nil {
		options.Clock = systemClock{}
	}
	if options.Network == nil {
		options.Network = query.Network{}
	}
	if options.Logger == nil {
		options.Logger = slog.New(slog.DiscardHandler)
	}
	return &Controller{Options: options, store: s, vault: &vault{folder: options.Place.Folder}, surveys: &surveyLog{zones: map[int64]lastSurvey{}}}
}

// lostState refuses to start afresh beside the remains of a state, since new
// zone keys would not match the parent's DS, and revocations would be forgotten.
func lostState(place store.Place) error {
	for _, name := range []string{keystore.MasterFile, deliveryFolder} {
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
func (c *Controller) Close() error { return c.store.Close() }

// Store gives the state, for reading.
func (c *Controller) Store() *store.Store { return c.store }

func (c *Controller) settings(ctx context.Context) (settings config.Settings, err error) {
	err = c.store.Read(ctx, func(tx *store.Tx) error {
		settings, err = tx.Settings()
		return err
	})
	return settings, err
}

// As gives a controller of the same state that acts for someone else.
func (c *Controller) As(actor string) *Controller {
	other := *c
	other.Actor = actor
	return &other
}
