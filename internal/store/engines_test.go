package store

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"
	"time"

	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"

	"github.com/keyzone/keyzone/internal/testenv"
)

// suite holds the tests that every engine must pass. Each call of fresh gives a place with no state.
var suite = map[string]func(t *testing.T, fresh func() Place){
	"zones": testZones, "nodes": testNodes, "identities": testIdentities, "keys": testKeys, "pending": testPending,
	"tokens": testTokensAndUpdates, "meta": testMeta, "audit": testAudit, "journal": testJournal,
	"snapshots": testSnapshots, "writers": testWritersTakeTurns, "locks": testLocks, "urgent": testUrgentInterrupts,
	"migrations": testMigrations, "killed migration": testKilledMigration, "newer schema": testNewerSchema,
	"backup": testBackupRoundTrip, "replace": testReplace,
	"schema 1": testSchema1, "log": testLog, "reports": testReports, "search": testSearch, "queue": testQueuedWriterGivesUp,
}

func sqlitePlace(t *testing.T) Place { return Place{Folder: t.TempDir()} }

func TestSQLite(t *testing.T) {
	t.Parallel()
	for name, test := range suite {
		t.Run(name, func(t *testing.T) { test(t, func() Place { return sqlitePlace(t) }) })
	}
}

func TestPostgreSQL(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	server := peers.StartPostgres(t)
	fresh := func() Place { return Place{URL: server.NewSchema()} }
	for name, test := range suite {
		t.Run(name, func(t *testing.T) { test(t, fresh) })
	}
	t.Run("listen", func(t *testing.T) { testListen(t, fresh) })
	t.Run("blocked", func(t *testing.T) { testBlocked(t, fresh) })
}

var epoch = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

// must and check panic, so that a call with two results fits in an expression.
func must[T any](value T, err error) T {
	check(err)
	return value
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func equal[T any](t *testing.T, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func open(t *testing.T, place Place) *Store {
	s := must(Open(t.Context(), place, true))
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func write(t *testing.T, s *Store, fn func(*Tx)) {
	check(s.Write(t.Context(), Ordinary, func(tx *Tx) error {
		fn(tx)
		return nil
	}))
}

func read(t *testing.T, s *Store, fn func(*Tx)) {
	check(s.Read(t.Context(), func(tx *Tx) error {
		fn(tx)
		return nil
	}))
}

func name(text string) zone.Name { return must(zone.ParseName(text)) }

func numbered(i int) zone.Name { return name(fmt.Sprintf("n%03d.example.com", i)) }

func pluck[T, F any](all []T, field func(T) F) (fields []F) {
	for _, one := range all {
		fields = append(fields, field(one))
	}
	return fields
}

// A write that waits behind another of its process holds no connection, and can be called off.
func testQueuedWriterGivesUp(t *testing.T, fresh func() Place) {
	s := open(t, fresh())
	write(t, s, func(*Tx) {
		inUse := s.db.Stats().InUse
		ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
		defer cancel()
		ended := make(chan error, 1)
		go func() { ended <- s.Write(ctx, Ordinary, func(*Tx) error { return errors.New("it ran out of turn") }) }()
		for ctx.Err() == nil {
			equal(t, s.db.Stats().InUse, inUse)
			time.Sleep(time.Millisecond)
		}
		equal(t, errors.Is(<-ended, context.DeadlineExceeded), true)
	})
	write(t, s, func(*Tx) {})
}
