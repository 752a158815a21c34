package authserver

import (
	"context"
	"encoding/base64"
	"fmt"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/zone"
)

func TestSignedQueriesGetSignedReplies(t *testing.T) {
	s := newServer(t, Config{}, apex+"big TXT "+strings.Repeat("x", 220)+" "+strings.Repeat("y", 220))
	addr := listen(t, s, "127.0.0.1:0")
	for algorithm := range tsigHashes {
		must(t, s.SetAccess([]Key{{testKey.Name, algorithm, testKey.Secret}}, nil))
		// The second answer would fit in 512 bytes but for the signature.
		for _, q := range []*dns.Msg{soaQuery(), query("big.example.test.", dns.TypeTXT)} {
			reply := exchangeWith(t, "udp", addr, q.SetTsig("xfer.", algorithm+".", 300, time.Now().Unix()))
			if reply.IsTsig() == nil || reply.Rcode != dns.RcodeSuccess || reply.Truncated != (q.Question[0].Qtype == dns.TypeTXT) {
				t.Errorf("%s: %v", algorithm, reply)
			}
		}
	}
}

func TestABadSignatureNeverPasses(t *testing.T) {
	s := newServer(t, Config{Update: acceptUpdates}, apex)
	must(t, s.SetAccess([]Key{testKey}, map[zone.Name]TransferPolicy{origin: {Key: testKey.Name}}))
	now := time.Now().Unix()
	shorten := func(size int) func(*dns.Msg) {
		return func(m *dns.Msg) { m.IsTsig().MAC, m.IsTsig().MACSize = m.IsTsig().MAC[:2*size], uint16(size) }
	}
	for name, c := range map[string]struct {
		alter   func(*dns.Msg)
		age     int64
		failure uint16 // 0 means FORMERR
	}{
		"unknown key":     {alter: func(m *dns.Msg) { m.IsTsig().Hdr.Name = "other." }, failure: dns.RcodeBadKey},
		"other algorithm": {alter: func(m *dns.Msg) { m.IsTsig().Algorithm = dns.HmacSHA1 }, failure: dns.RcodeBadKey},
		"wrong MAC":       {alter: func(m *dns.Msg) { m.IsTsig().MAC = strings.Repeat("00", 32) }, failure: dns.RcodeBadSig},
		"altered message": {alter: func(m *dns.Msg) { m.Question[0].Name = "Example.test." }, failure: dns.RcodeBadSig},
		"altered time":    {alter: func(m *dns.Msg) { m.IsTsig().TimeSigned++ }, failure: dns.RcodeBadSig},
		"empty MAC":       {alter: shorten(0)},
		"half a MAC":      {alter: shorten(16), failure: dns.RcodeBadTrunc},
		"too old":         {alter: shorten(32), age: 301, failure: dns.RcodeBadTime},
		"too new":         {alter: shorten(32), age: -301, failure: dns.RcodeBadTime},
	} {
		for _, m := range []*dns.Msg{soaQuery(), new(dns.Msg).SetUpdate("example.test."), new(dns.Msg).SetIxfr("example.test.", 0, ".", ".")} {
			packet, _, err := dns.TsigGenerate(m.SetTsig("xfer.", dns.HmacSHA256, 300, now-c.age), peerKey.Secret, "", false)
			must(t, err)
			must(t, m.Unpack(packet))
			c.alter(m)
			reply := deliver(t, s, pack(t, m), loopback, now)
			authentic := c.failure == dns.RcodeBadTime || c.failure == dns.RcodeBadTrunc
			switch {
			case reply == nil || len(reply.Answer) > 0:
			case c.failure == 0 && reply.Rcode == dns.RcodeFormatError:
				continue
			case reply.Rcode == dns.RcodeNotAuth && reply.IsTsig().Error == c.failure && reply.IsTsig().MACSize > 0 == authentic:
				continue
			}
			t.Errorf("%s: %v", name, reply)
		}
	}
}

func TestBadAccessRulesLeaveTheOldOnes(t *testing.T) {
	s := newServer(t, Config{}, apex)
	must(t, s.SetAccess([]Key{testKey}, nil))
	before := s.access.Load()
	for cause, err := range map[string]error{
		"unknown algorithm": s.SetAccess([]Key{{testKey.Name, "hmac-md5", testKey.Secret}}, nil),
		"a secret":          s.SetAccess([]Key{{testKey.Name, "hmac-sha256", nil}}, nil),
		"given twice":       s.SetAccess([]Key{testKey, testKey}, nil),
		"no TSIG key xfer":  s.SetAccess(nil, map[zone.Name]TransferPolicy{origin: {Key: testKey.Name}}),
	} {
		if err == nil || !strings.Contains(err.Error(), cause) || s.access.Load() != before {
			t.Errorf("got %v, want %s", err, cause)
		}
	}
}

func TestAnUpdateReachesTheHookWithoutBlockingQueries(t *testing.T) {
	seen, rcodes := make(chan string), make(chan int)
	s := newServer(t, Config{Update: func(_ context.Context, key zone.Name, update *dns.Msg) int {
		seen <- key.String() + " " + lines(update.Ns)
		return <-rcodes
	}}, apex)
	must(t, s.SetAccess([]Key{testKey}, nil))
	addr := listen(t, s, "127.0.0.1:0")
	for _, network := range []string{"udp", "tcp"} {
		update := new(dns.Msg).SetUpdate("example.test.")
		update.RemoveName([]dns.RR{&dns.ANY{Hdr: dns.RR_Header{Name: "ns.example.test."}}})
		if reply := exchangeWith(t, network, addr, update); reply.Rcode != dns.RcodeRefused {
			t.Fatalf("unsigned: %v", reply)
		}
		// On one UDP socket, the update and the query meet the same reading loop.
		client := newClient(network)
		conn, err := client.Dial(addr)
		must(t, err)
		conn.TsigSecret = client.TsigSecret
		must(t, conn.SetDeadline(time.Now().Add(time.Minute)))
		must(t, conn.WriteMsg(signed(update)))
		if got := <-seen; !strings.HasPrefix(got, "xfer. ns 0 ") {
			t.Errorf("the hook saw %s", got)
		}
		if network == "udp" {
			must(t, conn.WriteMsg(soaQuery()))
			if reply, err := conn.ReadMsg(); err != nil || len(reply.Answer) != 1 {
				t.Errorf("a query behind the update: %v %v", reply, err)
			}
		}
		rcodes <- dns.RcodeYXRrset
		if reply, err := conn.ReadMsg(); err != nil || reply.Rcode != dns.RcodeYXRrset || reply.IsTsig() == nil {
			t.Errorf("%s: %v %v", network, reply, err)
		}
		must(t, conn.Close())
	}
}

func TestNsupdateAcceptsTheReply(t *testing.T) {
	program := testenv.Program(t, "nsupdate")
	seen := make(chan string, 10)
	s := newServer(t, Config{Update: func(_ context.Context, _ zone.Name, update *dns.Msg) int {
		seen <- lines(update.Ns)
		return dns.RcodeSuccess
	}}, apex)
	// This key's name ends like the zone's, so nsupdate may compress it.
	must(t, s.SetAccess([]Key{{"\x03key" + origin, "hmac-sha512", testKey.Secret}}, nil))
	cmd := exec.Command(program, "-y", "hmac-sha512:KEY.example.test:"+base64.StdEncoding.EncodeToString(testKey.Secret))
	server := strings.Replace(listen(t, s, "127.0.0.1:0"), ":", " ", 1)
	cmd.Stdin = strings.NewReader(fmt.Sprintf("server %s\nzone example.test\nadd new.example.test 60 TXT hello\nsend\n", server))
	if out, err := cmd.CombinedOutput(); err != nil || len(out) > 0 {
		t.Fatalf("%v: %s", err, out)
	}
	if got := <-seen; got != `new 60 TXT "hello"` {
		t.Error(got)
	}
}
