package store

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/fault"
	"github.com/keyzone/keyzone/internal/testenv"
)

func testSnapshots(t *testing.T, fresh func() Place) {
	s := open(t, fresh())
	read(t, s, func(tx *Tx) {
		equal(t, must(tx.CountEvents()), 0)
		write(t, s, func(tx *Tx) { check(tx.AddEvent(Event{})) })
		equal(t, must(tx.CountEvents()), 0)
	})
	failure := errors.New("undo it")
	equal(t, errors.Is(s.Write(t.Context(), Ordinary, func(tx *Tx) error { return errors.Join(tx.AddEvent(Event{}), failure) }), failure), true)
	read(t, s, func(tx *Tx) { equal(t, must(tx.CountEvents()), 1) })
}

func testWritersTakeTurns(t *testing.T, fresh func() Place) {
	place := fresh()
	var writers sync.WaitGroup
	for range 4 {
		writers.Go(func() {
			s := open(t, place) // they also race to make it
			for range 10 {
				write(t, s, func(tx *Tx) { addEntry(tx, "", "") })
			}
		})
	}
	writers.Wait()
	read(t, open(t, place), func(tx *Tx) { equal(t, must(tx.Head()).LastID, 40) })
}

func testLocks(t *testing.T, fresh func() Place) {
	place, ctx := fresh(), t.Context()
	one, two, other := open(t, place), open(t, place), open(t, fresh())
	lock := must(one.TryLock(ctx, "a"))
	check(lock.Check(ctx))
	equal(t, []bool{must(one.Held(ctx, "a")), must(two.Held(ctx, "a")), must(two.Held(ctx, "b")), must(other.Held(ctx, "a"))}, []bool{true, true, false, false})
	limited, cancel := context.WithTimeout(ctx, 50*time.Millisecond)
	defer cancel()
	_, err := two.Lock(limited, "a")
	equal(t, errors.Is(err, context.DeadlineExceeded), true)
	lock.Release()
	must(two.Lock(ctx, "a")).Release()
	write(t, one, func(*Tx) { write(t, other, func(tx *Tx) { tx.TouchHead() }) }) // another state's writer does not queue
}

func testUrgentInterrupts(t *testing.T, fresh func() Place) {
	place := fresh()
	slow, urgent, begun := open(t, place), open(t, place), make(chan struct{})
	var writer sync.WaitGroup
	attempts := 0
	writer.Go(func() {
		check(slow.Write(t.Context(), Ordinary, func(tx *Tx) error {
			addEntry(tx, "", "ordinary")
			if attempts++; attempts == 1 {
				close(begun)
				<-tx.Context().Done()
			}
			return tx.AddEvent(Event{})
		}))
	})
	<-begun
	check(urgent.Write(t.Context(), Urgent, func(tx *Tx) error {
		addEntry(tx, "", "urgent")
		return nil
	}))
	writer.Wait()
	equal(t, attempts, 2)
	read(t, slow, func(tx *Tx) { equal(t, reasons(tx.EntriesBefore("", 0, 10)), []string{"ordinary", "urgent"}) })
}

// withStep gives the migrations of a later keyzone, which has the names of the secrets in a table of their own.
func withStep(more ...migration) []migration {
	return slices.Concat(migrations, []migration{func(tx *Tx) error {
		return errors.Join(tx.exec("CREATE TABLE later (name TEXT PRIMARY KEY)"), tx.exec("INSERT INTO later SELECT name FROM secrets"), tx.exec("DELETE FROM secrets"))
	}}, more)
}

func wantMigrated(t *testing.T, s *Store) {
	read(t, s, func(tx *Tx) {
		equal(t, must(s.engine.schemaVersion(tx)), len(migrations)+1)
		equal(t, must(collect(tx, "SELECT name FROM later", scanValue[string])), []string{"key/a"})
	})
}

func testMigrations(t *testing.T, fresh func() Place) {
	place := fresh()
	_, err := Open(t.Context(), place, false)
	equal(t, errors.Is(err, ErrNoState), true)
	s := open(t, place)
	write(t, s, func(tx *Tx) { check(tx.PutSecret("key/a", []byte{1})) })
	before := dump(t, s)
	wantError(t, s.migrate(t.Context(), withStep(func(*Tx) error { return errors.New("no room") }), false), fmt.Sprintf("schema version %d: no room", len(migrations)+2))
	equal(t, dump(t, open(t, place)), before)
	for range 2 {
		check(s.migrate(t.Context(), withStep(), false))
		wantMigrated(t, s)
	}
}

func testNewerSchema(t *testing.T, fresh func() Place) {
	place := fresh()
	s := open(t, place)
	check(s.migrate(t.Context(), withStep(), false))
	content := func() string { return fmt.Sprint(dump(t, s)) }
	if !s.Shared() {
		check(s.Close())
		content = func() string { return string(must(os.ReadFile(filepath.Join(place.Folder, DatabaseFile)))) }
	}
	before := content()
	for _, create := range []bool{false, true} {
		_, err := Open(t.Context(), place, create)
		wantError(t, err, "newer than this keyzone knows")
	}
	equal(t, content() == before, true)
}

func testListen(t *testing.T, fresh func() Place) {
	place := fresh()
	s, other, heard := open(t, place), open(t, fresh()), make(chan struct{}, 10)
	ctx, cancel := context.WithCancel(t.Context())
	var listener sync.WaitGroup
	listener.Go(func() { _ = s.Listen(ctx, func() { heard <- struct{}{} }) })
	<-heard
	for range 3 {
		write(t, other, (*Tx).TouchHead)
	}
	write(t, open(t, place), (*Tx).TouchHead)
	<-heard
	cancel()
	listener.Wait()
	equal(t, len(heard), 0)
}

func testBlocked(t *testing.T, fresh func() Place) {
	place := fresh()
	blocker := open(t, place)
	place.URL += "&keyzone_timeout=1"
	s := open(t, place)
	var writer sync.WaitGroup
	write(t, blocker, func(tx *Tx) {
		check(tx.exec("LOCK TABLE events"))
		writer.Go(func() { check(s.Write(t.Context(), Urgent, func(tx *Tx) error { return tx.AddEvent(Event{}) })) })
		for range 3 { // longer than the timeout, which a writer's wait for its turn outlasts
			wantError(t, s.Read(t.Context(), func(tx *Tx) error { _, err := tx.CountEvents(); return err }), "lock timeout")
		}
	})
	writer.Wait()
	read(t, s, func(tx *Tx) { equal(t, must(tx.CountEvents()), 1) })
}

func TestNoErrorHoldsThePassword(t *testing.T) {
	t.Parallel()
	closed := testenv.FreeAddr(t)
	host, port, _ := net.SplitHostPort(closed)
	for _, address := range []string{
		"postgres://u:sesame@" + closed + "/db",
		"postgres://" + closed + "/db?password=sesame",
		"postgres://u:sesame%zz@" + closed + "/db",
		"postgres://u:sesame@" + closed + "/db?sslmode=no",
		"postgres://u:sesame@" + closed + "/db?keyzone_timeout=soon",
		"postgres://" + host + ":" + port + "/sesame@" + closed + "/db", // a user, and a password with a slash
	} {
		_, err := Open(t.Context(), Place{URL: address}, false)
		if err == nil || strings.Contains(err.Error()+fault.Hint(err), "sesame") {
			t.Errorf("%s: %v", address, err)
		}
	}
}
