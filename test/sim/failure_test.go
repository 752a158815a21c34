package sim

import (
	"context"
	"testing"

	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/status"
	"github.com/keyzone/keyzone/internal/store"
	"github.com/keyzone/keyzone/internal/testenv"
)

func TestAZoneStaysSignedWhileOtherWorkInItFails(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	w := newWorld(t)
	w.write("base.zone", baseZone(1, 0))
	w.apply(`
zones: {example.com: {file: base.zone}}
domains: {example.com: {uasi: {keys: {sensors: {algorithm: kdf-hmac-sha256, rotate: 40d}}}}}
`)
	// Without its shared secret, the salt cannot rotate.
	if err := w.reader.Write(t.Context(), store.Ordinary, func(tx *store.Tx) error {
		names, err := tx.SecretNames("key/")
		if err != nil {
			return err
		}
		return tx.EraseSecret(names[0])
	}); err != nil {
		t.Fatal(err)
	}
	failures := 0
	for range 45 {
		if w.pass(day); w.process(rotate) != nil {
			failures++
		}
		w.mustValidate(w.now)
	}
	w.must(func(ctx context.Context, c *state.State) error {
		health, err := status.ReadHealth(ctx, c)
		if err == nil && (failures == 0 || health.Zones[0].Failure == "") {
			t.Errorf("%d runs failed, and the zone's status is %+v", failures, health.Zones[0])
		}
		return err
	})
}
