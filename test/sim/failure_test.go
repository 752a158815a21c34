package sim

import (
	"context"
	"fmt"
	"testing"

	"github.com/keyzone/keyzone/internal/controller"
)

func TestAZoneStaysSignedWhileOtherWorkInItFails(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	base := baseZone(1, 0)
	for date := 10; date < 20; date++ { // the labels that the rotation will try
		base += fmt.Sprintf("mail-202702%d._domainkey CNAME elsewhere.example.net.\n", date)
	}
	w.write("base.zone", base)
	w.apply(`
zones: {example.com: {file: base.zone}}
domains: {example.com: {dkim: {keys: {mail: {algorithm: ed25519, rotate: 40d}}}}}
`)
	failures := 0
	for range 45 {
		if w.pass(day); w.process(rotate) != nil {
			failures++
		}
		w.mustValidate(w.now)
	}
	w.must(func(ctx context.Context, c *controller.Controller) error {
		health, err := c.Health(ctx)
		if err == nil && (failures == 0 || health.Zones[0].Failure == "") {
			t.Errorf("%d runs failed, and the zone's status is %+v", failures, health.Zones[0])
		}
		return err
	})
}
