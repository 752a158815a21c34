package peers_test

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/test/peers"
)

const zoneText = `example.test. 1 SOA ns.example.test. admin.example.test. 1 3600 600 86400 1
example.test. 1 NS ns.example.test.
ns.example.test. 1 A 127.0.0.1`

var key = peers.Key{Name: "update", Secret: "c2l4dGVlbiBieXRlcyBvciBtb3JlIG9mIHNlY3JldA=="}

func TestAnUpdateToAPrimaryReachesTheCache(t *testing.T) {
	for name, start := range peers.Primaries {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			primary := start(t, peers.Primary{Key: key, Zones: map[string]string{"example.test": zoneText}})
			cache := peers.Unbound(t, peers.Resolver{Stubs: map[string]string{"example.test": primary.Addr}})
			cache.WaitForSerial("example.test", 1)
			if reply, err := cache.Query("example.org", dns.TypeA); err != nil || reply.Rcode != dns.RcodeRefused {
				t.Fatalf("a name outside the stubs: %v %v", reply, err)
			}

			update := new(dns.Msg).SetUpdate("example.test.")
			update.Insert([]dns.RR{&dns.TXT{Hdr: dns.RR_Header{Name: "new.example.test.", Rrtype: dns.TypeTXT, Ttl: 1}, Txt: []string{"x"}}})
			client := dns.Client{Net: "tcp", Timeout: 30 * time.Second, TsigSecret: map[string]string{"update.": key.Secret}}
			if reply, _, err := client.Exchange(update, primary.Addr); err != nil || reply.Rcode == dns.RcodeSuccess {
				t.Fatalf("an unsigned update: %v %v", reply, err)
			}
			update.SetTsig("update.", dns.HmacSHA256, 300, time.Now().Unix())
			if reply, _, err := client.Exchange(update, primary.Addr); err != nil || reply.Rcode != dns.RcodeSuccess {
				t.Fatalf("a signed update: %v %v", reply, err)
			}
			cache.WaitForSerial("example.test", 2)

			primary.Stop()
			primary.Start()
			primary.WaitForSerial("example.test", 2)
			if records, err := peers.Transfer(primary.Addr, "example.test", key); err != nil || len(records) != 4 {
				t.Fatalf("transfer: %q %v", records, err)
			}
		})
	}
}
