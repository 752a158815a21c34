package lint_test

import (
	"context"
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/lint"
	"github.com/keyzone/keyzone/zone"
)

// serve starts a nameserver for zones, given as origin and text in turn.
func serve(t *testing.T, address string, zones ...string) netip.AddrPort {
	t.Helper()
	server := authserver.New(authserver.Config{RateLimit: authserver.RateLimit{PerSecond: 1 << 20}})
	for i := 0; i < len(zones); i += 2 {
		builder := authserver.NewBuilder(name(t, zones[i]))
		for _, set := range zone.Group(readZone(t, name(t, zones[i]), zones[i+1]).Records) {
			if err := builder.Add(set); err != nil {
				t.Fatal(err)
			}
		}
		built, err := builder.Zone()
		if err != nil {
			t.Fatal(err)
		}
		server.SetZone(built)
	}
	bound, err := server.Listen(address)
	if err != nil && !strings.HasSuffix(address, ":0") {
		testenv.Missing(t, "needs a second loopback address: "+err.Error())
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = server.Shutdown(context.Background()) })
	return bound
}

// serveResolver stands in for a resolver: it answers DS queries itself, and passes the rest on.
func serveResolver(t *testing.T, upstream, ds string) string {
	t.Helper()
	started := make(chan struct{})
	server := &dns.Server{Addr: "127.0.0.1:0", Net: "udp", NotifyStartedFunc: func() { close(started) }}
	server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		reply := new(dns.Msg).SetReply(query)
		if question := query.Question[0]; question.Qtype != dns.TypeDS {
			if passed, err := dns.Exchange(query, upstream); err == nil {
				reply, passed.Compress = passed, true
			}
		} else if rr, err := dns.NewRR("example.com. DS " + ds); err == nil && ds != "" && question.Name == "example.com." {
			reply.Answer = []dns.RR{rr}
		}
		_ = w.WriteMsg(reply)
	})
	go func() { _ = server.ListenAndServe() }()
	<-started
	t.Cleanup(func() { _ = server.Shutdown() })
	return server.PacketConn.LocalAddr().String()
}

const (
	liveApex = "@ SOA ns1.example.com. admin 1 2h 15m 2w 5m\n@ NS ns1.example.com.\n@ NS ns2.example.com.\n"
	liveKey  = ` TXT "v=UASI1; k=kdf-hmac-sha256; p=AAECAwQFBgcICQoLDA0ODw=="` + "\n"
	liveBody = "ns1 A 127.0.0.1\nns2 A 127.0.0.2\n_uasi-policy TXT \"v=UASI1; p=enforce\"\nhooks._uasi" + liveKey
)

// The second server's zone has old replaced by new, before signing or, with tamper, after.
var liveCases = []struct {
	name, add, ask, old, new, ds       string
	unsigned, tamper, down, noResolver bool
	want                               string
}{
	{name: "sound", ask: "hooks._uasi"},
	{name: "unsigned", unsigned: true, ds: "none", want: "uasi-min-trust unsigned-zone"},
	{name: "catch-all wildcard", add: "* TXT hello\n"},
	{name: "one server down", down: true, want: "live-unreachable"},
	{name: "stale serial", old: "admin 1", new: "admin 2", want: "live-serial"},
	{name: "stale policy", old: "p=enforce", new: "p=report", want: "live-disagree"},
	{name: "tampered key", ask: "hooks._uasi", old: "p=AAEC", new: "p=BAEC", tamper: true, want: "live-disagree signature-bogus"},
	{name: "wrong DS", ds: otherDS, want: "live-ds"},
	{name: "DS over an unsigned zone", unsigned: true, ds: otherDS, want: "live-ds uasi-min-trust unsigned-zone"},
	{name: "no DS", ds: "none", want: "live-no-ds"},
	{name: "no such selector", ask: "gone._uasi", want: "live-missing"},
	{name: "bad policy", add: "_apertoid TXT \"v=APERTOID1; p=enforce\"\n", want: "apertoid-record"},
	{name: "wildcard key", add: "*._uasi" + liveKey, ask: "any._uasi", want: "identity-wildcard"},
	{name: "CNAME to another zone", add: "saas._uasi CNAME a._uasi.example.org.\n", ask: "saas._uasi", want: "unsigned-zone"},
	{name: "dangling CNAME", add: "saas._uasi CNAME b._uasi.example.org.\n", ask: "saas._uasi", want: "identity-cname-dangling"},
	{name: "delegated fleet", add: "_saip.fleet NS ns1\n", ask: "a._saip.fleet", want: "saip-key unsigned-zone"},
	{name: "servers given", noResolver: true, ask: "hooks._uasi", want: "live-skipped"},
}

func TestLive(t *testing.T) {
	s := newSigner(t, "example.com", "ECDSAP256SHA256")
	others := []string{"example.org", liveApex + "a._uasi" + liveKey, "_saip.fleet.example.com", liveApex + "a TXT \"v=saip1; pk=short\"\n"}
	for _, c := range liveCases {
		t.Run(c.name, func(t *testing.T) {
			s.t = t
			publish := func(old, new string) []string {
				text := liveApex + liveBody + c.add
				if !c.tamper {
					text = strings.Replace(text, old, new, 1)
				}
				if !c.unsigned {
					text = s.sign("example.com", text, ldnsNSEC)
				}
				return append([]string{"example.com", strings.Replace(text, old, new, 1)}, others...)
			}
			first := serve(t, "127.0.0.1:0", publish("", "")...)
			second := fmt.Sprint("127.0.0.2:", first.Port())
			if c.down {
				serve(t, second) // it holds no zone, and refuses
			} else {
				serve(t, second, publish(c.old, c.new)...)
			}
			ds := map[string]string{"": s.data(".ds"), otherDS: otherDS}[c.ds]
			options := lint.LiveOptions{Options: newYear, Resolver: serveResolver(t, first.String(), ds), Port: first.Port(), Timeout: 30 * time.Second}
			if c.noResolver {
				options.Resolver, options.Servers = "", []string{first.String(), second}
			}
			if c.ask != "" {
				options.Names = []zone.Name{name(t, c.ask+".example.com")}
			}
			got, err := lint.Live(t.Context(), origin, options)
			if err != nil || rulesOf(got) != c.want {
				t.Errorf("got %v %v, want %q", got, err, c.want)
			}
		})
	}
}

func TestLiveCannotStart(t *testing.T) {
	refusing := serve(t, "127.0.0.1:0").String()
	for want, options := range map[string]lint.LiveOptions{"needs a resolver": {}, "REFUSED": {Servers: []string{refusing}}} {
		if _, err := lint.Live(t.Context(), origin, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
