package providers_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/zone"
)

func (h *host) try(p providers.Provider, wants ...providers.Want) error {
	_, err := providers.New(p, h.origin).Converge(h.ctx(), wants, providers.Options{})
	return err
}

func says(t *testing.T, err error, phrase string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), phrase) {
		t.Fatalf("got %v, want an error with %q", err, phrase)
	}
}

func TestFailedReadWritesNothing(t *testing.T) {
	testenv.OnlyLong(t)
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.fleet(400, "old", "none")...)
		if cloud, ok := h.calls.(*clouds.Cloudflare); ok {
			cloud.SetPageSize(100)
		}
		phrase := "gave up after 6 attempts"
		if h.calls == nil {
			text, _ := os.ReadFile(h.path)
			h.check(os.WriteFile(h.path, text[:len(text)-3], 0o644))
			phrase = "keys.zone:401"
		} else { // only the end of the zone cannot be read
			h.calls.Fail(func(call clouds.Call) clouds.Fault {
				if slices.ContainsFunc([]string{"page=4", "agent-0299", "agent-0300", "AXFR", "Token=250"}, func(part string) bool { return strings.Contains(call.URL, part) }) ||
					strings.HasSuffix(call.URL, "/zones/example.com.") {
					return clouds.CutShort
				}
				return clouds.None
			})
		}
		listed := make(chan error)
		go func() { _, err := h.engine().List(h.ctx()); listed <- err }()
		watched := &spy{adapter: h.open(clouds.Secret)}
		err := h.try(watched, h.fleet(400, "new", "old")...)
		says(t, <-listed, phrase)
		if says(t, err, phrase); len(watched.batches) > 0 {
			t.Errorf("wrote %d batches", len(watched.batches))
		}
	}, append(networked, "zonefile")...)
}

func TestTemporaryFaultsMakeNoDuplicate(t *testing.T) {
	testenv.OnlyLong(t)
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.want("key", "0"))
		step := 0
		for _, writes := range []bool{false, true} {
			for _, fault := range []clouds.Fault{clouds.Throttle, clouds.ServerError, clouds.LoseReply, clouds.CutShort} {
				h.failNext(writes, fault)
				step++
				batches := h.converge(h.want("key", fmt.Sprint(step), fmt.Sprint(step-1)))
				h.serves("key", fmt.Sprint(step))
				if tookEffect := !writes || fault == clouds.LoseReply || fault == clouds.CutShort; tookEffect != (len(batches) == 1) {
					t.Errorf("fault %d (of a write: %t) led to %d writes", fault, writes, len(batches))
				}
			}
		}
		h.failNext(true, slices.Repeat([]clouds.Fault{clouds.ServerError}, 100)...)
		says(t, h.try(h.open(clouds.Secret), h.want("key", "never")), "gave up after 6 attempts")
	}, networked...)
}

func TestRetryAfterIsHeeded(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.failNext(false, clouds.Throttle)
		h.converge(h.want("key", "a"))
		if calls := h.calls.Calls(); calls[1].At.Sub(calls[0].At) < time.Second {
			t.Errorf("called again after %v", calls[1].At.Sub(calls[0].At))
		}
	}, "cloudflare", "azure")
}

func TestBadCredentialsNameThePermission(t *testing.T) {
	const secret = "wrong-secret-91ab"
	onEvery(t, func(t *testing.T, h *host) {
		_, listErr := providers.New(h.open(secret), h.origin).List(h.ctx())
		for _, err := range []error{listErr, h.try(h.open(secret), h.want("key", "a"))} {
			if says(t, err, h.permission); strings.Contains(err.Error(), secret) {
				t.Errorf("the error holds the secret: %v", err)
			}
		}
		h.failNext(true, clouds.Deny)
		err := h.try(h.open(clouds.Secret), h.want("key", "a"))
		says(t, err, map[string]string{
			"Zone / ": "Zone / DNS / Edit", "route53:List": "route53:ChangeResourceRecordSets", "permission to": "to update",
			"dns.managedZones.list": "dns.changes.create", "Microsoft.Network/dnsZones/": "dnsZones/TXT/write", "api-key": "to edit",
		}[h.permission])
		if strings.Contains(err.Error(), clouds.Secret) {
			t.Errorf("the error holds the secret: %v", err)
		}
	}, networked...)
}

func TestTwoZonesOfOneNameNeedAnID(t *testing.T) {
	zones := []string{"a.com", "example.com", "example.com", "example.org"}
	for _, kind := range []struct {
		prefix string
		open   func(id string) adapter
	}{
		{"zone-", func(id string) adapter {
			return openCloudflare(clouds.NewCloudflare(t, 200, zones...).URL, clouds.Secret, id)
		}},
		{"Z", func(id string) adapter { return openRoute53(clouds.NewRoute53(t, zones...).URL, clouds.Secret, id) }},
		{"zone-", func(id string) adapter { return openGoogle(clouds.NewGoogle(t, zones...).URL, clouds.Secret, id) }},
	} {
		prefix, open := kind.prefix, kind.open
		h := &host{t: t, origin: must(zone.ParseName("example.com")), under: must(zone.ParseName("example.com"))}
		says(t, h.try(open(""), h.want("key", "a")), "set zone_id to one of "+prefix+"1, "+prefix+"2")
		h.check(h.try(open(prefix+"2"), h.want("key", "a")))
		h.origin, h.under = must(zone.ParseName("example.org")), must(zone.ParseName("example.org"))
		h.check(h.try(open(""), h.want("key", "a")))
		h.origin, h.under = must(zone.ParseName("b.com")), must(zone.ParseName("b.com"))
		says(t, h.try(open(""), h.want("key", "a")), "zone b.com")
	}
}

func TestRejectedChangeSparesTheRest(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		wants := h.fleet(20, "a", "none")
		wants[7].Data = txt(strings.Repeat("x", 5000))
		says(t, h.try(h.open(clouds.Secret), wants...), "rejected")
		h.serves("agent-0006._saip", "a")
		h.serves("agent-0019._saip", "a")
	}, "cloudflare", "route53", "googledns", "azure")
}

func TestWaitsForInSync(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.calls.(interface{ StayPending(int) }).StayPending(2)
		h.foreign("key", "a", time.Minute)
		if polls := slices.DeleteFunc(h.calls.Calls(), func(call clouds.Call) bool { return call.Writes() || !strings.Contains(call.URL, "/change") }); len(polls) != 3 {
			t.Errorf("polled %v", polls)
		}
	}, "route53", "googledns")
}

func TestUnsignedReplyIsRefused(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		for _, writes := range []bool{false, true} {
			h.failNext(writes, unsign)
			says(t, h.try(h.open(clouds.Secret), h.want("key", "a")), "no TSIG signature")
		}
	}, "bind", "knot")
}

func TestWildcardIsNotTakenForARecord(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		for _, label := range []string{"key.alias", "key.wild"} {
			h.converge(h.want(label, "a"))
			h.serves(label, "a")
		}
		h.serves("other.wild", "any")

		// A delegate is a CNAME, which no TXT record may stand beside.
		h.foreign("*", "v=spf1 -all", time.Hour)
		h.converge(h.want("was._uasi.sub", "a"))
		h.converge(h.alias("was._uasi.sub"), h.want("was._uasi.sub", "", "a"))
		for _, label := range []string{"billing._uasi", "mail._domainkey.deep.down", "top"} {
			h.converge(h.alias(label))
			if records, _ := h.served(label, dns.TypeCNAME); len(records) != 1 {
				t.Errorf("%s holds %v", label, records)
			}
		}
	}, "bind", "knot", "pdns")
}

func TestZoneFileKeepsLinesAndRetriesItsReload(t *testing.T) {
	h := &host{t: t, origin: must(zone.ParseName("example.com")), path: filepath.Join(t.TempDir(), "keys.zone")}
	h.under = h.origin
	const theirs = "; by hand\r\nwww  600  A  192.0.2.1 ; the web server\r\n"
	h.check(os.WriteFile(h.path, []byte(theirs+"key 300 TXT old"), 0o640))
	reloads, failure := 0, errors.New("no such server")
	p := zonefile.New(zonefile.Options{Path: h.path, Reload: func(context.Context) error { reloads++; return failure }})
	says(t, h.try(p, h.want("key", "new", "old")), "reload failed")
	failure = nil
	for range 2 {
		h.check(h.try(p, h.want("key", "new", "old")))
	}
	if text, _ := os.ReadFile(h.path); reloads != 2 || !strings.HasPrefix(string(text), theirs) {
		t.Errorf("%d reloads, and the file is %q", reloads, text)
	}
	h.serves("key", "new")
	if mode := must(os.Stat(h.path)).Mode(); mode != 0o640 {
		t.Errorf("the file's mode became %v", mode)
	}

	h.check(os.WriteFile(h.path, []byte("first 300 TXT a\nkey 300 TXT ( \"o\"\n \"ld\" ) ; note\n  TXT theirs\n"), 0o644))
	h.check(h.try(p, h.want("key", "", "old")))
	h.serves("key", "theirs")
	h.serves("first", "a")
}

// sloppy has only the libdns methods. It changes case, rounds TTLs up to ten minutes, and loses one reply.
type sloppy struct {
	records []libdns.Record
	writes  int
}

func (s *sloppy) GetRecords(context.Context, string) ([]libdns.Record, error) {
	return slices.Clone(s.records), nil
}

func (s *sloppy) AppendRecords(_ context.Context, origin string, records []libdns.Record) ([]libdns.Record, error) {
	for _, record := range records {
		rr := record.RR()
		rr.Name, rr.TTL = strings.ToUpper(libdns.AbsoluteName(rr.Name, origin)), max(rr.TTL, 10*time.Minute)
		s.records = append(s.records, rr)
	}
	if s.writes++; s.writes == 1 {
		return nil, errors.New("connection reset")
	}
	return records, nil
}

func (s *sloppy) DeleteRecords(_ context.Context, _ string, records []libdns.Record) ([]libdns.Record, error) {
	s.records, s.writes = slices.DeleteFunc(s.records, func(r libdns.Record) bool { return slices.Contains(records, r) }), s.writes+1
	return records, nil
}

func TestAnyLibDNSProvider(t *testing.T) {
	h := &host{t: t, origin: must(zone.ParseName("example.com")), under: must(zone.ParseName("example.com"))}
	p := &sloppy{records: []libdns.Record{libdns.RR{Name: "shared", Type: "TXT", TTL: time.Hour, Data: "theirs"}}}
	engine := providers.New(p, h.origin)
	run := func(wants ...providers.Want) []providers.Outcome {
		outcomes, err := engine.Converge(h.ctx(), wants, providers.Options{})
		h.check(err)
		return outcomes
	}
	wants := []providers.Want{h.want("key", "a"), h.want("shared", "a"), h.alias("cname")}
	first, writes := run(wants...), p.writes
	if second := run(wants...); p.writes != writes || len(p.records) != 4 || first[0].TTL != 600 || second[0].TTL != 600 {
		t.Errorf("%d more writes, TTLs %d and %d, records %v", p.writes-writes, first[0].TTL, second[0].TTL, p.records)
	}
	if run(h.want("key", "b", "a"), h.want("shared", "", "a")); len(p.records) != 3 || p.records[0].RR().Data != "theirs" {
		t.Errorf("left %v", p.records)
	}
}
