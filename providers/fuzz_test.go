package providers_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"sync/atomic"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/azure"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/powerdns"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/zone"
)

// listings has, for each API, an adapter that needs no other call, and a reply that lists two records.
var listings = []struct {
	open  func(url string) adapter
	reply string
}{
	{
		func(url string) adapter { return openCloudflare(url, clouds.Secret, "1") },
		`{"success":true,"result_info":{"total_pages":1,"total_count":2},"result":[{"id":"a","type":"TXT","name":"a.example.com","content":"\"x\\032\"","ttl":1},
		{"id":"b","type":"MX","name":"example.com","content":"m.example.com","priority":1,"data":{"key_tag":1,"digest":"00"}}]}`,
	},
	{
		func(url string) adapter { return openGoogle(url, clouds.Secret, "1") },
		`{"rrsets":[{"name":"a.example.com.","type":"TXT","ttl":1,"rrdatas":["\"x\" y"]},{"name":"example.com.","type":"DS","rrdatas":["1 13 2 00"]}]}`,
	},
	{
		func(url string) adapter { return openRoute53(url, clouds.Secret, "Z1") },
		`<ListResourceRecordSetsResponse><ResourceRecordSets><ResourceRecordSet><Name>\052.example.com.</Name><Type>TXT</Type><TTL>1</TTL><ResourceRecords>
		<ResourceRecord><Value>"x\040"</Value></ResourceRecord><ResourceRecord><Value>"y"</Value></ResourceRecord></ResourceRecords></ResourceRecordSet>
		</ResourceRecordSets><IsTruncated>false</IsTruncated><MaxItems>2</MaxItems></ListResourceRecordSetsResponse>`,
	},
	{
		func(url string) adapter {
			return must(azure.New(azure.Options{Endpoint: url, Subscription: clouds.Subscription, ResourceGroup: clouds.ResourceGroup, Credentials: must(azure.FixedToken(clouds.Secret))}))
		},
		`{"value":[{"name":"a","type":"Microsoft.Network/dnszones/TXT","properties":{"TTL":1,"TXTRecords":[{"value":["x"]}]}},
		{"name":"@","type":"Microsoft.Network/dnszones/MX","properties":{"MXRecords":[{"preference":1,"exchange":"m.example.com"}]}}]}`,
	},
	{
		func(url string) adapter {
			return must(powerdns.New(powerdns.Options{Endpoint: url, APIKey: clouds.Secret}))
		},
		`{"kind":"Master","rrsets":[{"name":"a.example.com.","type":"TXT","ttl":1,"records":[{"content":"\"x\""},{"content":"\"y\"","disabled":false}]}]}`,
	},
}

// Whatever an API replies, a listing is an error or holds only records of the zone, with well-formed TXT data.
func FuzzListing(f *testing.F) {
	var next atomic.Pointer[string]
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		if reply := next.Swap(nil); reply != nil {
			_, _ = w.Write([]byte(*reply))
		} else {
			w.WriteHeader(http.StatusForbidden) // this ends any paging and any retries
		}
	}))
	f.Cleanup(server.Close)
	origin := must(zone.ParseName("example.com"))
	var adapters []adapter
	list := func(ctx context.Context, api int, reply string) ([]providers.Record, error) {
		// A reply that does not parse would be asked for again after a real pause. So the call is over once the reply has been read.
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{PutIdleConn: func(error) { cancel() }})
		var clock clouds.Clock
		next.Store(&reply)
		return adapters[api].List(budget.With(ctx, budget.Terms{Book: &budget.Memory{}, Now: clock.Now, Sleep: clock.Sleep}), origin)
	}
	for api, listing := range listings {
		adapters = append(adapters, listing.open(server.URL))
		if records, err := list(f.Context(), api, listing.reply); len(records) != 2 {
			f.Fatalf("sample %d gives %v, %v", api, records, err)
		}
		f.Add(uint8(api), listing.reply)
	}
	f.Fuzz(func(t *testing.T, api uint8, reply string) {
		records, err := list(t.Context(), int(api)%len(listings), reply)
		if err != nil && len(records) > 0 {
			t.Errorf("a part of the zone comes with %v", err)
		}
		for _, record := range records {
			if !record.Name.Within(origin) || record.Type == dns.TypeTXT && record.Data != nil && !zone.WellFormed(record.Type, record.Data) {
				t.Errorf("the listing holds %+v", record)
			}
		}
	})
}
