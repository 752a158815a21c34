// Package clouds runs strict models of the DNS hosts' APIs on
// loopback. Each enforces the documented limits, answers DNS queries for its
// zones, and fails on demand. They share no code with the adapters.
package clouds

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
)

// Secret is the API token, and the AWS secret key, that the models take. KeyID is the AWS access key.
const (
	Secret = "test-secret-5f1c9a7e"
	KeyID  = "AKIDKEYZONETEST"
)

// Fault is a way for one call to fail.
type Fault int

// The faults. Throttle asks for one second's pause where the API can.
const (
	None Fault = iota
	Throttle
	ServerError
	LoseReply // after the call has taken effect
	Deny
	CutShort // half of the reply
)

// Call is one request.
type Call struct {
	Method, URL string
	At          time.Time
}

// Writes reports whether the call is meant to change records.
func (c Call) Writes() bool { return c.Method != http.MethodGet && !strings.HasSuffix(c.URL, "/token") }

// Cloud is what the models have in common.
type Cloud struct {
	// URL is the API's endpoint, and DNS the nameserver's address.
	URL, DNS string

	mu     sync.Mutex
	calls  []Call
	fault  func(Call) Fault
	signed time.Time
	// now is the clock that the rate limits go by, and arrival its reading for the call at hand. overruns counts the calls that they have refused.
	now      func() time.Time
	arrival  time.Time
	overruns int
	// served gives a zone's records at the names, and whether there is such a zone.
	served func(origin string, names []string) ([]dns.RR, bool)
}

// Fail has pick decide on each later call. It may block; nil ends the faults.
func (c *Cloud) Fail(pick func(Call) Fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.fault = pick
}

// Calls gives the calls since it was last called.
func (c *Cloud) Calls() []Call {
	c.mu.Lock()
	defer c.mu.Unlock()
	calls := c.calls
	c.calls = nil
	return calls
}

// UseClock has the rate limits go by another clock than the system's.
func (c *Cloud) UseClock(now func() time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.now = now
}

// Overruns counts the calls that a rate limit has refused.
func (c *Cloud) Overruns() int {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.overruns
}

// bucket is a rate limit that starts full, and refills steadily.
type bucket struct {
	size, perSecond, used float64
	at                    time.Time
}

func (b *bucket) take(now time.Time, units int) bool {
	b.used, b.at = max(0, b.used-now.Sub(b.at).Seconds()*b.perSecond), now
	if b.used+float64(units) > b.size+1e-6 {
		return false
	}
	b.used += float64(units)
	return true
}

// window holds the times of the calls that a rate limit still counts.
type window []time.Time

func (w *window) take(now time.Time, size int, span time.Duration) bool {
	for len(*w) > 0 && now.Sub((*w)[0]) >= span {
		*w = (*w)[1:]
	}
	if len(*w) >= size {
		return false
	}
	*w = append(*w, now)
	return true
}

// Sign has the zones count as signed, and their answers carry a signature that expires then.
func (c *Cloud) Sign(until time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.signed = until
}

// DS is what a signed zone gives for its parent.
const DS = "2371 13 2 1F987CC6583E92DF0890718C42A1F987CC6583E92DF0890718C421F987CC6583"

func (c *Cloud) startAPI(t testing.TB, api http.Handler, refuse func(http.ResponseWriter, *http.Request, Fault)) {
	c.now = time.Now
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		call, fault := Call{r.Method, r.URL.String(), time.Now()}, None
		c.mu.Lock()
		pick := c.fault
		c.calls = append(c.calls, call)
		c.mu.Unlock()
		if pick != nil {
			fault = pick(call)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		c.arrival = c.now()
		switch reply := httptest.NewRecorder(); fault {
		case None:
			api.ServeHTTP(w, r)
		case LoseReply:
			api.ServeHTTP(reply, r)
			panic(http.ErrAbortHandler)
		case CutShort:
			api.ServeHTTP(reply, r)
			_, _ = w.Write(reply.Body.Bytes()[:reply.Body.Len()/2])
		default:
			refuse(w, r, fault)
		}
	}))
	t.Cleanup(server.Close)
	c.URL = server.URL
}

func (c *Cloud) start(t testing.TB, api http.Handler, refuse func(http.ResponseWriter, *http.Request, Fault)) {
	c.startAPI(t, api, refuse)
	c.DNS = testenv.FreeAddr(t)
	for _, network := range []string{"udp", "tcp"} {
		ready := make(chan error, 2)
		nameserver := &dns.Server{Addr: c.DNS, Net: network, Handler: dns.HandlerFunc(c.answer), NotifyStartedFunc: func() { ready <- nil }}
		go func() { ready <- nameserver.ListenAndServe() }()
		if err := <-ready; err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { _ = nameserver.Shutdown() })
	}
}

func (c *Cloud) answer(w dns.ResponseWriter, query *dns.Msg) {
	c.mu.Lock()
	defer c.mu.Unlock()
	reply, name, qtype := new(dns.Msg).SetRcode(query, dns.RcodeRefused), strings.ToLower(query.Question[0].Name), query.Question[0].Qtype
	var path []string
	for i, start := range dns.Split(name) {
		origin := name[start:]
		path = append(path, origin)
		records, ok := c.served(origin, path)
		if !ok || i == 0 && qtype == dns.TypeDS {
			continue
		}
		header := func(rrtype uint16, ttl uint32) dns.RR_Header {
			return dns.RR_Header{Name: origin, Rrtype: rrtype, Class: dns.ClassINET, Ttl: ttl}
		}
		soa := &dns.SOA{Hdr: header(dns.TypeSOA, 1), Ns: "ns.cloud.example.", Mbox: "admin.cloud.example.", Serial: 1, Refresh: 7200, Retry: 900, Expire: 1209600, Minttl: 1}
		ns := &dns.NS{Hdr: header(dns.TypeNS, 3600), Ns: "ns.cloud.example."}
		if !slices.ContainsFunc(records, func(rr dns.RR) bool { return dns.IsDuplicate(rr, ns) }) {
			records = append(records, ns)
		}
		reply.Rcode = dns.RcodeSuccess
		for _, rr := range append(records, soa) {
			switch h := rr.Header(); {
			case h.Rrtype == dns.TypeNS && h.Name != origin && dns.IsSubDomain(h.Name, name) && (qtype != dns.TypeDS || h.Name != name):
				reply.Ns = append(reply.Ns, rr)
			case h.Name == name && (h.Rrtype == qtype || h.Rrtype == dns.TypeCNAME):
				reply.Answer = append(reply.Answer, rr)
			}
		}
		if reply.Authoritative = len(reply.Ns) == 0; !reply.Authoritative {
			reply.Answer = nil
		}
		if len(reply.Answer) > 0 && !c.signed.IsZero() && query.IsEdns0() != nil && query.IsEdns0().Do() {
			reply.Answer = append(reply.Answer, &dns.RRSIG{
				Hdr:         dns.RR_Header{Name: name, Rrtype: dns.TypeRRSIG, Class: dns.ClassINET},
				TypeCovered: qtype, Expiration: uint32(c.signed.Unix()), SignerName: origin, Signature: "AAAA",
			})
		}
		break
	}
	if _, udp := w.RemoteAddr().(*net.UDPAddr); udp {
		reply.Truncate(1232)
	}
	_ = w.WriteMsg(reply)
}

// servedAt gives the records at the names, of RRsets that are kept by their place.
func servedAt[Set interface{ records() []dns.RR }](sets map[string]Set, names []string) (records []dns.RR) {
	for _, name := range names {
		at := place(name, "")
		for _, rrtype := range recordTypes {
			if set, ok := sets[at+rrtype]; ok {
				records = append(records, set.records()...)
			}
		}
	}
	return records
}

var recordTypes = []string{"A", "AAAA", "CNAME", "DS", "MX", "NS", "TXT"}

// txtStrings reads quoted strings, in which an escaped byte has three digits of the base.
func txtStrings(text string, base int) (all []string, err error) {
	for text != "" {
		if text[0] != '"' {
			return nil, fmt.Errorf("a string must be quoted: %.20s", text)
		}
		var raw []byte
		for text = text[1:]; !strings.HasPrefix(text, `"`); text = text[1:] {
			if len(text) < 2 {
				return nil, fmt.Errorf("a quote is not closed")
			}
			if text[0] == '\\' {
				if n, err := strconv.ParseUint(text[1:min(4, len(text))], base, 8); err == nil {
					raw, text = append(raw, byte(n)), text[3:]
					continue
				}
				text = text[1:]
			}
			raw = append(raw, text[0])
		}
		if len(raw) > 255 {
			return nil, fmt.Errorf("a string has %d bytes", len(raw))
		}
		all, text = append(all, string(raw)), strings.TrimLeft(text[1:], " ")
	}
	return all, nil
}

// record gives what is served for one value.
func record(name, rrtype string, ttl uint32, value string, base int) (dns.RR, error) {
	if !slices.Contains(recordTypes, rrtype) {
		return nil, fmt.Errorf("the type %q is not supported", rrtype)
	}
	if rrtype != "TXT" {
		return dns.NewRR(fmt.Sprintf("%s %d %s %s", dns.Fqdn(name), ttl, rrtype, value))
	}
	parts, err := txtStrings(value, base)
	txt := &dns.TXT{Hdr: dns.RR_Header{Name: dns.Fqdn(name), Rrtype: dns.TypeTXT, Class: dns.ClassINET, Ttl: ttl}}
	for _, part := range parts {
		txt.Txt = append(txt.Txt, strings.ReplaceAll(part, `\`, `\\`))
	}
	return txt, err
}

func number(r *http.Request, name string, fallback, most int) int {
	n, err := strconv.Atoi(r.URL.Query().Get(name))
	if err != nil || n < 1 {
		return fallback
	}
	return min(n, most)
}

func decodeStrictly[T any](body io.Reader, into *T) error {
	decoder := json.NewDecoder(body)
	decoder.DisallowUnknownFields()
	return decoder.Decode(into)
}

// Clock stands still, and jumps ahead in place of each sleep, so that a test waits out no rate limit.
type Clock struct{ skipped atomic.Int64 }

// Now gives its time.
func (c *Clock) Now() time.Time { return time.Unix(1<<31, c.skipped.Load()) }

// Sleep returns at once.
func (c *Clock) Sleep(ctx context.Context, d time.Duration) error {
	c.skipped.Add(int64(d))
	return context.Cause(ctx)
}
