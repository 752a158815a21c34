// Package statetest gives tests a real state, with a clock, nameservers and
// providers that are all in memory.
package statetest

import (
	"context"
	"crypto/ed25519"
	"encoding/base64"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/keyzone/keyzone/dnssec"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/match"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/rotate"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

// Start is the time at which every site begins.
var Start = time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)

// Clock moves only when it is told to, or when someone sleeps.
type Clock struct{ passed atomic.Int64 }

// Read implements state.Clock.
func (c *Clock) Read() store.Reading {
	passed := time.Duration(c.passed.Load())
	return store.Reading{Wall: Start.Add(passed), Boot: "test", Uptime: passed}
}

// Sleep implements state.Clock.
func (c *Clock) Sleep(ctx context.Context, d time.Duration) error {
	c.passed.Add(int64(max(d, 0)))
	return ctx.Err()
}

// Site is a state in a folder of its own, with the jobs that work on it.
type Site struct {
	T     testing.TB
	Dir   string
	Clock *Clock
	DNS   *DNS

	State     *state.State
	Observer  *observe.Observer
	Publisher *publish.Publisher
	Scheduler *schedule.Scheduler
	Planner   *plan.Planner
	Revoker   *revoke.Revoker
}

// New gives a site with an empty state.
func New(t testing.TB) *Site {
	s := &Site{T: t, Dir: t.TempDir(), Clock: &Clock{}, DNS: &DNS{servers: map[string]Server{}, addresses: map[zone.Name][]string{}}}
	s.open()
	t.Cleanup(s.close)
	return s
}

func (s *Site) open() {
	var err error
	s.State, err = state.Open(context.Background(), state.Options{Place: store.Place{Folder: s.Path("state")}, Actor: "test", Clock: s.Clock}, state.Create)
	s.Check(err)
	logger := slog.New(slog.DiscardHandler)
	s.Observer = observe.New(s.State, s.DNS)
	s.Publisher = publish.New(s.State, func() *DNS { return s.DNS }, s.Observer, logger)
	s.Scheduler = schedule.New(s.State, s.Publisher, s.Observer, logger)
	s.Planner, s.Revoker = plan.New(s.State, s.Publisher, s.Observer), revoke.New(s.State, s.Scheduler, s.Publisher, s.Observer)
}

func (s *Site) close() {
	s.Scheduler.Close()
	s.Check(s.State.Close())
}

// Snapshot copies the state's folder, and gives the function that puts the copy back.
func (s *Site) Snapshot() (rollBack func()) {
	copied := s.T.TempDir()
	s.close()
	s.Check(os.Rename(s.Path("state/keyzone.db"), filepath.Join(copied, "keyzone.db")))
	put := func() {
		database, err := os.ReadFile(filepath.Join(copied, "keyzone.db"))
		s.Check(errors.Join(err, os.WriteFile(s.Path("state/keyzone.db"), database, 0o600)))
		s.open()
	}
	put()
	return func() {
		s.close()
		put()
	}
}

// Check ends the test on an error.
func (s *Site) Check(err error) {
	s.T.Helper()
	if err != nil {
		s.T.Fatal(err)
	}
}

// Path gives the path of a file of the site.
func (s *Site) Path(name string) string { return filepath.Join(s.Dir, name) }

// Write stores a file, which may be a script.
func (s *Site) Write(name, text string) { s.Check(os.WriteFile(s.Path(name), []byte(text), 0o700)) }

// Pass lets time go by.
func (s *Site) Pass(d time.Duration) { s.Clock.passed.Add(int64(d)) }

// Declare reads a configuration.
func (s *Site) Declare(text string) *declare.Declaration {
	s.T.Helper()
	s.Write("keyzone.yaml", text)
	cfg, err := config.Load(s.Path("keyzone.yaml"))
	s.Check(err)
	declaration, err := declare.Read(cfg, s.State.Now())
	s.Check(err)
	return declaration
}

// Store applies a configuration, and publishes nothing.
func (s *Site) Store(text string) (*plan.Plan, error) {
	s.T.Helper()
	return s.Planner.Apply(s.T.Context(), s.Declare(text), plan.Options{})
}

// Apply stores a configuration, and does all that is due.
func (s *Site) Apply(text string) schedule.Report {
	s.T.Helper()
	_, err := s.Store(text)
	s.Check(err)
	return s.Run()
}

// Run does all that is due.
func (s *Site) Run() schedule.Report {
	s.T.Helper()
	report, err := s.Scheduler.RunDue(s.T.Context(), schedule.Options{Wait: 10 * time.Millisecond, FinishSwaps: true})
	s.Check(err)
	return report
}

// Revoke revokes identities by name.
func (s *Site) Revoke(patterns ...string) *revoke.Result {
	s.T.Helper()
	return s.RevokeAs(revoke.Request{Patterns: patterns})
}

// RevokeAs carries out a request to its end.
func (s *Site) RevokeAs(request revoke.Request) *revoke.Result {
	s.T.Helper()
	request.Scope, request.Wait = config.Everything(), 10*time.Millisecond
	result, err := s.Revoker.Revoke(s.T.Context(), request)
	s.Check(err)
	result.Complete(s.T.Context())
	return result
}

// Rotate asks for a rotation, and does all that is due.
func (s *Site) Rotate(name string) schedule.Report {
	s.T.Helper()
	_, err := rotate.Identities(s.T.Context(), s.State, slog.New(slog.DiscardHandler), []zone.Name{s.Identity(name).Name}, false)
	s.Check(err)
	return s.Run()
}

// Identity gives the status of one identity.
func (s *Site) Identity(pattern string) status.Identity {
	s.T.Helper()
	names, err := match.Names(s.T.Context(), s.State.Store(), config.Everything(), []string{pattern})
	s.Check(err)
	ids, err := status.Identities(s.T.Context(), s.State, names)
	s.Check(err)
	return ids[0]
}

// States gives the states of an identity's keys, the oldest first, as in "draining active".
func (s *Site) States(pattern string) string {
	s.T.Helper()
	var states []string
	for _, key := range s.Identity(pattern).Keys {
		states = append(states, string(key.State))
	}
	return strings.Join(states, " ")
}

// Health gives the state of every zone.
func (s *Site) Health() status.Health {
	s.T.Helper()
	health, err := status.ReadHealth(s.T.Context(), s.State)
	s.Check(err)
	return health
}

// Trail gives the actions in the audit trail about a name, the oldest first.
func (s *Site) Trail(name string) (actions []string) {
	s.T.Helper()
	entries, err := status.Log(s.T.Context(), s.State, Name(name), 0, 1000)
	s.Check(err)
	for _, entry := range slices.Backward(entries) {
		actions = append(actions, entry.Action)
	}
	return actions
}

// Served gives a zone's records as the state would serve them. It has none if the state does not serve the zone.
func (s *Site) Served(origin string) (all []zone.Record) {
	if err := s.State.Store().Read(context.Background(), func(tx *store.Tx) error {
		z, err := tx.ServedZone(Name(origin))
		if err != nil || z == nil {
			return err
		}
		return tx.Tree(z.ID).Each(func(node *dnssec.Node) error {
			all = append(all, keyrecord.Split(node.Sets)...)
			return nil
		})
	}); err != nil {
		s.T.Error(err)
	}
	return all
}

// Name parses a name that a test has written.
func Name(text string) zone.Name {
	name, err := zone.ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

// Key gives one of many Ed25519 keys that are the same in every run.
func Key(n int) ed25519.PrivateKey { return ed25519.NewKeyFromSeed(fmt.Appendf(nil, "%032d", n)) }

// Public gives the public half of Key, as a configuration or a SAIP record has it.
func Public(n int) string { return base64.RawURLEncoding.EncodeToString(Key(n)[ed25519.SeedSize:]) }

// DKIM gives a DKIM value with the public half of Key.
func DKIM(n int) string {
	return "v=DKIM1; k=ed25519; p=" + base64.StdEncoding.EncodeToString(Key(n)[ed25519.SeedSize:])
}

// Want fails the test unless a value, as fmt prints it, holds every part.
func Want[T any](t testing.TB, value T, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if text := fmt.Sprintf("%+v", value); !strings.Contains(text, part) {
			t.Fatalf("want %q in:\n%s", part, text)
		}
	}
}
