package backup_test

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/backup"
	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/keystore"
	"github.com/keyzone/keyzone/internal/registry"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/selectors"
)

func restore(s *statetest.Site, place store.Place, how backup.Options) *backup.Restoration {
	s.T.Helper()
	content, err := os.ReadFile(s.Path("backup"))
	s.Check(err)
	file, err := store.CheckBackup(bytes.NewReader(content), int64(len(content)))
	s.Check(err)
	how.Agree = func(*backup.Restoration) error { return nil }
	done, err := backup.Restore(s.T.Context(), state.Options{Place: place, Clock: s.Clock}, s.DNS, file, how)
	s.Check(err)
	return done
}

func TestARestoreKeepsWhatTheStateHasRevokedSince(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		_, err := backup.Write(t.Context(), s.State, s.Path("backup"))
		s.Check(err)
		s.Revoke("a")
		done := restore(s, s.State.Place, backup.Options{})
		if report := s.Run(); !done.Continued || len(report.Failures) > 0 || len(statetest.Values(server, "a._saip.example.com")) > 0 {
			t.Fatalf("%+v, and %+v", done, report)
		}
	})
}

func TestAStateThatWentBackIsRestoredAsALostOne(t *testing.T) {
	onEachHost(t, func(t *testing.T, s *statetest.Site, server statetest.Server) {
		_, err := backup.Write(t.Context(), s.State, s.Path("backup"))
		s.Check(err)
		rollBack := s.Snapshot()
		s.Revoke("a")
		rollBack()
		s.Run()
		done := restore(s, s.State.Place, backup.Options{RevokeAbsent: true})
		if report := s.Run(); done.Continued || len(done.Absent) != 1 || len(report.Failures) > 0 || len(statetest.Values(server, "a._saip.example.com")) > 0 {
			t.Fatalf("%+v, and %+v", done, report)
		}
	})
}

func TestARestoreFromBeforeTheRegistryKeepsItsLogAndKey(t *testing.T) {
	const config = "zones: {example.com: {nameservers: [ns1.example.net]}}\ndomains: {example.com: {saip: {agents: {a: {}, b: {}}}}}\n"
	s := statetest.New(t)
	s.Apply(config)
	_, err := backup.Write(t.Context(), s.State, s.Path("backup"))
	s.Check(err)
	log := func() (key string, now *registry.Edition) {
		s.Apply(config + "registry: {name: re.example.com}\n")
		key, err := registry.PublicKey(t.Context(), s.State)
		s.Check(err)
		return key, registry.OpenLog(t.Context(), s.State, slog.New(slog.DiscardHandler)).Current()
	}
	log()
	s.Revoke("b")
	s.Revoke("a")
	key, before := log()
	s.Check(s.State.Write(t.Context(), store.Ordinary, func(ch *change.Change) error {
		ch.NoteRollback(statetest.Name("example.com"), "so that the backup replaces the state whole")
		return nil
	}))
	s.Pass(time.Minute)
	if restore(s, s.State.Place, backup.Options{}).Continued {
		t.Fatal("the state was not replaced")
	}
	if sameKey, after := log(); sameKey != key || after.Tree != before.Tree || after.N != 2 || after.Restarted.Before(statetest.Start.Add(time.Minute)) {
		t.Errorf("%s with %+v became %s with %+v", key, before.Checkpoint, sameKey, after.Checkpoint)
	}
}

func TestARestoreElsewhereMovesThePINFileOfAZoneThatHasLeft(t *testing.T) {
	s, elsewhere := statetest.New(t), t.TempDir()
	s.Apply("zones: {example.com: {nameservers: [ns1.example.net]}}\n")
	withZone := func(in *state.State, use func(*change.Zone)) {
		s.Check(in.Write(t.Context(), store.Ordinary, func(ch *change.Change) error {
			z, err := ch.ZoneNamed(statetest.Name("example.com"))
			if err == nil {
				use(z)
			}
			return err
		}))
	}
	withZone(s.State, func(z *change.Zone) {
		z.Kept = &store.Kept{Tokens: map[string]selectors.Token{"hsm": {PINFile: s.Path("pin")}}}
		z.Touch()
	})
	_, err := backup.Write(t.Context(), s.State, s.Path("backup"))
	s.Check(err)
	place := store.Place{Folder: filepath.Join(elsewhere, "state")}
	restore(s, place, backup.Options{Local: &config.Settings{Dir: elsewhere, MasterKeyFile: filepath.Join(s.State.Place.Folder, keystore.MasterFile)}})
	restored, err := state.Open(t.Context(), state.Options{Place: place, Clock: s.Clock}, state.Existing)
	s.Check(err)
	defer restored.Close()
	withZone(restored, func(z *change.Zone) {
		if got := z.Kept.Tokens["hsm"].PINFile; got != filepath.Join(elsewhere, "pin") {
			t.Errorf("the PIN is looked for in %s", got)
		}
	})
}
