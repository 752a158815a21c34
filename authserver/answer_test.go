package authserver

import (
	"fmt"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

const testZone = apex + `
@ MX 10 mail
@ MX 20 mail
mail A 192.0.2.25
mail AAAA 2001:db8::25
a.b.c TXT deep
*.wild TXT wild
here.wild A 192.0.2.1
*.alias CNAME a.b.c
towild CNAME x.wild
dangling CNAME nothing
away CNAME elsewhere.invalid.
loop1 CNAME loop2
loop2 CNAME loop1
old DNAME b.c
\000.\001\255 TXT binary
insecure NS ns.insecure
insecure NS ns
ns.insecure A 127.0.0.1
deep.empty NS ns
`

func TestAnswers(t *testing.T) {
	const soa = "@ 60 SOA ns admin 1 3600 600 86400 60"
	long := strings.Repeat(strings.Repeat("x", 60)+".", 3)
	s := newServer(t, Config{}, testZone+"grow DNAME "+long+"invalid.")
	for _, c := range []struct{ name, qtype, want string }{
		{"a.b.c", "TXT", `NOERROR aa | a.b.c 300 TXT "deep" |  | `},
		{"A.b.C", "TXT", `NOERROR aa | A.b.C 300 TXT "deep" |  | `},
		{"b.c", "TXT", "NOERROR aa |  | " + soa + " | "},
		{"x.c", "TXT", "NXDOMAIN aa |  | " + soa + " | "},
		{"x.y.wild", "TXT", `NOERROR aa | x.y.wild 300 TXT "wild" |  | `},
		{"x.here.wild", "TXT", "NXDOMAIN aa |  | " + soa + " | "},
		{"x.alias", "TXT", `NOERROR aa | x.alias 300 CNAME a.b.c; a.b.c 300 TXT "deep" |  | `},
		{"dangling", "A", "NXDOMAIN aa | dangling 300 CNAME nothing | " + soa + " | "},
		{"away", "A", "NOERROR aa | away 300 CNAME elsewhere.invalid. |  | "},
		{"loop1", "A", "NOERROR aa | loop1 300 CNAME loop2; loop2 300 CNAME loop1 |  | "},
		{"a.old", "TXT", `NOERROR aa | old 300 DNAME b.c; a.old 300 CNAME a.b.c; a.b.c 300 TXT "deep" |  | `},
		{long + "grow", "A", "YXDOMAIN aa | grow 300 DNAME " + long + "invalid. |  | "},
		{`\000.\001\255`, "TXT", `NOERROR aa | \000.\001\255 300 TXT "binary" |  | `},
		{"mail", "ANY", "NOERROR aa | mail 300 A 192.0.2.25 |  | "},
		{"", "MX", "NOERROR aa | @ 300 MX 10 mail; @ 300 MX 20 mail |  | mail 300 A 192.0.2.25; mail 300 AAAA 2001:db8::25"},
		{"ns.insecure", "A", "NOERROR |  | insecure 300 NS ns; insecure 300 NS ns.insecure | ns.insecure 300 A 127.0.0.1; ns 300 A 127.0.0.1"},
		{"insecure", "DS", "NOERROR aa |  | " + soa + " | "},
	} {
		name := strings.TrimPrefix(c.name+".example.test.", ".")
		if got := summary(ask(t, s, query(name, dns.StringToType[c.qtype]))); got != c.want {
			t.Errorf("%s %s\n got %s\nwant %s", name, c.qtype, got, c.want)
		}
	}
	if got := summary(ask(t, s, query("example.org.", dns.TypeA))); got != "REFUSED |  |  | " {
		t.Errorf("outside the zones: %s", got)
	}
}

func summary(m *dns.Msg) string {
	status := dns.RcodeToString[m.Rcode]
	if m.Authoritative {
		status += " aa"
	}
	return strings.Join([]string{status, lines(m.Answer), lines(m.Ns), lines(m.Extra)}, " | ")
}

func TestNestedZones(t *testing.T) {
	s := newServer(t, Config{}, apex+"child NS ns\nchild DS 1 13 2 00\nlink CNAME www.stray")
	for _, name := range []string{"child.example.test", "stray.example.test"} {
		s.SetZone(build(t, nameOf(t, name), parseSets(t, nameOf(t, name), apex+"www A 192.0.2.1")))
	}
	check := func(name string, qtype uint16, prefix string) {
		t.Helper()
		if got := summary(ask(t, s, query(name+".example.test.", qtype))); !strings.HasPrefix(got, prefix) {
			t.Errorf("%s: got %s, want %s", name, got, prefix)
		}
	}
	check("child", dns.TypeDS, "NOERROR aa | child 300 DS")
	check("child", dns.TypeNS, "NOERROR aa | child 300 NS ns.child")
	check("www.child", dns.TypeA, "NOERROR aa | www.child 300 A")
	check("stray", dns.TypeDS, "NOERROR aa |  | stray 60 SOA")
	check("link", dns.TypeA, "NOERROR aa | link 300 CNAME www.stray |  | ")
	s.RemoveZone(nameOf(t, "child.example.test"))
	check("www.child", dns.TypeA, "NOERROR |  | child 300 NS ns")
}

func TestTruncation(t *testing.T) {
	text := apex
	for i := range 25 {
		text += fmt.Sprintf("medium TXT %030d\nlarge TXT %0200d\n", i, i)
		text += fmt.Sprintf("child NS ns.child\nns.child AAAA ::%d\nsibling NS ns.child\n", i+1)
	}
	addr := listen(t, newServer(t, Config{}, text), "127.0.0.1:0")
	for _, c := range []struct {
		name, network string
		size          uint16
		records       int // 0 means truncated
	}{
		{"medium", "udp", 0, 0}, {"medium", "udp", 100, 0}, {"medium", "udp", 1232, 25},
		{"large", "udp", 65535, 0}, {"large", "tcp", 0, 25},
		{"child", "udp", 0, 0}, {"child", "udp", 1232, 26}, {"sibling", "udp", 0, 1},
	} {
		q := query(c.name+".example.test.", dns.TypeTXT)
		if c.size > 0 {
			q.SetEdns0(c.size, false)
		}
		reply := exchangeWith(t, c.network, addr, q)
		if records := len(reply.Answer) + len(reply.Ns) + len(reply.Extra) - len(q.Extra); records != c.records || reply.Truncated != (c.records == 0) {
			t.Errorf("%+v: %d records, TC %v", c, records, reply.Truncated)
		}
	}
}
