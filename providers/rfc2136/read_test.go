package rfc2136

import (
	"net"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func TestAListingLeavesOutWhatATransferHoldsOfOtherZones(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	origin, _ := zone.ParseName("example.com")
	p, err := New(Options{Server: listener.Addr().String(), KeyName: origin, Secret: []byte("secret")})
	if err != nil {
		t.Fatal(err)
	}
	server := &dns.Server{Listener: listener, TsigSecret: p.secrets(), Handler: dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
		const soa = "example.com. 60 SOA ns.example.com. a.example.com. 1 1 1 1 1"
		reply := new(dns.Msg).SetReply(query)
		for _, line := range []string{soa, "a.example.com. 60 TXT a", "a.example.org. 60 TXT b", soa} {
			record, _ := dns.NewRR(line)
			reply.Answer = append(reply.Answer, record)
		}
		_ = w.WriteMsg(p.signed(reply))
	})}
	go func() { _ = server.ActivateAndServe() }()
	defer listener.Close()
	listed, err := p.List(t.Context(), origin)
	if err != nil || len(listed) != 2 || listed[0].Name.Bare() != "a.example.com" || listed[1].Type != dns.TypeSOA {
		t.Errorf("got %v, %v", listed, err)
	}
}
