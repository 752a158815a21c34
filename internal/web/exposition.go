package web

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
)

// sink gathers samples in Prometheus's text format, by the header of their
// metric. The client library would add a tenth to the time of a revocation, in
// start-up alone. Labels come as a name and then its value.
type sink map[string][]string

func (s sink) gauge(name, help string, value float64, labels ...string) {
	s.add("gauge", name, help, value, labels)
}

func (s sink) counter(name, help string, value uint64, labels ...string) {
	s.add("counter", name, help, float64(value), labels)
}

func (s sink) add(kind, name, help string, value float64, pairs []string) {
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

func (s sink) text() string {
	var text strings.Builder
	for _, header := range slices.Sorted(maps.Keys(s)) {
		slices.Sort(s[header])
		text.WriteString(header + strings.Join(s[header], ""))
	}
	return text.String()
}
