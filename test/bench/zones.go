//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/miekg/dns"
)

func smallZone(i int) string { return fmt.Sprintf("zone%d.example", i) }

const smallRecords = `$TTL 300
@ SOA ns1.example.net. hostmaster 1 1h 10m 1w 60
@ NS ns1.example.net.
@ NS ns2.example.net.
@ MX 10 mail
@ TXT "v=spf1 mx -all"
@ A 192.0.2.1
mail A 192.0.2.2
www CNAME @
`

// manyZones starts each server on small unsigned files with no state, and then again on what it has kept.
func (b *bench) manyZones() {
	var ours, knots strings.Builder
	for i := range b.zones {
		fmt.Fprintf(&ours, "  %s: {file: %[1]s.zone}\n", smallZone(i))
		fmt.Fprintf(&knots, "  - domain: %s\n", smallZone(i))
	}
	servers := map[string]func() *daemon{
		"many": func() *daemon {
			b.write("many/keyzone.yaml", fmt.Sprintf("resolver: %q\nzones:\n%s", nobody, &ours))
			return b.startKeyzone("many")
		},
		"manyknot": func() *daemon {
			port := b.freePort()
			template := fmt.Sprintf("template:\n  - id: default\n    storage: %s\n    dnssec-signing: on\n    dnssec-policy: fleet\nzone:\n", b.path("manyknot"))
			return b.start(loopback(port), locate("knotd"), "-c", b.knotConfigFor("manyknot", port, template+knots.String()))
		},
	}
	untilServed := func(folder string, fresh bool) func(int) float64 {
		return func(int) float64 {
			if fresh {
				b.check(os.RemoveAll(b.path(folder)))
				for i := range b.zones {
					b.write(folder+"/"+smallZone(i)+".zone", smallRecords)
				}
			}
			start := time.Now()
			server := servers[folder]()
			defer server.stop()
			for i := range b.zones {
				b.await(server, smallZone(i), dns.RcodeSuccess)
			}
			return time.Since(start).Seconds()
		}
	}
	first := b.inTurn(b.runs, untilServed("many", true), untilServed("manyknot", true))
	b.report(fmt.Sprintf("%d small zones, from files to served and signed", b.zones), "s", first[0], figure{"Knot", first[1]})
	restart := func(name string, runs int) {
		times := b.inTurn(runs, untilServed("many", false), untilServed("manyknot", false))
		b.report(name, "s", times[0], figure{"Knot", times[1]})
	}
	// keyzone reads new zones back while it answers, and was stopped before it had done so.
	restart("Restart with those zones, while they are still being confirmed", 1)
	server := servers["many"]()
	b.await(server, smallZone(0), dns.RcodeSuccess)
	b.exec("", keyzone("many", "rotate")...)
	server.stop()
	restart("Restart with those zones", b.runs)
}
