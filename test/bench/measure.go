//go:build linux

package main

import (
	"errors"
	"fmt"
	"net"
	"runtime"
	"strings"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// shortRuns is how many more runs a measurement of milliseconds gets.
const shortRuns = 7

func (b *bench) kzonesign() func(int) float64 {
	b.write("knot/out/.keep", "")
	return b.timed("kzonesign", "-c", b.knotConfig(53, "fleet.zone", true), "-o", b.path("knot/out"), origin)
}

func (b *bench) zoneSign() func(int) float64 {
	return b.timed("./keyzone", "zone", "sign", "fleet.zone", "--origin", origin, "--out", "out.signed", "--state", "offline")
}

func (b *bench) sign() {
	times := b.inTurn(b.runs, b.zoneSign(), b.kzonesign())
	b.exec("", "kzonecheck", "-d", "on", "-o", origin, "out.signed") // speed counts only if the result is right
	b.report("Sign a master file", "s", times[0], figure{"kzonesign", times[1]})
}

func (b *bench) otherSigners() {
	times := b.inTurn(1, b.zoneSign(),
		b.timed(append([]string{"ldns-signzone", "-n", "-t", "0", "-f", "ldns.signed", "fleet.zone"}, b.bindKeys...)...),
		b.timed("dnssec-signzone", "-S", "-P", "-3", "-", "-H", "0", "-o", origin, "-f", "bind.signed", "fleet.zone"))
	b.report("The same, one run", "s", times[0], figure{"ldns-signzone", times[1]}, figure{"dnssec-signzone", times[2]})
}

func (b *bench) enroll() {
	times := b.inTurn(b.runs, func(int) float64 {
		b.newState("enrolled")
		return b.exec("", keyzone("enrolled", "enroll", origin, "--from", "fleet.csv")...).seconds
	}, b.kzonesign())
	b.report("Enrol, to signed and stored", "s", times[0], figure{"kzonesign", times[1]})
}

// untilGone times a command, from its start until the server denies the agent, in milliseconds.
func (b *bench) untilGone(server *daemon, name, stdin string, args ...string) float64 {
	b.await(server, name, dns.RcodeSuccess)
	start := time.Now()
	b.exec(stdin, args...)
	b.await(server, name, dns.RcodeNameError)
	return time.Since(start).Seconds() * 1000
}

// revocation revokes one more agent each time that it is called.
func (b *bench) revocation(state string, server *daemon) func(int) float64 {
	return func(int) float64 {
		b.revoked++
		time.Sleep(200 * time.Millisecond) // the servers finish with the one before
		return b.untilGone(server, agent(b.revoked), "", keyzone(state, "revoke", agent(b.revoked))...)
	}
}

func (b *bench) revoke() {
	state := b.enrolled()
	ours, bind := b.startKeyzone(state), b.startBIND()
	defer ours.stop()
	defer bind.stop()
	b.await(bind, agent(0), dns.RcodeSuccess)
	times := b.inTurn(shortRuns*b.runs, b.revocation(state, ours), func(run int) float64 {
		time.Sleep(200 * time.Millisecond)
		script := fmt.Sprintf("server %s\nzone %s\nupdate delete %s TXT\nsend\n", strings.Replace(bind.address, ":", " ", 1), origin, agent(run+1))
		return b.untilGone(bind, agent(run+1), script, "nsupdate", "-y", "hmac-sha256:update:"+updateKey)
	})
	b.report("Revoke one agent, until NXDOMAIN", "ms", times[0], figure{"nsupdate to BIND", times[1]})
}

// queryCost gives a measurement of the server's CPU for each query, in microseconds.
func (b *bench) queryCost(server *daemon) func(int) float64 {
	b.await(server, agent(0), dns.RcodeSuccess)
	return func(int) float64 {
		host, port, _ := net.SplitHostPort(server.address)
		before := b.cpuSeconds(server)
		output := b.exec("", "taskset", "-c", fmt.Sprint(runtime.NumCPU()-1),
			"dnsperf", "-s", host, "-p", port, "-d", "queries", "-D", "-l", fmt.Sprint(b.load.Seconds())).output
		answered, err := testenv.NumberAfter(output, "Queries completed:")
		b.check(err)
		return (b.cpuSeconds(server) - before) / answered * 1e6
	}
}

func (b *bench) serve() {
	servers := []*daemon{b.startKeyzone(b.enrolled(), onCore0...), b.startKnot("fleet.zone", true, onCore0...), b.startBIND(onCore0...)}
	costs := b.inTurn(b.runs, b.queryCost(servers[0]), b.queryCost(servers[1]), b.queryCost(servers[2]))
	b.report("Server CPU for each query", "µs", costs[0], figure{"Knot", costs[1]}, figure{"BIND", costs[2]})
	b.report("Memory after that load", "MB", servers[0].megabytes("VmRSS"),
		figure{"Knot", servers[1].megabytes("VmRSS")}, figure{"BIND", servers[2].megabytes("VmRSS")})
	for _, server := range servers {
		server.stop()
	}
}

// firstAnswer gives a measurement of the time from a server's start to its first answer, in milliseconds.
func (b *bench) firstAnswer(start func() *daemon) func(int) float64 {
	return func(int) float64 {
		begun := time.Now()
		server := start()
		defer server.stop()
		b.await(server, agent(0), dns.RcodeSuccess)
		return time.Since(begun).Seconds() * 1000
	}
}

func (b *bench) restart() {
	state := b.enrolled()
	times := b.inTurn(2*b.runs,
		b.firstAnswer(func() *daemon { return b.startKeyzone(state) }),
		b.firstAnswer(b.startNSD),
		b.firstAnswer(func() *daemon { return b.startKnot("fleet.signed", false) }))
	peers := []figure{{"NSD", times[1]}, {"Knot", times[2]}}
	if times[2] < times[1] {
		peers[0], peers[1] = peers[1], peers[0]
	}
	b.report("Restart to first answer", "ms", times[0], peers...)
}

func (b *bench) lint() {
	b.makeFleet("large", b.large)
	b.makeOrdinary("ordinary.zone", b.large)
	b.addTags("large.zone", "expiring.zone", "exp=4102444800")
	b.addTags("large.zone", "tagged.zone", "re=re1.registry.example; asn=64496,64497; ip=192.0.2.0/24; exp=4102444800; aloi=crawl; aloi-rate=10/sec")
	for _, z := range []struct{ file, holds string }{
		{"ordinary.zone", "ordinary records"}, {"large.zone", "SAIP keys"},
		{"expiring.zone", "SAIP keys with an expiry"}, {"tagged.zone", "SAIP keys with six more tags"},
	} {
		times := b.inTurn(b.runs, b.timed("./keyzone", "lint", z.file), b.timed("kzonecheck", "-o", origin, z.file))
		bind := b.exec("", "named-checkzone", "-i", "local", origin, z.file).seconds
		b.report(fmt.Sprintf("Lint %d %s", b.large, z.holds), "s", times[0], figure{"kzonecheck", times[1]}, figure{"named-checkzone", bind})
	}
}

func (b *bench) signMemory() {
	b.makeFleet("double", 2*b.agents)
	b.write("knot/out/.keep", "")
	_, ours := b.watch(pause, "./keyzone", "zone", "sign", "double.zone", "--out", "out.signed", "--state", "offline")
	_, knot := b.watch(pause, "kzonesign", "-c", b.knotConfig(53, "double.zone", true), "-o", b.path("knot/out"), origin)
	b.report(fmt.Sprintf("Peak memory for signing %d agents", 2*b.agents), "MB", ours, figure{"kzonesign", knot})
}

// transferTime gives a measurement of one AXFR, in milliseconds. It only counts the records, so that the server is what it times.
func (b *bench) transferTime(server *daemon) func(int) float64 {
	b.await(server, agent(0), dns.RcodeSuccess)
	return func(int) float64 {
		start := time.Now()
		b.check(receiveZone(server.address, 4*b.agents))
		return time.Since(start).Seconds() * 1000
	}
}

// receiveZone reads a transfer that has at least so many records, up to the SOA that ends it.
func receiveZone(address string, least int) error {
	conn, err := dns.Dial("tcp", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	if err := conn.WriteMsg(new(dns.Msg).SetAxfr(origin + ".")); err != nil {
		return err
	}
	for records := 0; ; {
		var header dns.Header
		wire, err := conn.ReadMsgHeader(&header)
		if err != nil || header.Ancount == 0 {
			return errors.Join(err, fmt.Errorf("the transfer ended after %d records", records))
		}
		var last dns.Msg
		if records += int(header.Ancount); records >= least {
			if err := last.Unpack(wire); err != nil || last.Answer[len(last.Answer)-1].Header().Rrtype == dns.TypeSOA {
				return err
			}
		}
	}
}

func (b *bench) transfer() {
	b.write("primary/keyzone.yaml", fmt.Sprintf("zones:\n  %s: {file: ../fleet.zone, transfer: {allow: [127.0.0.1]}, parent: [%q]}\nresolver: %[2]q\n", origin, nobody))
	ours, knot := b.startKeyzone("primary"), b.startKnot("fleet.signed", false)
	defer ours.stop()
	defer knot.stop()
	times := b.inTurn(shortRuns*b.runs, b.transferTime(ours), b.transferTime(knot))
	b.report("A full transfer", "ms", times[0], figure{"Knot", times[1]})
}
