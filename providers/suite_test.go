package providers_test

import (
	"cmp"
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/zone"
)

func TestValuesAreServedByteForByte(t *testing.T) {
	values := []string{
		strings.Repeat("x", 255), strings.Repeat("x", 256), strings.Repeat("x", 1000), "v=1; a=b;c", `say "hi"`, `"quoted"`, `"a" "b"`,
		`back\slash \065 \`, "grüße 世界", strings.Repeat("é", 200), strings.Repeat("x", 254) + `"\`, " <&> ", "tab\tand\xff",
	}
	onEvery(t, func(t *testing.T, h *host) {
		values := values
		if strings.HasSuffix(t.Name(), "azure") { // its API has no way to write a byte that is not UTF-8
			values = append(slices.Clone(values[:len(values)-1]), "tab\tand")
		}
		var add, remove []providers.Want
		for i, value := range values {
			add, remove = append(add, h.want(fmt.Sprint("v", i), value)), append(remove, h.want(fmt.Sprint("v", i), "", value))
		}
		h.converge(add...)
		for i, value := range values {
			h.serves(fmt.Sprint("v", i), value)
		}
		if batches := h.converge(add...); len(batches) > 0 {
			t.Errorf("a second run wrote %v", batches)
		}
		h.converge(remove...)
		for i := range values {
			h.serves(fmt.Sprint("v", i))
		}
	})
}

func (h *host) delegation(label string) []providers.Want {
	ds, _ := hex.DecodeString("09430d02" + strings.Repeat("ab", 32))
	return []providers.Want{
		{Key: providers.Key{Name: h.name(label), Type: dns.TypeDS}, TTL: 3600, Data: [][]byte{ds}},
		{Key: providers.Key{Name: h.name(label), Type: dns.TypeNS}, TTL: 3600, Data: [][]byte{[]byte(must(zone.ParseName("ns1.example.net")))}},
	}
}

func (h *host) alias(label string) providers.Want {
	return providers.Want{Key: providers.Key{Name: h.name(label), Type: dns.TypeCNAME}, TTL: 300, Data: [][]byte{[]byte(must(zone.ParseName("Key.Example.NET")))}}
}

func TestSecondRunWritesNothing(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		short, long := h.want("short", "a"), h.want("long", "a")
		short.TTL, long.TTL = 1, 604800
		wants := append(h.delegation("child"), short, long, h.alias("cname"), h.want("*.star", "a"))
		h.converge(wants...)
		if batches := h.converge(wants...); len(batches) > 0 {
			t.Errorf("a second run wrote %v", batches)
		}
		engine := h.engine()
		listed, err := engine.List(h.ctx())
		h.check(err)
		for _, outcome := range engine.Diff(listed, wants, nil) {
			if outcome.Differs() {
				t.Errorf("the listing differs at %s: %+v", outcome.Want.Key, outcome.Edit)
			}
		}
	})
}

func TestTTLChangesAndIsReportedAsServed(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		want := h.want("key", "a")
		h.converge(want)
		want.TTL = 5
		outcomes, err := h.engine().Converge(h.ctx(), []providers.Want{want}, providers.Options{})
		h.check(err)
		h.serves("key", "a")
		if records, _ := h.served("key", dns.TypeTXT); outcomes[0].TTL > 60 || !h.live && records[0].Header().Ttl != outcomes[0].TTL {
			t.Errorf("reported a TTL of %d, and serves %v", outcomes[0].TTL, records)
		}
	})
}

func TestForeignValueSurvives(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.foreign("key", "theirs", time.Hour)
		for _, step := range []struct{ value, old string }{{"one", "none"}, {"two", "one"}, {"", "two"}} {
			h.converge(h.want("key", step.value, step.old))
			h.serves("key", strings.Fields("theirs "+step.value)...)
			if records, _ := h.served("key", dns.TypeTXT); records[0].Header().Ttl != 3600 {
				t.Errorf("the other value's TTL changed: %v", records)
			}
		}
	})
}

func TestForeignValueSurvivesAConcurrentWriter(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		var theirs []string
		for i, step := range []struct{ value, old string }{{"one", "none"}, {"two", "one"}, {"", "two"}} {
			watched := &spy{adapter: h.open(clouds.Secret)}
			watched.before = func() { // between the read and the write
				watched.before, theirs = nil, append(theirs, fmt.Sprint("theirs", i))
				h.foreign("key", theirs[i], 5*time.Minute)
			}
			_, err := providers.New(watched, h.origin).Converge(h.ctx(), []providers.Want{h.want("key", step.value, step.old)}, providers.Options{})
			h.check(err)
			h.serves("key", append(strings.Fields(step.value), theirs...)...)
		}
	})
}

func TestForeignCNAMEStopsOnlyItsName(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.alias("taken"))
		outcomes, err := h.engine().Converge(h.ctx(), []providers.Want{h.want("taken", "a"), h.want("free", "a")}, providers.Options{})
		if err == nil || !strings.Contains(err.Error(), "CNAME") || outcomes[0].Err == nil || outcomes[1].Err != nil {
			t.Errorf("got %v, %+v", err, outcomes)
		}
		h.serves("free", "a")
	})
}

func TestTXTAndCNAMETakeEachOthersPlace(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.want("key", "a"))
		alias := h.alias("key")
		h.converge(alias, h.want("key", "", "a"))
		h.serves("key")
		alias.Data, alias.Withdrawn = nil, alias.Data
		h.converge(alias, h.want("key", "b"))
		h.serves("key", "b")
	})
}

func TestDelegationTakesOverANameInOneBatch(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.want("_saip", "vendor"), h.want("a._saip", "a"), h.want("b._saip", "b"))
		batches := h.converge(append([]providers.Want{h.want("a._saip", "", "a"), h.want("_saip", "", "vendor")}, h.delegation("_saip")...)...)
		if first := batches[0][0]; len(batches) != 1 || len(first.Edits) != 3 || first.Edits[0].Type != dns.TypeNS {
			t.Errorf("wrote %+v", batches)
		}
		h.converge(h.want("b._saip", "", "b")) // the cut now hides it
		wants := h.delegation("_saip")
		for i := range wants {
			wants[i].Data, wants[i].Withdrawn = nil, wants[i].Data
		}
		h.converge(wants...)
		listed, err := h.engine().List(h.ctx())
		h.check(err)
		if slices.ContainsFunc(listed, func(r providers.Record) bool { return r.Name.Within(h.name("_saip")) }) {
			t.Errorf("records are left: %v", listed)
		}
	})
}

func (h *host) fleet(size int, value, withdrawn string) (wants []providers.Want) {
	for i := range size {
		wants = append(wants, h.want(fmt.Sprintf("agent-%04d._saip", i), value, withdrawn))
	}
	return wants
}

func TestLargeZone(t *testing.T) {
	testenv.OnlyLong(t)
	old, fresh := "v=saip1; pk="+strings.Repeat("o", 43), "v=saip1; pk="+strings.Repeat("n", 43)
	onEvery(t, func(t *testing.T, h *host) {
		size := cmp.Or(h.largest, 1000)
		h.converge(h.fleet(size, old, "none")...)
		listed, err := h.engine().List(h.ctx())
		h.check(err)
		if listed = slices.DeleteFunc(listed, func(r providers.Record) bool { return !r.Name.Within(h.name("_saip")) }); len(listed) != size {
			t.Errorf("listed %d records of %d", len(listed), size)
		}
		for _, batch := range h.converge(h.fleet(size, fresh, old)...) {
			for _, change := range batch {
				if edit := change.Edits[0]; len(edit.Remove) != 1 || len(edit.Add) != 1 {
					t.Fatalf("a batch parts the removal at %s from its replacement", change.Name)
				}
			}
		}
		last := fmt.Sprintf("agent-%04d._saip", size-1)
		h.serves(last, fresh)
		if h.calls != nil {
			engine := h.engine()
			_, err := engine.Read(h.ctx(), h.want(last, "").Key) // it finds the zone's ID, which a caller keeps
			h.check(err)
			h.calls.Calls()
			outcomes, err := engine.Converge(h.ctx(), []providers.Want{h.want(last, "", fresh)}, providers.Options{Urgent: true})
			h.check(err)
			h.check(engine.Wait(h.ctx(), outcomes))
			if calls := h.calls.Calls(); len(calls) > 3 || !strings.Contains(calls[0].URL, "agent-0999") {
				t.Errorf("one removal took %v", calls)
			}
			h.serves(last)
		}
		if batches := h.converge(h.fleet(size, "", fresh)...); len(batches) > 20 {
			t.Errorf("%d removals took %d writes", size, len(batches))
		}
		h.serves("agent-0000._saip")
		h.serves(last)
	})
}

func TestLibDNSMethods(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		p, name := h.open(clouds.Secret), libdns.RelativeName(h.name("key").String(), h.origin.String())
		text := func(value string) libdns.Record { return libdns.TXT{Name: name, TTL: time.Hour, Text: value} }
		count := func(want int) func([]libdns.Record, error) {
			return func(got []libdns.Record, err error) {
				t.Helper()
				if got = slices.DeleteFunc(got, func(r libdns.Record) bool { return r.RR().Name != name }); err != nil || len(got) != want {
					t.Fatalf("got %v, %v; want %d records", got, err, want)
				}
			}
		}
		count(2)(p.AppendRecords(h.ctx(), h.origin.String(), []libdns.Record{text("a"), text("b")}))
		count(3)(p.SetRecords(h.ctx(), h.origin.String(), []libdns.Record{text("b"), text("c"), text("d")}))
		count(3)(p.GetRecords(h.ctx(), h.origin.String()))
		count(1)(p.DeleteRecords(h.ctx(), h.origin.String(), []libdns.Record{text("a"), text("b")}))
		h.serves("key", "c", "d")
		count(2)(p.DeleteRecords(h.ctx(), h.origin.String(), []libdns.Record{libdns.RR{Name: name}}))
		h.serves("key")
	})
}
