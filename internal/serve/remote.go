package serve

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/controller"
	"github.com/keyzone/keyzone/internal/web"
	"github.com/keyzone/keyzone/zone"
)

func (d *Daemon) listenHTTP() (err error) {
	if d.options.Server.HTTP.Address == "" {
		return nil
	}
	failures := &web.ZoneFailures{}
	d.OnZoneFailure = failures.Count
	d.web, err = web.Listen(web.Options{
		Controller: d.Controller, Config: d.options.Server.HTTP, Replica: d.options.Replica, Failures: failures,
		Stats: d.dns.Stats, LastSync: func() time.Time { return time.Unix(0, d.follower.lastSync.Load()) },
	})
	if err == nil {
		d.URL = d.web.URL
	}
	return err
}

// update carries out a dynamic update, and has it served before the reply. An
// rcode cannot say why an update is refused, so the log does.
func (d *Daemon) update(ctx context.Context, key zone.Name, message *dns.Msg) int {
	if d.options.Replica {
		d.Logger.Warn("refused an update", "key", key.Bare(), "cause", "this server is a replica")
		return dns.RcodeRefused
	}
	err := d.As("TSIG key "+key.Bare()).Update(ctx, key, message)
	if refusal, ok := errors.AsType[*controller.UpdateRefusal](err); ok {
		d.Logger.Warn("refused an update", "key", key.Bare(), "rcode", dns.RcodeToString[refusal.Rcode], "cause", refusal.Cause)
		return refusal.Rcode
	}
	if err == nil {
		err = d.Sync(ctx)
	}
	if err != nil {
		d.Logger.Error("an update failed", "key", key.Bare(), "error", err)
		return dns.RcodeServerFailure
	}
	return dns.RcodeSuccess
}
