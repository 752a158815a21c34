package registry

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"golang.org/x/mod/sumdb/tlog"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/revlog"
	"github.com/keyzone/keyzone/internal/revoke"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
)

const (
	on   = "registry: {name: re.example.com}\n"
	site = `
zones:
  example.com: {nameservers: [ns1.example.net]}
domains:
  example.com:
    saip:
      agents: {bot: {}, spare: {}}
    dkim:
      keys: {mail: {algorithm: ed25519}}
    uasi:
      policy: {mode: report, rua: "https://reports.example.com/in"}
      keys: {hooks: {}, old: {}, dated: {rotate: 90d}, lent: {delegate: lent._uasi.example.net}}
`
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newSite(t *testing.T, config string) *statetest.Site {
	s := statetest.New(t)
	s.Apply(config)
	s.Pass(2 * time.Hour)
	s.Run()
	return s
}

func openLog(s *statetest.Site) *Log {
	return OpenLog(s.T.Context(), s.State, slog.New(slog.DiscardHandler))
}

// entries gives the log's lines, once package tlog has found that they give the signed root.
func entries(s *statetest.Site) (lines []string) {
	edition := openLog(s).Current()
	s.Check(edition.Err)
	var hashes []tlog.Hash
	stored := tlog.HashReaderFunc(func(indexes []int64) (found []tlog.Hash, _ error) {
		for _, index := range indexes {
			found = append(found, hashes[index])
		}
		return found, nil
	})
	for n := int64(0); n*revlog.Width < edition.N; n++ {
		for line := range strings.Lines(string(edition.HotTile(tlog.Tile{H: revlog.Height, L: revlog.DataLevel, N: n, W: int(min(edition.N-n*revlog.Width, revlog.Width))}))) {
			hashes, lines = append(hashes, must(tlog.StoredHashes(int64(len(lines)), []byte(line), stored))...), append(lines, line)
		}
	}
	if must(edition.OpenCheckpoint(edition.Signed)).Tree != (tlog.Tree{N: int64(len(lines)), Hash: must(tlog.TreeHash(int64(len(lines)), stored))}) {
		s.T.Fatal("the entries do not give the root")
	}
	return lines
}

func TestEveryRevocationEntersTheLogOnce(t *testing.T) {
	s := newSite(t, site)
	var want []string
	revokeNext := func(name string, request revoke.Request) *change.Logged {
		key := s.Identity(name).Keys[0]
		what := "keyless"
		if key.Fingerprint != "" {
			what = key.Fingerprint[:32]
		}
		s.Pass(time.Minute)
		want = append(want, fmt.Sprintf("%s %s %s\n", key.Record.Bare(), what, s.State.Now().Format(time.RFC3339)))
		if request.Reason = "a secret"; request.Key == "" {
			request.Patterns = []string{name}
		}
		return s.RevokeAs(request).Log
	}
	if revokeNext("dated", revoke.Request{}) != nil || !strings.HasPrefix(want[0], "dated-2027") {
		t.Error("there is a log too early, or the record has no dated label:", want)
	}
	revokeNext("lent", revoke.Request{})
	s.Pass(time.Hour)
	s.Apply(site + on)
	key := must(PublicKey(t.Context(), s.State))
	statetest.Want(t, *revokeNext("mail", revoke.Request{}), "Added:1 First:2")
	statetest.Want(t, *revokeNext("bot", revoke.Request{Key: s.Identity("bot").Keys[0].Fingerprint}), "Added:1 First:3")
	statetest.Want(t, *s.Revoke("bot", "lent").Log, "Added:0")

	s.Check(s.State.Write(t.Context(), store.Ordinary, func(ch *change.Change) error {
		want = append(want, "lent._uasi.example.com reinstated "+ch.Now.Format(time.RFC3339)+"\n")
		return ch.Reinstate(must(ch.KnownIdentity(statetest.Name("lent._uasi.example.com"))), "")
	}))
	s.Pass(revlog.KeylessFor)
	s.Apply(site)
	revokeNext("hooks", revoke.Request{})
	s.Apply(site + on)
	if got := entries(s); strings.Join(got, "") != strings.Join(want, "") || key != must(PublicKey(t.Context(), s.State)) {
		t.Errorf("the key has changed, or the log is\n%s\nand not\n%s", got, want)
	}
}

func TestBatchesCrossTheEndsOfTiles(t *testing.T) {
	s, count := newSite(t, site+on), 0
	for _, batch := range []int{255, 1, 1, 600, 167} {
		var uses []store.KeyUse
		for range batch {
			uses, count = append(uses, store.KeyUse{Key: store.Fingerprint(fmt.Sprintf("%016d", count)), Name: statetest.Name("a._saip.example.com")}), count+1
		}
		s.Check(s.State.Write(t.Context(), store.Urgent, func(ch *change.Change) error {
			_, err := ch.RevokeKeys(append(uses, uses[0]), "")
			return err
		}))
		if got := len(entries(s)); got != count {
			t.Fatalf("%d keys have %d entries", count, got)
		}
	}
}

func TestARevocationThatFailsLeavesNoEntry(t *testing.T) {
	s := newSite(t, site+on)
	err := s.State.Write(t.Context(), store.Urgent, func(ch *change.Change) error {
		must(ch.Revoke([]*change.Identity{must(ch.KnownIdentity(statetest.Name("bot._saip.example.com")))}, ""))
		must(ch.Finish())
		return fmt.Errorf("the disk is full at %d entries", must(ch.Tx.LogSize()))
	})
	if statetest.Want(t, err, "at 1 entries"); len(entries(s)) != 0 {
		t.Error("the entry has outlasted its transaction")
	}
}

func TestOnlyANewLossIsTakenFromAFollower(t *testing.T) {
	s := newSite(t, site+on)
	s.Revoke("old")
	shown := []revlog.Checkpoint{openLog(s).Current().Checkpoint}
	rollBack := s.Snapshot()
	s.Revoke("bot")
	shown = append(shown, openLog(s).Current().Checkpoint)
	rollBack()
	s.Pass(time.Minute)
	s.Revoke("spare")
	for i, want := range []bool{false, true, false} {
		if lost := must(openLog(s).TakeConflict(t.Context(), shown[min(i, 1)])); lost != want || openLog(s).Current().Restarted.IsZero() != (i == 0) {
			t.Errorf("showing %d gave %v", i, lost)
		}
	}
	statetest.Want(t, s.Health().Problems, "went back in time", "lacks some of the 2 entries")
}
