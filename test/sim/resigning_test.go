package sim

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/declare"
	"github.com/keyzone/keyzone/internal/plan"
	"github.com/keyzone/keyzone/internal/state"

	"github.com/keyzone/keyzone/internal/testenv"
)

func TestALargeZoneIsSignedAgainAfterUnsigningWasInterrupted(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const signed = "zones: {example.com: {file: base.zone, dnssec: {algorithm: ed25519}}}"
	w := newWorld(t)
	var hosts strings.Builder
	for i := range 6500 { // more than two batches
		fmt.Fprintf(&hosts, "h%d A 192.0.2.1\n", i)
	}
	w.write("base.zone", baseZone(1, 0)+hosts.String())
	w.apply(signed)
	w.write("keyzone.yaml", "zones: {example.com: {file: base.zone, dnssec: false}}")
	w.must(func(ctx context.Context, c *state.State) error { // stored, and not run
		cfg, err := config.Load(filepath.Join(w.dir, "keyzone.yaml"))
		if err != nil {
			return err
		}
		declaration, err := declare.Read(cfg, c.Now())
		if err == nil {
			_, err = planner(c).Apply(ctx, declaration, plan.Options{NoParentDS: true})
		}
		return err
	})
	w.apply(signed)
	w.mustValidate(w.now)
}
