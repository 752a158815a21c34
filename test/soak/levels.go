//go:build linux

package main

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"slices"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
)

// samples is how often a run reads each gauge.
const samples = 100

// process is a keyzone that runs throughout.
type process struct {
	name    string
	pid     int
	metrics string
}

// resource is something that a process could leak.
type resource struct {
	name string
	read func(process) (float64, error)
	// slack is the rise that is noise, on top of a tenth.
	slack float64
}

var resources = []resource{
	{"memory in MB", process.megabytes, 1},
	{"goroutines", process.goroutines, 5},
	{"descriptors", process.descriptors, 3},
}

// megabytes counts SQLite's memory as well as Go's, but not the pages of the program, which load as they are first used.
func (p process) megabytes() (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.pid))
	if err != nil {
		return 0, err
	}
	kilobytes, err := testenv.NumberAfter(string(status), "\nRssAnon:")
	return kilobytes * 1024 / 1e6, err
}

func (p process) goroutines() (float64, error) {
	response, err := (&http.Client{Timeout: requestLimit}).Get(p.metrics)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err
	}
	return testenv.NumberAfter(string(text), "\nkeyzone_goroutines ")
}

func (p process) descriptors() (float64, error) {
	open, err := os.ReadDir(fmt.Sprintf("/proc/%d/fd", p.pid))
	return float64(len(open)), err
}

// gauge is one resource of one process, read at even intervals.
type gauge struct {
	process  process
	resource resource
	values   []float64
}

func watch(ctx context.Context, processes []process, interval time.Duration) (gauges []*gauge, err error) {
	for _, p := range processes {
		for _, r := range resources {
			gauges = append(gauges, &gauge{process: p, resource: r})
		}
	}
	return gauges, every(ctx, interval, func() error {
		for _, g := range gauges {
			value, err := g.resource.read(g.process)
			if err != nil {
				return fmt.Errorf("%s: reading its %s: %w", g.process.name, g.resource.name, err)
			}
			g.values = append(g.values, value)
		}
		return nil
	})
}

// levels gives the medians of the third and the last fifth of the run. The first two fifths are the warm-up.
func (g *gauge) levels() (early, late float64) {
	fifth := len(g.values) / 5
	if fifth == 0 {
		return 0, 0
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[fifth/2] }
	return median(g.values[2*fifth : 3*fifth]), median(g.values[len(g.values)-fifth:])
}

func (g *gauge) faults() []string {
	switch early, late := g.levels(); {
	case early == 0:
		return []string{fmt.Sprintf("%s: too few readings of its %s", g.process.name, g.resource.name)}
	case late > early*1.1+g.resource.slack:
		return []string{fmt.Sprintf("%s: its %s rose from %.1f to %.1f after the warm-up", g.process.name, g.resource.name, early, late)}
	}
	return nil
}
