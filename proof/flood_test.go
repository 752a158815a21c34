package proof

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/proof/internal/registered"
)

// counted answers every name, but never one under slow-*.test.
type counted struct {
	lookups[string, string]
	askedMu       sync.Mutex
	asked         map[string]int
	running, most int
}

func newCounted(bytes int) *counted {
	c := &counted{asked: map[string]int{}}
	c.init(bytes, 5*time.Second)
	c.domainOf = registered.Domain
	c.fetch = func(ctx context.Context, name string) (string, time.Duration, int, error) {
		c.askedMu.Lock()
		c.asked[name]++
		c.running++
		c.most = max(c.most, c.running)
		c.askedMu.Unlock()
		if strings.Contains(name, ".slow-") {
			<-ctx.Done()
		}
		c.askedMu.Lock()
		defer c.askedMu.Unlock()
		c.running--
		return name, time.Minute, 0, ctx.Err()
	}
	return c
}

// counts gives how often a name was asked for, and the most look-ups that ran at once.
func (c *counted) counts(name string) (asked, most int) {
	c.askedMu.Lock()
	defer c.askedMu.Unlock()
	return c.asked[name], c.most
}

func (c *counted) want(t *testing.T, name string) {
	t.Helper()
	if got, err := c.get(t.Context(), name); got != name || err != nil {
		t.Fatalf("%s: %q, %v", name, got, err)
	}
}

func TestAFloodDoesNotEvictASenderThatPassed(t *testing.T) {
	const bytes = 40_000
	c := newCounted(bytes)
	var honest []string
	for i := range 30 {
		honest = append(honest, fmt.Sprint("agent", i, ".honest.test"))
		c.want(t, honest[i])
		c.keep(honest[i])
	}
	for i := range 1000 {
		c.want(t, fmt.Sprint("a.stranger", i, ".test"))
		c.want(t, fmt.Sprint("made-up", i, ".honest.test"))
		// This one has real keys, under as many subdomains as it likes.
		signing := fmt.Sprint("a.b", i, ".flood.test")
		c.want(t, signing)
		c.keep(signing)
	}
	for _, name := range honest {
		if c.want(t, name); c.asked[name] != 1 {
			t.Errorf("%s was pushed out", name)
		}
	}
	if held := len(c.kept) + c.cache.Len(); held*256 > bytes || c.cache.Len() == 0 || c.bytesLeft < 0 {
		t.Errorf("%d kept and %d others", len(c.kept), c.cache.Len())
	}
}

func TestSilentServersHoldUpNoHonestSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newCounted(1 << 20)
		c.want(t, "known.honest.test")
		c.keep("known.honest.test")
		time.Sleep(2 * time.Minute)

		flood := func(domain, names int) (refused int) {
			for i := range names {
				if entry, _ := c.recallOrStart(fmt.Sprint("n", i, ".slow-", domain, ".test")); errors.Is(entry.err, ErrBusy) {
					refused++
				}
			}
			synctest.Wait()
			return refused
		}
		start := time.Now()
		refused := flood(0, 2*maxEnteredPerDomain)
		if _, most := c.counts(""); refused != maxEnteredPerDomain || most != maxRunningPerDomain {
			t.Errorf("one domain: %d refused, %d running", refused, most)
		}
		c.want(t, "new.honest.test")
		const domains, names = 100, 100
		entered := maxEnteredPerDomain
		for domain := range domains {
			entered += names - flood(domain+1, names)
		}
		if _, most := c.counts(""); entered != maxEntered || most != maxRunning {
			t.Errorf("many domains: %d entered, %d running", entered, most)
		}
		c.want(t, "known.honest.test")
		if asked, _ := c.counts("known.honest.test"); asked != 2 || time.Since(start) > 0 {
			t.Error("the known sender had to wait")
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if len(c.flights)+len(c.strangerGate.lanes) > 0 {
			t.Error("the flood has left something behind")
		}
	})
}

func TestAFloodOfNoncesCostsOnlyItsSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, mode := range []WhenFull{FailOpen, FailFair} {
			c, ends := NewMemoryCache(100, mode), map[string]time.Time{}
			for i := range 300 {
				keys := []string{fmt.Sprint("flood.test a", i), fmt.Sprint("flood.test b", i)}
				if i%10 == 0 {
					keys = append(keys, fmt.Sprint("honest.test ", i))
				}
				for _, key := range keys {
					if fresh, err := c.Add(t.Context(), key, time.Hour); !fresh || c.Len() > 100 {
						t.Fatalf("%s: %v, %d held", key, err, c.Len())
					}
					ends[key] = time.Now().Add(time.Hour)
				}
				time.Sleep(time.Second)
			}
			for key, end := range ends {
				honest := strings.HasPrefix(key, "honest")
				if fresh, err := c.Add(t.Context(), key, time.Until(end)); fresh && (honest || mode == FailFair) || honest && err != nil {
					t.Errorf("mode %d, the replay of %s: %t, %v", mode, key, fresh, err)
				}
			}
			time.Sleep(2 * time.Hour)
			if c.Len()+len(c.shares.byDomain) > 0 {
				t.Error("something outlived its nonces")
			}
		}
	})
}

func TestAddressesAndDenialsComeFromTheSameServers(t *testing.T) {
	r := resolverFor(t, ResolverConfig{}, serve(t, func(name string, reply *dns.Msg) {
		if sampleZone(name, reply); name == "key.test." {
			reply.Answer = rrs("key.test. 60 A 192.0.2.1", "key.test. 60 AAAA 2001:db8::1")
		}
	}))
	want := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")}
	if got, err := r.LookupIP(t.Context(), "open.test"); err != nil || !slices.Equal(got, want) {
		t.Error(got, err)
	}
	for name, want := range map[string]bool{"absent.test": true, "nodata.test": false} {
		if answer, err := r.LookupTXT(t.Context(), name); err != nil || answer.NXDomain != want {
			t.Errorf("%s: %+v, %v", name, answer, err)
		}
	}
}
