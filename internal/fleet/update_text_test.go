package fleet_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/fleet"
	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

const (
	acmeZone = `$TTL 300
@ SOA ns.example.net. admin 1 1h 1h 1w 60
@ NS ns.example.net.
_acme-challenge.shared TXT "from the file"
_acme-challenge.alias CNAME elsewhere.example.net.
away NS ns.example.net.
`
	acmeConfig = `
tsig:
  acme: {secret: c2VjcmV0, update: ["_acme-challenge.example.com", "_acme-challenge.*.example.com", "key.example.com"]}
  wide: {secret: c2VjcmV0, update: ["*.example.com"]}
zones: {example.com: {file: z}}
domains: {example.com: {saip: {agents: {one: {}}}}}`
)

type updater struct {
	*statetest.Site
	sent int
}

func newUpdater(t *testing.T) *updater {
	u := &updater{Site: statetest.New(t)}
	u.Write("z", acmeZone)
	u.Apply(acmeConfig)
	return u
}

// send gives the rcode of one message. A line is "add", "delete" or "clear", and a record.
func (u *updater) send(key string, lines ...string) int {
	u.T.Helper()
	message := new(dns.Msg).SetUpdate("example.com.")
	for _, line := range lines {
		verb, text, _ := strings.Cut(line, " ")
		rr, err := dns.NewRR("$ORIGIN example.com.\n" + text)
		u.Check(err)
		map[string]func([]dns.RR){"add": message.Insert, "delete": message.Remove, "clear": message.RemoveName}[verb]([]dns.RR{rr})
	}
	wire, err := message.Pack()
	u.Check(errors.Join(err, message.Unpack(wire)))
	u.sent++
	message.SetTsig(key+".", dns.HmacSHA256, 300, u.State.Now().Unix()).IsTsig().MAC = fmt.Sprint(u.sent)
	err = fleet.Update(u.T.Context(), u.State, statetest.Name(key), message)
	if refusal, ok := errors.AsType[*fleet.UpdateRefusal](err); ok {
		return refusal.Rcode
	}
	u.Check(err)
	return dns.RcodeSuccess
}

func (u *updater) Records() []zone.Record { return u.Served("example.com") }

func (u *updater) want(name, values string) {
	u.T.Helper()
	if got := strings.Join(statetest.Values(u, name+".example.com"), ","); got != values {
		u.T.Fatalf("%s has %q, not %q", name, got, values)
	}
}

func TestChallengesComeAndGoBesideTheFilesRecords(t *testing.T) {
	u := newUpdater(t)
	u.send("acme", "add _acme-challenge 60 TXT a", "add _acme-challenge 60 TXT b", "add _acme-challenge.shared 60 TXT c")
	if rcode := u.send("acme", "add key 60 TXT "+statetest.Public(1), `add key 60 TXT "v=DMARC1; p=none"`); rcode != dns.RcodeSuccess {
		t.Errorf("text that only looks like an identity's gets %s", dns.RcodeToString[rcode])
	}
	u.Write("z", strings.Replace(acmeZone, "from the file", "edited", 1))
	u.Apply(acmeConfig)
	u.Pass(10 * 24 * time.Hour)
	u.Run()
	u.want("_acme-challenge", "a,b")
	u.want("_acme-challenge.shared", "c,edited")

	u.send("acme", "delete _acme-challenge TXT a", "delete _acme-challenge.shared TXT edited")
	u.want("_acme-challenge", "b")
	u.want("_acme-challenge.shared", "c,edited")
	u.send("acme", "clear _acme-challenge TXT x", "clear _acme-challenge.shared TXT x")
	u.want("_acme-challenge", "")
	u.want("_acme-challenge.shared", "edited")
	statetest.Want(t, u.Trail("_acme-challenge.example.com"), "[added record added record deleted record deleted record]")
}

func TestAGrantForTextReachesNothingElse(t *testing.T) {
	u := newUpdater(t)
	before := fmt.Sprint(keyrecord.Sets(u.Records()))
	saip := fmt.Sprintf(`60 TXT "v=saip1; pk=%s"`, statetest.Public(1))
	var many []string
	for i := range 65 {
		many = append(many, fmt.Sprint("add _acme-challenge 60 TXT ", i))
	}
	for _, c := range []struct {
		key   string
		lines []string
		want  int
	}{
		{"acme", []string{"add _acme-challenge._saip " + saip}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge._domainkey 60 TXT x"}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge._apertoid 60 TXT x"}, dns.RcodeRefused},
		{"acme", []string{"clear one._saip TXT x"}, dns.RcodeRefused},
		{"acme", []string{"add key " + saip}, dns.RcodeRefused},
		{"acme", []string{fmt.Sprintf("add key 60 TXT %q", statetest.DKIM(1))}, dns.RcodeRefused},
		{"acme", []string{`add key 60 TXT "v=APERTOID1; include=a._apertoid.example.net"`}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge 60 TXT fine", "add www 60 TXT x"}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge 60 TXT fine", "add _acme-challenge.b 60 CNAME example.net."}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge.alias 60 TXT x"}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge.* 60 TXT x"}, dns.RcodeRefused},
		{"acme", []string{"add _acme-challenge.away 60 TXT x"}, dns.RcodeNotZone},
		{"acme", []string{"add _acme-challenge 86401 TXT x"}, dns.RcodeRefused},
		{"acme", many, dns.RcodeRefused},
		{"wide", []string{"add _acme-challenge 60 TXT x"}, dns.RcodeRefused},
	} {
		if got := u.send(c.key, c.lines...); got != c.want || fmt.Sprint(keyrecord.Sets(u.Records())) != before {
			t.Fatalf("%.80q gives %s, and the zone is %v", c.lines, dns.RcodeToString[got], u.Records())
		}
	}
}
