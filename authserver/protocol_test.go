package authserver

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/miekg/dns"
)

func soaQuery() *dns.Msg { return query("example.test.", dns.TypeSOA) }

func withOption(m *dns.Msg, option dns.EDNS0) *dns.Msg {
	m.SetEdns0(1232, false).IsEdns0().Option = []dns.EDNS0{option}
	return m
}

func withCookie(m *dns.Msg, cookie string) *dns.Msg {
	return withOption(m, &dns.EDNS0_COOKIE{Code: dns.EDNS0COOKIE, Cookie: cookie})
}

func cookieOf(reply *dns.Msg) string { return reply.IsEdns0().Option[0].String() }

func TestUnusualRequests(t *testing.T) {
	s := newServer(t, Config{}, apex)
	altered := func(alter func(*dns.Msg)) []byte {
		m := soaQuery()
		alter(m)
		return pack(t, m)
	}
	plain := pack(t, soaQuery())
	const silence = -1
	for name, c := range map[string]struct {
		packet []byte
		rcode  int
	}{
		"response":       {altered(func(m *dns.Msg) { m.Response = true }), silence},
		"short":          {plain[:11], silence},
		"cut question":   {plain[:len(plain)-1], dns.RcodeFormatError},
		"trailing byte":  {append(slices.Clip(plain), 0), dns.RcodeFormatError},
		"pointer loop":   {append(plain[:12:12], 0xc0, 12, 0, 1, 0, 1), dns.RcodeFormatError},
		"no question":    {altered(func(m *dns.Msg) { m.Question = nil }), dns.RcodeFormatError},
		"two questions":  {altered(func(m *dns.Msg) { m.Question = append(m.Question, m.Question[0]) }), dns.RcodeFormatError},
		"two OPT":        {altered(func(m *dns.Msg) { m.SetEdns0(512, false).SetEdns0(512, false) }), dns.RcodeFormatError},
		"OPT after TSIG": {altered(func(m *dns.Msg) { signed(m).SetEdns0(512, false) }), dns.RcodeFormatError},
		"short cookie":   {altered(func(m *dns.Msg) { withCookie(m, "0123456789abcdef01") }), dns.RcodeFormatError},
		"cookie alone":   {altered(func(m *dns.Msg) { withCookie(m, "0123456789abcdef").Question = nil }), dns.RcodeSuccess},
		"unknown opcode": {altered(func(m *dns.Msg) { m.Opcode = 15 }), dns.RcodeNotImplemented},
		"notify":         {altered(func(m *dns.Msg) { m.Opcode = dns.OpcodeNotify }), dns.RcodeRefused},
		"update":         {altered(func(m *dns.Msg) { m.Opcode = dns.OpcodeUpdate }), dns.RcodeRefused},
		"class CH":       {altered(func(m *dns.Msg) { m.Question[0].Qclass = dns.ClassCHAOS }), dns.RcodeRefused},
		"reserved flag":  {altered(func(m *dns.Msg) { m.Zero, m.AuthenticatedData = true, true }), dns.RcodeSuccess},
	} {
		reply := deliver(t, s, c.packet, loopback, 0)
		if (reply == nil) != (c.rcode == silence) || reply != nil && (reply.Rcode != c.rcode || reply.Zero || reply.AuthenticatedData) {
			t.Errorf("%s: %v", name, reply)
		}
	}
	if stats := s.Stats(); stats.Ignored != 2 || stats.UDP["FORMERR"] != 8 || len(stats.TCP) != 0 {
		t.Errorf("%+v", stats)
	}
}

// TestEDNS follows RFC 8906 §8.2.
func TestEDNS(t *testing.T) {
	s := newServer(t, Config{}, apex)
	if ask(t, s, soaQuery()).IsEdns0() != nil {
		t.Error("OPT in the reply to a plain query")
	}
	for version, rcode := range []int{dns.RcodeSuccess, dns.RcodeBadVers} {
		for _, dnssecOK := range []bool{false, true} {
			q := withOption(soaQuery(), &dns.EDNS0_LOCAL{Code: 100, Data: []byte("unknown")})
			q.IsEdns0().SetVersion(uint8(version))
			q.IsEdns0().SetDo(dnssecOK)
			q.IsEdns0().SetZ(0x40)
			reply := ask(t, s, q)
			opt := reply.IsEdns0()
			if reply.Rcode != rcode || len(reply.Answer) != 1-version || opt.Version() != 0 || opt.Z() != 0 ||
				len(opt.Option) != 0 || opt.Do() != dnssecOK || opt.UDPSize() != 1232 {
				t.Errorf("version %d: %v", version, reply)
			}
		}
	}
}

func TestCookieOfRFC9018AppendixA1(t *testing.T) {
	secret, err := hex.DecodeString("e5e973e5a6b2a43f48e7dc849e37bfcf")
	must(t, err)
	s := newServer(t, Config{CookieSecret: [16]byte(secret)}, apex)
	reply := deliver(t, s, pack(t, withCookie(soaQuery(), "2464c4abcf10c957")), netip.MustParseAddr("198.51.100.100"), 1559731985)
	if got := cookieOf(reply); got != "2464c4abcf10c957010000005cf79f111f8130c3eee29480" {
		t.Error(got)
	}
}

func TestRateLimit(t *testing.T) {
	const start = 1_800_000_000
	client := netip.MustParseAddr("192.0.2.1")
	issuer := newServer(t, Config{CookieSecret: [16]byte{1}}, apex)
	cookie := cookieOf(deliver(t, issuer, pack(t, withCookie(soaQuery(), "0123456789abcdef")), client, start))
	limited, free := [3]int{200, 50, 50}, [3]int{300, 0, 0}
	for name, c := range map[string]struct {
		limit  RateLimit
		client string // a format for the number of the query
		cookie string
		now    int64
		want   [3]int // answered, slipped, dropped
	}{
		"one IPv4 network": {client: "192.0.2.%d", want: limited},
		"one IPv6 network": {client: "2001:db8:0:%x::1", want: limited},
		"many networks":    {client: "2001:db8:%x::1", want: free},
		"loopback":         {client: "127.0.0.%d", want: free},
		"exempt":           {limit: RateLimit{Exempt: []netip.Prefix{netip.MustParsePrefix("192.0.2.0/24")}}, client: "192.0.2.%d", want: free},
		"off":              {limit: RateLimit{PerSecond: -1}, client: "192.0.2.%d", want: free},
		"no slip":          {limit: RateLimit{PerSecond: 10, Slip: -1}, client: "192.0.2.%d", want: [3]int{10, 0, 290}},
		"valid cookie":     {cookie: cookie, now: 3600, want: free},
		"old cookie":       {cookie: cookie, now: 3601, want: limited},
		"another's cookie": {cookie: cookie, client: "192.0.3.%d", want: limited},
	} {
		s := newServer(t, Config{RateLimit: c.limit, CookieSecret: [16]byte{1}}, apex)
		var got [3]int
		from, packet := client, []byte(nil)
		for i := range 300 {
			q := query(fmt.Sprintf("random%d.example.test.", i), dns.TypeA)
			if c.cookie != "" {
				withCookie(q, c.cookie)
			}
			if packet = pack(t, q); c.client != "" {
				from = netip.MustParseAddr(fmt.Sprintf(c.client, i%256))
			}
			switch reply := deliver(t, s, packet, from, start+c.now); {
			case reply == nil:
				got[2]++
			case reply.Truncated && len(reply.Ns) == 0:
				got[1]++
			default:
				got[0]++
			}
		}
		if stats := s.Stats(); got != c.want || int(stats.Slipped) != got[1] || int(stats.Dropped) != got[2] {
			t.Errorf("%s: %v, %+v", name, got, stats)
		}
		if reply := deliver(t, s, packet, from, start+c.now+1); reply == nil || reply.Truncated {
			t.Errorf("%s: still limited a second later", name)
		}
	}
}

func FuzzRespond(f *testing.F) {
	s := New(Config{})
	s.SetZone(build(f, origin, append(fleet(f, 10), parseSets(f, origin, testZone)[2:]...)))
	must(f, s.SetAccess([]Key{testKey}, nil))
	tsig, _, err := dns.TsigGenerate(signed(soaQuery()), peerKey.Secret, "", false)
	must(f, err)
	f.Add(tsig)
	for _, m := range []*dns.Msg{
		query("a.old.example.test.", dns.TypeTXT), query("x.alias.example.test.", dns.TypeA).SetEdns0(512, true),
		withCookie(soaQuery(), "0123456789abcdef"), new(dns.Msg).SetIxfr("example.test.", 1, "ns.", "admin."),
		new(dns.Msg).SetUpdate("example.test."),
	} {
		f.Add(pack(f, m))
	}
	f.Fuzz(func(t *testing.T, packet []byte) {
		reply := deliver(t, s, packet, loopback, time.Now().Unix())
		if wanted := len(packet) >= headerSize && packet[2]&0x80 == 0; (reply != nil) != wanted {
			t.Fatalf("reply: %v", reply)
		}
		if reply != nil && (!reply.Response || reply.Id != be.Uint16(packet)) {
			t.Fatalf("not a reply to the request: %v", reply)
		}
	})
}
