package serve

import (
	"context"
	"errors"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/state"
	"github.com/keyzone/keyzone/internal/web"
	"github.com/keyzone/keyzone/zone"
)

func (d *Daemon) listenHTTP() (err error) {
	if d.options.Server.HTTP.Address == "" {
		return nil
	}
	failures := &web.ZoneFailures{}
	d.scheduler.OnZoneFailure = failures.Count
	d.web, err = web.Listen(web.Options{
		State: d.state, Scheduler: d.scheduler, Revoker: d.revoker, Logger: d.logger,
		Config: d.options.Server.HTTP, Replica: d.options.Replica, Failures: failures,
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
		d.logger.Warn("refused an update", "key", key.Bare(), "cause", "this server is a replica")
		return dns.RcodeRefused
	}
	err := fleet.Update(state.As(ctx, "TSIG key "+key.Bare()), d.state, key, message)
	if refusal, ok := errors.AsType[*fleet.UpdateRefusal](err); ok {
		d.logger.Warn("refused an update", "key", key.Bare(), "rcode", dns.RcodeToString[refusal.Rcode], "cause", refusal.Cause)
		return refusal.Rcode
	}
	if err == nil {
		err = d.Sync(ctx)
	}
	if err != nil {
		d.logger.Error("an update failed", "key", key.Bare(), "error", err)
		return dns.RcodeServerFailure
	}
	return dns.RcodeSuccess
}
