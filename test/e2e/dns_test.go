package e2e

import (
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

// ask queries an authoritative server over TCP.
func ask(t *testing.T, address, name string, qtype uint16) *dns.Msg {
	t.Helper()
	query := new(dns.Msg).SetQuestion(dns.Fqdn(name), qtype).SetEdns0(1232, true)
	query.RecursionDesired = false
	reply, _, err := (&dns.Client{Net: "tcp", Timeout: 20 * time.Second}).Exchange(query, address)
	if err != nil {
		t.Fatalf("asking %s for %s: %v", address, name, err)
	}
	return reply
}

// texts gives the raw values of a reply's TXT records, in order.
func texts(reply *dns.Msg) (values []string) {
	for _, rr := range reply.Answer {
		if set, err := zone.FromRR(rr); err == nil && set.Type == dns.TypeTXT {
			values = append(values, zone.JoinTXT(set.Data[0]))
		}
	}
	slices.Sort(values)
	return values
}

// txt gives the TXT values that the site's server has at a name, one on each line.
func (s *site) txt(name string) string {
	s.t.Helper()
	return strings.Join(texts(ask(s.t, s.dns, name, dns.TypeTXT)), "\n")
}

// unbound starts a validating cache for the site's zones, anchored on the first one's DS.
func (s *site) unbound(zones ...string) *peers.Daemon {
	s.t.Helper()
	stubs := map[string]string{}
	for _, origin := range zones {
		stubs[origin] = s.dns
	}
	return peers.Unbound(s.t, peers.Resolver{Stubs: stubs, Anchors: []string{s.must("zone", "ds", zones[0])}})
}

// judge has BIND, ldns and Knot, and then lint, check a signed master file.
func (s *site) judge(origin, file string) {
	s.t.Helper()
	s.judgeSignatures(origin, file)
	s.must("lint", "--origin", origin, file)
}

func (s *site) judgeSignatures(origin, file string) {
	s.t.Helper()
	for _, args := range [][]string{{"dnssec-verify", "-o", origin}, {"ldns-verify-zone"}, {"kzonecheck", "-d", "on", "-o", origin}} {
		if output, err := exec.Command(testenv.Program(s.t, args[0]), append(args[1:], s.path(file))...).CombinedOutput(); err != nil {
			s.t.Fatalf("%s refuses the zone: %v\n%s\n%s", args[0], err, output, s.read(file))
		}
	}
}

// judgeExport is judge for a zone as it is published.
func (s *site) judgeExport(origin string) {
	s.t.Helper()
	s.write("export.zone", s.must("zone", "export", origin))
	s.judge(origin, "export.zone")
}

func wantRcode(reply *dns.Msg, rcode int) error {
	if reply.Rcode != rcode {
		return fmt.Errorf("want %s, got:\n%v", dns.RcodeToString[rcode], reply)
	}
	return nil
}
