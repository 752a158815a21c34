package gateway

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/keyzone/keyzone/internal/metrics"
	"github.com/keyzone/keyzone/internal/reporter"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/registry"
)

// firstReading is how long the gateway waits for the logs before it begins to answer.
const firstReading = 10 * time.Second

func (g *Gateway) prepareRegistries(verify *httpproof.Options) (err error) {
	for _, config := range g.options.Registries {
		config.Logger, config.Dir = g.options.Logger, g.options.DataDir
		follower, err := registry.NewFollower(config)
		if err != nil {
			return err
		}
		g.registries = append(g.registries, follower)
	}
	if len(g.registries) > 0 {
		verify.Revocations, verify.SAIP.Registry = g.registries, g.registries
	}
	g.violations = reporter.NewViolations(g.registries, g.options.ReportKey, g.options.Logger)
	if g.options.Reports != nil {
		g.aggregates, err = reporter.NewAggregates(*g.options.Reports, verify.Config, g.options.Logger)
	}
	return err
}

// startWorkers returns once each log has been read or has failed, so that no revoked key gets in at the start.
// A long log goes on being read after firstReading.
func (g *Gateway) startWorkers(ctx, background context.Context) {
	var reading sync.WaitGroup
	for _, follower := range g.registries {
		reading.Add(1)
		g.workers.Go(func() {
			_ = follower.Sync(background) // it logs its trouble
			reading.Done()
			follower.Run(background)
		})
	}
	if g.aggregates != nil {
		g.workers.Go(func() { g.aggregates.Run(background) })
	}
	ctx, done := context.WithTimeout(ctx, firstReading)
	go func() {
		reading.Wait()
		done()
	}()
	if <-ctx.Done(); errors.Is(ctx.Err(), context.DeadlineExceeded) {
		g.options.Logger.Warn("a revocation log is still being read; answering meanwhile")
	}
}

// stopWorkers comes once the background has ended.
func (g *Gateway) stopWorkers(ctx context.Context) {
	if g.workers.Wait(); g.violations != nil {
		g.violations.Close()
	}
	if g.aggregates != nil {
		ctx, cancel := context.WithTimeout(ctx, drainLimit)
		defer cancel()
		g.aggregates.Close(ctx)
	}
}

func (g *Gateway) collectRegistries(out metrics.Sink) {
	for _, follower := range g.registries {
		status := follower.Status()
		out.Gauge("gateway_registry_up", "Whether the revocation log is followed, and its checkpoint is fresh.", metrics.Bit(status.Problem == nil), "registry", status.Name)
		out.Gauge("gateway_registry_alarm", "Whether the revocation log has shrunk or forked since the start.", metrics.Bit(status.Alarm != nil), "registry", status.Name)
		out.Gauge("gateway_registry_entries", "Entries of the revocation log that have been verified.", float64(status.Entries), "registry", status.Name)
		out.Gauge("gateway_registry_checkpoint_timestamp_seconds", "The time of the latest checkpoint; 0 for none.", float64(max(status.Checkpoint.Unix(), 0)), "registry", status.Name)
	}
	kinds := map[string]*reporter.Counts{"violation": &g.violations.Counts}
	if g.aggregates != nil {
		kinds["uasi"] = &g.aggregates.Counts
	}
	for kind, counts := range kinds {
		for result, count := range map[string]uint64{"sent": counts.Sent.Load(), "failed": counts.Failed.Load(), "dropped": counts.Dropped.Load()} {
			out.Counter("gateway_reports_total", "Tries to send a report, and what there was no room to keep for one.", count, "kind", kind, "result", result)
		}
	}
}
