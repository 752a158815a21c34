package state_test

import (
	"errors"
	"os"
	"slices"
	"testing"

	"github.com/keyzone/keyzone/internal/change"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
)

func TestOnlyCreateMakesAState(t *testing.T) {
	for access, opens := range map[state.Access]bool{state.Existing: false, state.Preview: true} {
		folder := t.TempDir()
		s, err := state.Open(t.Context(), state.Options{Place: store.Place{Folder: folder}}, access)
		if err == nil {
			err = s.Close()
		}
		if left, _ := os.ReadDir(folder); (err == nil) != opens || len(left) > 0 {
			t.Errorf("access %d: %v, and the folder holds %v", access, err, left)
		}
	}
}

func TestOnlyAWriteThatSucceedsIsKept(t *testing.T) {
	s, name, broken := statetest.New(t), statetest.Name("example.com"), errors.New("broken")
	audit := func(action string, result error) func(*change.Change) error {
		return func(ch *change.Change) error {
			ch.Audit(action, name, "", "")
			return result
		}
	}
	s.Check(s.State.Read(t.Context(), audit("read", nil)))
	if err := s.State.Write(t.Context(), store.Ordinary, audit("failed", broken)); !errors.Is(err, broken) {
		t.Fatal(err)
	}
	s.Check(s.State.Write(state.As(t.Context(), "token ci"), store.Ordinary, audit("written", nil)))
	entries, err := status.Log(t.Context(), s.State, name, 0, 10)
	if s.Check(err); !slices.Equal(s.Trail("example.com"), []string{"written"}) || entries[0].Actor != "token ci" || !entries[0].At.Equal(s.State.Now()) {
		t.Fatalf("%+v", entries)
	}
}
