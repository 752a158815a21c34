package sim

import (
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func TestASecondWithdrawalWaitsForTheDSAgain(t *testing.T) {
	e := newEstate(t)
	declare := func(settings string) {
		e.apply(`zones: {example.com: {nameservers: [ns.example.net], parent: ["` + registry + `"], dnssec: ` + settings + `}}`)
	}
	signed := func() bool { return len(e.stored(origin)[origin].Set(dns.TypeDNSKEY).Data) > 0 }
	declare("{withdraw: true}")
	declare("{}")
	e.ds = zone.RRset{TTL: 86400, Data: e.stored(origin)[origin].Set(dns.TypeCDS).Data}
	e.pass(2 * day)
	e.must(rotate)

	e.ds = zone.RRset{}
	if declare("false"); !signed() {
		t.Fatal("signing stopped while caches hold the DS")
	}
	e.pass(day + time.Minute)
	if e.must(rotate); signed() {
		t.Fatal("signing did not stop")
	}
}
