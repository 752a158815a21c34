package proof

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// scripted is a DNS server whose replies a test writes.
type scripted struct {
	addr    string
	queries atomic.Int32
}

func serve(t *testing.T, fill func(name string, reply *dns.Msg)) *scripted {
	t.Helper()
	s := &scripted{addr: testenv.FreeAddr(t)}
	for _, network := range []string{"udp", "tcp"} {
		started := make(chan error, 2)
		server := &dns.Server{Addr: s.addr, Net: network, NotifyStartedFunc: func() { started <- nil }}
		server.Handler = dns.HandlerFunc(func(w dns.ResponseWriter, query *dns.Msg) {
			s.queries.Add(1)
			reply := new(dns.Msg).SetReply(query)
			fill(query.Question[0].Name, reply)
			if _, udp := w.RemoteAddr().(*net.UDPAddr); udp {
				reply.Truncate(udpSize)
			}
			_ = w.WriteMsg(reply)
		})
		go func() { started <- server.ListenAndServe() }()
		if err := <-started; err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = server.Shutdown() })
	}
	return s
}

func rrs(lines ...string) (all []dns.RR) {
	for _, line := range lines {
		rr, err := dns.NewRR(line)
		if err != nil {
			panic(err)
		}
		all = append(all, rr)
	}
	return all
}

func resolverFor(t *testing.T, config ResolverConfig, servers ...*scripted) *DNSResolver {
	t.Helper()
	for _, s := range servers {
		config.Servers = append(config.Servers, s.addr)
	}
	config.Timeout = time.Minute
	r, err := NewResolver(config)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func sampleZone(name string, reply *dns.Msg) {
	reply.AuthenticatedData = true
	switch name {
	case "key.test.":
		reply.Answer = rrs(`KEY.test. 60 TXT "a\"b" "\255c"`, `stray.test. 1 TXT stray`)
	case "closed.test.":
		reply.Answer = rrs(`key.test. 60 TXT "a\"b\255c"`, "closed.test. 10 CNAME key.test.")
	case "open.test.":
		reply.AuthenticatedData, reply.Answer = false, rrs("open.test. 100 CNAME key.test.")
	case "loop.test.":
		reply.Answer = rrs("loop.test. 60 CNAME loop.test.")
	case "big.test.":
		reply.Answer = rrs("big.test. 60 TXT " + strings.Repeat(`"`+strings.Repeat("x", 250)+`" `, 8))
	case "zero.test.", "ending.test.":
		reply.Authoritative, reply.Answer = name == "zero.test.", rrs(name+" 0 TXT now")
	case "nodata.test.":
		reply.Ns = rrs("test. 3600 SOA ns. h. 1 1 1 1 20")
	case "referral.test.":
		reply.Ns = rrs("referral.test. 60 NS ns.elsewhere.")
	case "refused.test.":
		reply.Rcode = dns.RcodeRefused
	case "down.test.":
		reply.Rcode = dns.RcodeServerFailure
	case "bogus.test.":
		if reply.Answer = rrs("bogus.test. 60 TXT forged"); !reply.CheckingDisabled {
			reply.Rcode, reply.Answer = dns.RcodeServerFailure, nil
		}
	default:
		reply.Rcode, reply.Ns = dns.RcodeNameError, rrs("test. 3600 SOA ns. h. 1 1 1 1 3600")
	}
}

func TestAnswersAndHowLongTheyAreKept(t *testing.T) {
	key := []string{"a\"b\xffc"}
	for name, want := range map[string]struct {
		Answer
		seconds int
	}{
		"key.test":    {Answer{Values: key, Security: Secure}, 60},
		"closed.test": {Answer{Values: key, Security: Secure}, 10},
		"open.test":   {Answer{Values: key, Security: Insecure}, 60},
		"big.test":    {Answer{Values: []string{strings.Repeat("x", 2000)}, Security: Secure}, 60},
		"zero.test":   {Answer{Values: []string{"now"}, Security: Secure, ZeroTTL: true}, 0},
		"ending.test": {Answer{Values: []string{"now"}, Security: Secure}, 0},
		"nodata.test": {Answer{Security: Secure}, 20},
		"absent.test": {Answer{Security: Secure}, 300},
	} {
		t.Run(name, func(t *testing.T) {
			server := serve(t, sampleZone)
			r, start := resolverFor(t, ResolverConfig{}, server), time.Now()
			asksAt := func(elapsed time.Duration) bool {
				r.now = func() time.Time { return start.Add(elapsed) }
				before := server.queries.Load()
				got, err := r.LookupTXT(t.Context(), name)
				if err != nil || !slices.Equal(got.Values, want.Values) || got.Security != want.Security || got.ZeroTTL != want.ZeroTTL {
					t.Fatalf("got %+v, %v", got, err)
				}
				clear(got.Values) // a caller's copy is its own
				return server.queries.Load() > before
			}
			ttl := time.Duration(want.seconds) * time.Second
			if !asksAt(0) || asksAt(ttl-time.Millisecond) || !asksAt(ttl) {
				t.Errorf("not kept for exactly %s", ttl)
			}
		})
	}
}

func TestFailuresAreNeverDenials(t *testing.T) {
	r := resolverFor(t, ResolverConfig{}, serve(t, sampleZone))
	for name, want := range map[string]string{
		"loop.test": "loop", "referral.test": "does not recurse", "refused.test": "REFUSED", "down.test": "SERVFAIL", "bogus.test": "validation failed",
	} {
		answer, err := r.LookupTXT(t.Context(), name)
		if err == nil || !strings.Contains(err.Error(), want) || len(answer.Values) > 0 || errors.Is(err, ErrBogus) != (name == "bogus.test") {
			t.Errorf("%s: %+v, %v", name, answer, err)
		}
	}
}

func TestTheNextServerIsAskedUnlessTheAnswerIsBogus(t *testing.T) {
	lax := serve(t, func(name string, reply *dns.Msg) { reply.Answer = rrs(name + " 60 TXT unchecked") })
	r := resolverFor(t, ResolverConfig{}, &scripted{addr: testenv.FreeAddr(t)}, serve(t, sampleZone), lax)
	if answer, err := r.LookupTXT(t.Context(), "bogus.test"); !errors.Is(err, ErrBogus) || answer.Security != Bogus || lax.queries.Load() > 0 {
		t.Errorf("bogus degraded: %+v, %v", answer, err)
	}
	if answer, err := r.LookupTXT(t.Context(), "refused.test"); err != nil || len(answer.Values) != 1 {
		t.Errorf("no fallback: %+v, %v", answer, err)
	}
}

func TestOnlyATrustedServerMakesAnAnswerSecure(t *testing.T) {
	server := serve(t, sampleZone)
	for network, want := range map[string]Security{"127.0.0.0/8": Secure, "192.0.2.0/24": Insecure} {
		r := resolverFor(t, ResolverConfig{Trusted: []netip.Prefix{netip.MustParsePrefix(network)}}, server)
		if answer, err := r.LookupTXT(t.Context(), "key.test"); err != nil || answer.Security != want {
			t.Errorf("trusting %s: %+v, %v", network, answer, err)
		}
	}
	if r := resolverFor(t, ResolverConfig{}, &scripted{addr: "192.0.2.53"}); r.servers[0].trusted || r.servers[0].addr != "192.0.2.53:53" {
		t.Errorf("a remote server is %+v", r.servers[0])
	}
}

func TestConcurrentLookupsShareAQueryThatOutlivesItsStarter(t *testing.T) {
	arrived, release := make(chan struct{}, 100), make(chan struct{})
	server := serve(t, func(name string, reply *dns.Msg) {
		arrived <- struct{}{}
		<-release
		sampleZone(name, reply)
	})
	r := resolverFor(t, ResolverConfig{}, server)
	impatient, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := r.LookupTXT(impatient, "key.test"); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	<-arrived
	var entered, done sync.WaitGroup
	for range 50 {
		entered.Add(1)
		done.Go(func() {
			entered.Done()
			if answer, err := r.LookupTXT(t.Context(), "Key.Test."); err != nil || len(answer.Values) != 1 {
				t.Error(answer, err)
			}
		})
	}
	entered.Wait()
	close(release)
	if done.Wait(); server.queries.Load() != 1 {
		t.Errorf("%d queries", server.queries.Load())
	}
}

func TestTheCacheIsBounded(t *testing.T) {
	r := resolverFor(t, ResolverConfig{CacheBytes: 2000}, serve(t, sampleZone))
	for i := range 50 {
		for _, name := range []string{"zero.test", fmt.Sprint("n", i, ".test")} {
			if _, err := r.LookupTXT(t.Context(), name); err != nil {
				t.Fatal(err)
			}
		}
	}
	if n := r.cache.Len(); n != 7 {
		t.Errorf("%d entries of about 270 bytes each", n)
	}
	if answer, err := r.LookupTXT(t.Context(), "big.test"); err != nil || len(answer.Values) != 1 || r.bytesLeft != 2000 {
		t.Errorf("an answer larger than the cache: %v, %d bytes left", err, r.bytesLeft)
	}
}
