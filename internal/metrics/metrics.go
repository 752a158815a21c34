// Package metrics writes Prometheus's text format. The client library would add
// a tenth to the time of a revocation, in start-up alone.
package metrics

import (
	"fmt"
	"maps"
	"runtime"
	"runtime/metrics"
	"slices"
	"strconv"
	"strings"
)

// ContentType is the media type of Text.
const ContentType = "text/plain; version=0.0.4; charset=utf-8"

// Sink gathers samples, by the header of their metric. Labels come as a name and then its value.
type Sink map[string][]string

// Gauge adds a sample of keyzone_<name>.
func (s Sink) Gauge(name, help string, value float64, labels ...string) {
	s.add("gauge", name, help, value, labels)
}

// Counter adds a sample of keyzone_<name>.
func (s Sink) Counter(name, help string, value uint64, labels ...string) {
	s.add("counter", name, help, float64(value), labels)
}

// Process adds the samples that every long-running command has.
func (s Sink) Process() {
	samples := []metrics.Sample{{Name: "/memory/classes/total:bytes"}, {Name: "/memory/classes/heap/released:bytes"}}
	metrics.Read(samples)
	s.Gauge("memory_bytes", "Memory that the Go runtime holds.", float64(samples[0].Value.Uint64()-samples[1].Value.Uint64()))
	s.Gauge("goroutines", "Goroutines that exist.", float64(runtime.NumGoroutine()))
}

func (s Sink) add(kind, name, help string, value float64, pairs []string) {
	name = "keyzone_" + name
	header := fmt.Sprintf("# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", name, help, kind)
	var labels []string
	for pair := range slices.Chunk(pairs, 2) {
		labels = append(labels, pair[0]+`="`+labelEscapes.Replace(pair[1])+`"`)
	}
	if slices.Sort(labels); len(labels) > 0 {
		name += "{" + strings.Join(labels, ",") + "}"
	}
	s[header] = append(s[header], name+" "+strconv.FormatFloat(value, 'f', -1, 64)+"\n")
}

var labelEscapes = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// Text gives all the samples, in order.
func (s Sink) Text() string {
	var text strings.Builder
	for _, header := range slices.Sorted(maps.Keys(s)) {
		slices.Sort(s[header])
		text.WriteString(header + strings.Join(s[header], ""))
	}
	return text.String()
}

// Bit gives a gauge's value for a yes or a no.
func Bit(set bool) float64 {
	if set {
		return 1
	}
	return 0
}
