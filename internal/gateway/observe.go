package gateway

import (
	"io"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/keyzone/keyzone/internal/metrics"
	"github.com/keyzone/keyzone/proof"
	"github.com/keyzone/keyzone/proof/httpproof"
	"github.com/keyzone/keyzone/proof/saip"
	"github.com/keyzone/keyzone/records"
)

// counts has no label that a sender chooses, so it cannot grow without bound.
type counts struct {
	upstreamErrors atomic.Uint64

	mu       sync.Mutex
	requests map[int]uint64
	verdicts map[verdictKind]uint64
}

type verdictKind struct {
	protocol records.Protocol
	result   proof.Result
	cause    proof.Cause
	trust    proof.Trust
}

func (c *counts) request(status int, verdicts ...proof.Verdict) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.requests == nil {
		c.requests, c.verdicts = map[int]uint64{}, map[verdictKind]uint64{}
	}
	c.requests[status]++
	for _, v := range verdicts {
		c.verdicts[verdictKind{v.Protocol, v.Result, v.Cause, v.Trust}]++
	}
}

func (g *Gateway) observe(r *http.Request, outcome httpproof.Outcome) {
	status, verdicts := outcome.Status(), outcome.Verdicts
	if len(verdicts) == 0 {
		verdicts = []proof.Verdict{{Result: proof.None, Cause: proof.CauseUnsigned}}
	}
	g.counts.request(status, verdicts...)
	for _, v := range verdicts {
		attrs := append(make([]slog.Attr, 0, 9), slog.String("result", string(v.Result)), slog.Bool("proved", v.Proved))
		for _, pair := range [...][2]string{
			{"protocol", string(v.Protocol)}, {"domain", v.Domain}, {"record", v.Record}, {"trust_tier", string(v.Trust)},
			{"cause", string(v.Cause)}, {"reason", v.Reason}, {"rule", string(outcome.Rule)},
		} {
			if pair[1] != "" {
				attrs = append(attrs, slog.String(pair[0], pair[1]))
			}
		}
		if v.Protocol == records.ProtocolSAIP && outcome.SAIP != nil {
			attrs = append(attrs, conduct(outcome.SAIP)...)
		}
		g.log(r, status, "verdict", attrs...)
	}
	if outcome.SAIP != nil {
		g.violations.Consider(outcome.SAIP)
	}
	if g.aggregates != nil {
		for _, v := range outcome.Signatures() {
			g.aggregates.Count(v, visitOf(r).source)
		}
	}
}

// conduct gives nothing for an agent that has kept to its letter of intent.
func conduct(v *saip.Verdict) (attrs []slog.Attr) {
	var types []string
	for _, violation := range v.Violations {
		types = append(types, violation.Type)
	}
	if len(types) > 0 {
		attrs = append(attrs, slog.String("violations", strings.Join(types, ",")))
	}
	if v.SelfReported != nil {
		attrs = append(attrs, slog.String("self_reported", v.SelfReported.Type))
	}
	if len(attrs) > 0 || v.Score > 0 {
		attrs = append(attrs, slog.Int("score", v.Score))
	}
	return attrs
}

func (g *Gateway) observeError(r *http.Request, status int, err error) {
	g.counts.request(status)
	g.log(r, status, "no verdict", slog.String("reason", err.Error()))
}

// log leaves out the query, which may hold secrets. It skips the logger's search for its caller.
func (g *Gateway) log(r *http.Request, status int, message string, attrs ...slog.Attr) {
	const longest = 200
	short := func(text string) string { return text[:min(len(text), longest)] }
	level := slog.LevelInfo
	if status != http.StatusOK {
		level = slog.LevelWarn
	}
	record := slog.NewRecord(time.Now(), level, message, 0)
	all := append(append(make([]slog.Attr, 0, 16), slog.Int("status", status)), attrs...)
	record.AddAttrs(append(all, slog.String("source", visitOf(r).source.String()), slog.String("method", short(r.Method)),
		slog.String("host", short(r.Host)), slog.String("path", short(r.URL.EscapedPath())))...)
	_ = g.options.Logger.Handler().Handle(r.Context(), record) // there is nowhere else to tell of it
}

func (g *Gateway) monitor() http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") })
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Type", metrics.ContentType)
		_, _ = io.WriteString(w, g.collect().Text())
	})
	return mux
}

func (g *Gateway) collect() metrics.Sink {
	out := metrics.Sink{}
	out.Process()
	g.collectRegistries(out)
	out.Counter("gateway_upstream_errors_total", "Admitted requests that the backend did not answer.", g.counts.upstreamErrors.Load())
	out.Gauge("gateway_body_bytes", "Bytes of large bodies that are held for their hashes.", float64(g.bodies.held.Load()))
	if g.memory != nil {
		out.Gauge("gateway_nonces", "Nonces in the replay cache.", float64(g.memory.Len()))
		out.Gauge("gateway_nonces_limit", "Nonces that the replay cache can hold.", float64(g.options.MaxNonces))
	}
	g.counts.mu.Lock()
	defer g.counts.mu.Unlock()
	for status, count := range g.counts.requests {
		out.Counter("gateway_requests_total", "Requests, by the status that was due; 200 means admitted.", count, "status", strconv.Itoa(status))
	}
	for kind, count := range g.counts.verdicts {
		out.Counter("gateway_verdicts_total", "Verdicts. One with no cause proves its sender.", count,
			"protocol", string(kind.protocol), "result", string(kind.result), "cause", string(kind.cause), "trust_tier", string(kind.trust))
	}
	return out
}
