//go:build linux

package main

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/miekg/dns"
)

// watch runs a command to its end, and gives its wall time and its peak memory.
// It calls meanwhile again and again for as long as the command runs.
func (b *bench) watch(meanwhile func(), args ...string) (seconds, megabytes float64) {
	syscall.Sync() // or it would pay for the files that were written before it
	start := time.Now()
	d := b.start("", args...)
	for d.running() {
		megabytes = max(megabytes, d.megabytes("VmHWM"))
		meanwhile()
	}
	if b.err == nil && !d.ProcessState.Success() {
		b.check(fmt.Errorf("%s: %s\n%s", strings.Join(args, " "), d.ProcessState, &d.log))
	}
	return time.Since(start).Seconds(), megabytes
}

func pause() { time.Sleep(10 * time.Millisecond) }

// growth compares the large zone with the ordinary one.
func (b *bench) growth() {
	b.makeFleet("large", b.large)
	type figures struct{ enrollMemory, sign, signMemory, restart float64 }
	var small, large figures
	enroll := func(fleet string, f *figures) func(int) float64 {
		return func(int) float64 {
			b.newState(fleet)
			seconds, megabytes := b.watch(pause, keyzone(fleet, "enroll", origin, "--from", fleet+".csv")...)
			f.enrollMemory = max(f.enrollMemory, megabytes)
			return seconds
		}
	}
	enrolment := b.inTurn(b.runs, enroll("fleet", &small), enroll("large", &large))
	servers := map[string]*daemon{}
	for fleet, f := range map[string]*figures{"fleet": &small, "large": &large} {
		f.sign, f.signMemory = b.watch(pause, "./keyzone", "zone", "sign", fleet+".zone", "--out", "out.signed", "--state", "offline")
		f.restart = b.inTurn(b.runs, b.firstAnswer(func() *daemon { return b.startKeyzone(fleet) }))[0]
	}
	idle := b.inTurn(shortRuns*b.runs, b.timed(keyzone("fleet", "rotate")...), b.timed(keyzone("large", "rotate")...))
	for _, fleet := range []string{"fleet", "large"} {
		servers[fleet] = b.startKeyzone(fleet)
		defer servers[fleet].stop()
		b.queryCost(servers[fleet])(0)
	}
	revoke := b.inTurn(shortRuns*b.runs, b.revocation("fleet", servers["fleet"]), b.revocation("large", servers["large"]))
	row := func(work, unit string, small, large float64) {
		b.report(fmt.Sprintf("%s, at %d agents", work, b.large), unit, large, figure{fmt.Sprintf("at %d:", b.agents), small})
	}
	row("Revoke one agent", "ms", revoke[0], revoke[1])
	row("Idle `rotate`", "ms", 1000*idle[0], 1000*idle[1])
	row("Enrol", "s", enrolment[0], enrolment[1])
	row("Its peak memory", "MB", small.enrollMemory, large.enrollMemory)
	row("Sign a master file, one run", "s", small.sign, large.sign)
	row("Its peak memory", "MB", small.signMemory, large.signMemory)
	row("Restart", "ms", small.restart, large.restart)
	row("Memory after a load", "MB", servers["fleet"].megabytes("VmRSS"), servers["large"].megabytes("VmRSS"))
}

// busy revokes agents, and asks for another, while the large zone is enrolled and then signed anew.
func (b *bench) busy() {
	b.makeFleet("large", b.large)
	b.newState("busy")
	// Agents to revoke, under names and keys that the large roster does not have.
	spare := "name,public_key\n"
	for i := range spareAgents {
		spare += fmt.Sprintf("agent-%07d,%s\n", b.large+i, keyOf(b.large+i))
	}
	b.write("spare.csv", spare)
	b.exec("", keyzone("busy", "enroll", origin, "--from", "spare.csv")...)
	server := b.startKeyzone("busy")
	defer server.stop()
	b.revoked = b.large
	during := func(work string, args ...string) {
		var times []float64
		unanswered := 0
		b.watch(func() {
			if b.revoked+1 < b.large+spareAgents {
				times = append(times, b.revocation("busy", server)(0))
			}
			for range 50 {
				if reply := server.ask(time.Second, agent(b.large)); reply == nil || reply.Rcode != dns.RcodeSuccess {
					unanswered++
				}
				pause()
			}
		}, args...)
		if unanswered > 0 || len(times) == 0 {
			b.check(fmt.Errorf("%d queries went unanswered, and %d revocations ran, during %s", unanswered, len(times), work))
			return
		}
		b.report(fmt.Sprintf("Slowest of %d revocations during %s of %d agents", len(times), work, b.large), "ms", slices.Max(times))
	}
	during("the enrolment", keyzone("busy", "enroll", origin, "--from", "large.csv")...)
	b.write("busy/keyzone.yaml", fmt.Sprintf("zones:\n  %s:\n    nameservers: [ns1.example.net, ns2.example.net]\n    dnssec: {signature_lifetime: 2d}\n", origin))
	during("the re-signing", keyzone("busy", "apply", "--wait", "60s")...)
}

const spareAgents = 1000
