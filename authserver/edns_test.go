package authserver

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func withOptions(m *dns.Msg, size uint16, options ...dns.EDNS0) *dns.Msg {
	m.SetEdns0(size, false).IsEdns0().Option = options
	return m
}

func TestOptionsNeverPushAReplyOverItsLimit(t *testing.T) {
	for size := 300; size < 480; size += 7 {
		s := newServer(t, Config{NSID: strings.Repeat("n", 300)}, apex+"a TXT "+strings.Repeat("x", size-200)+" "+strings.Repeat("y", 200-min(size-300, 150)))
		request := withOptions(query("a.example.test.", dns.TypeTXT), 512, &dns.EDNS0_NSID{Code: dns.EDNS0NSID}, &dns.EDNS0_EXPIRE{Code: dns.EDNS0EXPIRE, Empty: true},
			&dns.EDNS0_PADDING{})
		reply := ask(t, s, request)
		if reply.Compress = true; reply.Len() > 512 || reply.Truncated != (len(reply.Answer) == 0) || len(reply.IsEdns0().Option) != 2 {
			t.Fatalf("%d bytes: %v", reply.Len(), reply)
		}
	}
}

func TestOptionsComeOnlyWhereTheyBelong(t *testing.T) {
	s := newServer(t, Config{NSID: "one"}, apex+"child NS ns.example.net.")
	expire := &dns.EDNS0_EXPIRE{Code: dns.EDNS0EXPIRE, Empty: true}
	for _, c := range []struct {
		request *dns.Msg
		want    string
	}{
		{withOptions(query("example.test.", dns.TypeSOA), 1232), ""},
		{withOptions(query("example.test.", dns.TypeSOA), 1232, expire), "86400"},
		{withOptions(query("child.example.test.", dns.TypeSOA), 1232, expire), ""},
		{withOptions(query("other.test.", dns.TypeSOA), 1232, expire), "20 (Not Authoritative): (no such zone here)"},
		{withOptions(query("example.test.", dns.TypeAXFR), 1232, expire), "18 (Prohibited): (this client may not transfer the zone)"},
		{withOptions(query("example.test.", dns.TypeMAILB), 1232), "21 (Not Supported): (this type is not served)"},
	} {
		var got string
		for _, option := range ask(t, s, c.request).IsEdns0().Option {
			got += option.String()
		}
		if got != c.want {
			t.Errorf("%v: got %q, want %q", c.request.Question, got, c.want)
		}
	}
}

func TestNamesInDataKeepTheirCaseAndAreFollowed(t *testing.T) {
	const text = "$TTL 300\n" + apex + "@ MX 1 Mail\nmail A 127.0.0.2\nwww CNAME MAIL.Example.Test.\nold DNAME New\nx.new A 127.0.0.3\nchild NS NS.Child\nns.child A 127.0.0.4\nloop DNAME A.Loop\n"
	file, err := zone.Read(strings.NewReader(text), "z", zone.Options{Origin: origin, KeepCase: true})
	must(t, err)
	s := New(Config{})
	s.SetZone(build(t, origin, zone.Group(file.Records)))
	for question, want := range map[dns.Question][]string{
		{Name: "example.test.", Qtype: dns.TypeMX}:       {"1 Mail.example.test.", "127.0.0.2"},
		{Name: "www.example.test.", Qtype: dns.TypeA}:    {"MAIL.Example.Test.", "127.0.0.2"},
		{Name: "x.old.example.test.", Qtype: dns.TypeA}:  {"x.New.example.test.", "127.0.0.3"},
		{Name: "child.example.test.", Qtype: dns.TypeA}:  {"NS.Child.example.test.", "127.0.0.4"},
		{Name: "x.loop.example.test.", Qtype: dns.TypeA}: {"ANSWER: 2,"},
	} {
		reply := ask(t, s, query(question.Name, question.Qtype)).String()
		for _, part := range want {
			if !strings.Contains(reply, part) {
				t.Errorf("no %q in %s", part, reply)
			}
		}
	}
}

func TestEachOfAZonesKeysPermitsATransfer(t *testing.T) {
	policy := TransferPolicy{Key: "\x03new\x00", OtherKeys: []zone.Name{testKey.Name}}
	for key, want := range map[zone.Name]bool{"\x03new\x00": true, testKey.Name: true, "\x05other\x00": false, "": false} {
		if policy.permits(netip.IPv6Loopback(), key) != want {
			t.Errorf("%s: want %v", key, want)
		}
	}
	for _, bad := range []TransferPolicy{policy, {OtherKeys: policy.OtherKeys}, {Key: testKey.Name, OtherKeys: []zone.Name{""}}} {
		if New(Config{}).SetAccess([]Key{testKey}, map[zone.Name]TransferPolicy{origin: bad}) == nil {
			t.Errorf("%v is accepted", bad)
		}
	}
}
