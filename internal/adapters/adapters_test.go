package adapters

import (
	"errors"
	"testing"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/internal/store"
)

func TestAHostThatIsBeingLeftKeepsItsOwnKey(t *testing.T) {
	cfg := statetest.New(t).Declare(`
tsig: {update: {secret: c2VjcmV0}}
zones: {example.com: {provider: {type: rfc2136, server: "127.0.0.1:1", tsig: update}}}`).Config
	unseal := func(string) ([]byte, error) { return nil, errors.New("nothing is sealed") }
	z := &store.Zone{Config: cfg.Zones[0]}
	_, err := New().Open(t.Context(), z, config.Settings{}, unseal)
	statetest.Want(t, err, "its TSIG key update is no longer declared")
	z.Leaving = &store.Leaving{TSIG: cfg.Settings.TSIG}
	if _, err := New().Open(t.Context(), z, config.Settings{}, unseal); err != nil {
		t.Fatal(err)
	}
}
