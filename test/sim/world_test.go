// Package sim runs the real write path and store through years of simulated
// time, against slow secondaries and a model of every possible cache.
package sim

import (
	"context"
	"errors"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/adapters"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/observe"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/publish"
	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/schedule"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/zone"
)

const day = 24 * time.Hour

var (
	start       = time.Date(2027, time.January, 1, 0, 0, 0, 0, time.UTC)
	origin      = mustName("example.com")
	secondaries = []string{"127.0.0.1:5301", "127.0.0.1:5302"}
)

func mustName(text string) zone.Name {
	name, err := zone.ParseName(text)
	if err != nil {
		panic(err)
	}
	return name
}

// world is the clock and the network that keyzone sees. Nothing in it touches a socket.
type world struct {
	t   *testing.T
	dir string
	// reader follows the state from outside, as a primary would.
	reader *store.Store
	// lag draws how long a secondary takes to get a version.
	lag func() time.Duration
	// beforeTimePasses runs whenever true time is about to move on.
	beforeTimePasses func()
	// answer, if set, stands in for the secondaries.
	answer func(server string, name zone.Name, rrtype uint16) (query.Answer, error)

	mu   sync.Mutex
	now  time.Time     // true time
	skew time.Duration // of keyzone's wall clock
	boot string
	// fuse counts the readings and queries until crash is called; 0 is never.
	fuse  int
	crash func()
	history
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, dir: t.TempDir(), now: start, boot: "first", lag: func() time.Duration { return 0 }, beforeTimePasses: func() {}}
	w.history = history{forms: map[rrsetID][]form{}, shown: make([][]time.Time, len(secondaries))}
	t.Cleanup(func() {
		if w.reader != nil {
			_ = w.reader.Close()
		}
	})
	return w
}

func (w *world) burn() {
	if w.fuse--; w.fuse == 0 {
		w.crash()
	}
}

func (w *world) Read() store.Reading {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.burn()
	return store.Reading{Wall: w.now.Add(w.skew), Boot: w.boot, Uptime: w.now.Sub(start)}
}

func (w *world) Sleep(ctx context.Context, d time.Duration) error {
	if ctx.Err() == nil {
		w.pass(d)
	}
	return ctx.Err()
}

func (w *world) pass(d time.Duration) {
	w.mu.Lock()
	w.follow()
	w.mu.Unlock()
	w.beforeTimePasses()
	w.mu.Lock()
	w.now = w.now.Add(max(d, 0))
	w.mu.Unlock()
}

func (w *world) Ask(_ context.Context, server string, name zone.Name, rrtype uint16) (query.Answer, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.burn()
	w.follow()
	if w.answer != nil {
		return w.answer(server, name, rrtype)
	}
	for i, address := range secondaries {
		if version := w.versionAt(i, w.now); address == server && version >= 0 {
			return query.Answer{Set: w.formAt(rrsetID{name, rrtype}, version)}, nil
		}
	}
	return query.Answer{}, errors.New("no answer")
}

func (w *world) LookupNS(context.Context, string, zone.Name) ([]zone.Name, error) {
	return nil, errors.New("the simulation has no parent zone")
}

func (w *world) LookupHost(context.Context, string, zone.Name) ([]string, error) {
	return nil, errors.New("the simulation has no resolver")
}

// follow adds the versions that have been committed since the last call.
func (w *world) follow() {
	ctx := context.Background()
	if w.reader == nil {
		var err error
		if w.reader, err = store.Open(ctx, w.place(), false); err != nil {
			return // not yet applied
		}
	}
	err := w.reader.Read(ctx, func(tx *store.Tx) error {
		z, err := tx.Zone(origin)
		if err != nil || z == nil || z.Version == int64(len(w.serials)) {
			return err
		}
		changes, ok, err := tx.ChangesAfter(z, int64(len(w.serials)))
		if !ok && err == nil {
			err = errors.New("the journal does not reach back")
		}
		for _, change := range changes {
			w.add(change, w.now, w.skew, w.lag)
		}
		return err
	})
	if err != nil {
		w.t.Error(err)
	}
}

func (w *world) place() store.Place { return store.Place{Folder: filepath.Join(w.dir, "state")} }

// process runs one keyzone command, as a process of its own would.
func (w *world) process(command func(context.Context, *state.State) error) error {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	c, err := state.Open(ctx, state.Options{Place: w.place(), Actor: "sim", Clock: w}, state.Create)
	if err != nil {
		return err
	}
	defer c.Close()
	w.crash = cancel
	err = command(ctx, c)
	w.fuse = 0
	w.pass(0)
	if ctx.Err() != nil {
		return nil // it crashed
	}
	return err
}

func (w *world) write(name, text string) {
	if err := os.WriteFile(filepath.Join(w.dir, name), []byte(text), 0o600); err != nil {
		w.t.Fatal(err)
	}
}

func (w *world) apply(text string) {
	w.t.Helper()
	w.applyWith(text, plan.Options{})
}

func (w *world) applyWith(text string, options plan.Options) {
	w.t.Helper()
	w.write("keyzone.yaml", text)
	w.must(func(ctx context.Context, c *state.State) error {
		cfg, err := config.Load(filepath.Join(w.dir, "keyzone.yaml"))
		if err != nil {
			return err
		}
		declaration, err := declare.Read(cfg, c.Now())
		if err == nil {
			_, err = planner(c).Apply(ctx, declaration, options)
		}
		return errors.Join(err, rotate(ctx, c))
	})
}

// outside gives the parts that reach the world, which is the state's clock.
func outside(c *state.State) (*publish.Publisher, *observe.Observer) {
	observer := observe.New(c, c.Clock.(*world))
	return publish.New(c, adapters.New, observer, slog.New(slog.DiscardHandler)), observer
}

func planner(c *state.State) *plan.Planner {
	publisher, observer := outside(c)
	return plan.New(c, publisher, observer)
}

func scheduler(c *state.State) *schedule.Scheduler {
	publisher, observer := outside(c)
	return schedule.New(c, publisher, observer, slog.New(slog.DiscardHandler))
}

func revokeNamed(ctx context.Context, c *state.State, name zone.Name, request revoke.Request) (*revoke.Result, error) {
	request.Patterns, request.Scope = []string{name.Bare()}, config.Everything()
	result, err := revoker(c).Revoke(ctx, request)
	if err == nil {
		result.Complete(ctx)
	}
	return result, err
}

func revoker(c *state.State) *revoke.Revoker {
	publisher, observer := outside(c)
	return revoke.New(c, scheduler(c), publisher, observer)
}

func rotate(ctx context.Context, c *state.State) error {
	report, err := scheduler(c).RunDue(ctx, schedule.Options{Wait: 20 * time.Millisecond, FinishSwaps: true})
	return errors.Join(append(report.Failures, err)...)
}

func (w *world) must(command func(context.Context, *state.State) error) {
	w.t.Helper()
	if err := w.process(command); err != nil {
		w.t.Fatalf("at %s: %v", w.now.Format(time.RFC3339), err)
	}
}

// untilNextRun gives how long keyzone has nothing to do, by its own account.
func (w *world) untilNextRun() (idle time.Duration) {
	err := w.reader.Read(context.Background(), func(tx *store.Tx) error {
		next, err := tx.NextDueAfter(time.Time{})
		idle = next.At.Sub(w.now.Add(w.skew))
		if z, _ := tx.Zone(origin); z.Unconfirmed() {
			idle = min(idle, 20*time.Minute)
		}
		return err
	})
	if err != nil {
		w.t.Fatal(err)
	}
	return max(idle, time.Second)
}

func between(random *rand.Rand, least, most time.Duration) time.Duration {
	return least + time.Duration(random.Int64N(int64(most-least)))
}

var soa = rrsetID{origin, dns.TypeSOA}
