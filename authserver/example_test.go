package authserver_test

import (
	"context"
	"fmt"
	"log"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/authserver"
	"github.com/keyzone/keyzone/zone"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func rrset(text string) zone.RRset {
	rr, err := dns.NewRR(text)
	check(err)
	set, err := zone.FromRR(rr)
	check(err)
	return set
}

func Example() {
	soa := rrset("example.com. 300 SOA ns.example.net. admin.example.com. 1 3600 600 86400 60")
	greeting := rrset("hello.example.com. 300 TXT world")

	builder := authserver.NewBuilder(soa.Name)
	for _, set := range []zone.RRset{soa, rrset("example.com. 300 NS ns.example.net."), greeting} {
		check(builder.Add(set))
	}
	data, err := builder.Zone()
	check(err)

	server := authserver.New(authserver.Config{})
	server.SetZone(data)
	addr, err := server.Listen("127.0.0.1:0")
	check(err)

	ask := func() {
		reply, err := dns.Exchange(new(dns.Msg).SetQuestion("hello.example.com.", dns.TypeTXT), addr.String())
		check(err)
		fmt.Println(dns.RcodeToString[reply.Rcode], len(reply.Answer))
	}
	ask()
	check(server.Apply(zone.Changeset{
		Origin: soa.Name, From: 1, To: 2,
		Removed: []zone.RRset{soa, greeting},
		Added:   []zone.RRset{soa.WithSerial(2)},
	}))
	ask()
	check(server.Shutdown(context.Background()))
	// Output:
	// NOERROR 1
	// NXDOMAIN 0
}
