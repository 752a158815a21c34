package providers_test

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/libdns/libdns"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/query"
	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/azure"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/cloudflare"
	"github.com/keyzone/keyzone/providers/googledns"
	"github.com/keyzone/keyzone/providers/powerdns"
	"github.com/keyzone/keyzone/providers/program"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/providers/zonefile"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

type adapter interface {
	providers.Provider
	providers.Batcher
	libdns.RecordSetter
}

// host is a zone at one kind of provider.
type host struct {
	t      *testing.T
	origin zone.Name
	// under is where the test's names go.
	under zone.Name
	// open gives a new adapter, with good or bad credentials.
	open func(secret string) adapter
	// server or path is where the judge looks.
	server, path string
	// calls is nil where faults cannot be made: for a file, and for a real account.
	calls interface {
		Fail(func(clouds.Call) clouds.Fault)
		Calls() []clouds.Call
	}
	powerDNS   *peers.PowerDNS
	permission string
	live       bool
	// largest, unless 0, bounds a zone that would cost money or much time.
	largest int
	// A model's rate limits, and the adapter's count of them, go by one clock.
	cloud *clouds.Cloud
	clock clouds.Clock
	book  budget.Memory
	// transit is for an adapter that makes several calls at once.
	transit *transit
}

// transit keeps the clock from jumping while a call that has been counted is on its way.
type transit struct {
	*host
	mu      sync.Mutex
	settled sync.Cond
	calls   int
}

func (t *transit) Update(ctx context.Context, service string, edit func(budget.Ledger) bool) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.book.Update(ctx, service, func(ledger budget.Ledger) bool {
		counted := edit(ledger)
		if counted {
			t.calls++
		}
		return counted
	})
}

func (t *transit) arrive() time.Time {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.calls--
	t.settled.Broadcast()
	return t.clock.Now()
}

func (t *transit) sleep(ctx context.Context, d time.Duration) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.calls > 0 {
		t.settled.Wait()
	}
	return t.clock.Sleep(ctx, d)
}

func (h *host) ctx() context.Context { return budget.With(h.t.Context(), h.terms()) }

func (h *host) terms() budget.Terms {
	if h.live {
		return budget.Terms{}
	}
	if h.transit != nil {
		return budget.Terms{Book: h.transit, Now: h.clock.Now, Sleep: h.transit.sleep}
	}
	return budget.Terms{Book: &h.book, Now: h.clock.Now, Sleep: h.clock.Sleep}
}

// model has the host be a model of an API. permission is a part of what bad credentials are told.
func (h *host) model(cloud *clouds.Cloud, permission string) {
	cloud.UseClock(h.clock.Now)
	h.cloud, h.server, h.permission = cloud, cloud.DNS, permission
}

func must[T comparable](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func openCloudflare(url, secret, zoneID string) adapter {
	return must(cloudflare.New(cloudflare.Options{Token: secret, Endpoint: url, ZoneID: zoneID}))
}

func openRoute53(url, secret, zoneID string) adapter {
	keys := aws.Credentials{AccessKeyID: clouds.KeyID, SecretAccessKey: secret, SessionToken: secret}
	if secret != clouds.Secret {
		keys.AccessKeyID = "AKIDUNKNOWN"
	}
	config := &aws.Config{Credentials: aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) { return keys, nil })}
	return must(route53.New(context.Background(), route53.Options{Endpoint: url, Config: config})).WithZoneID(zoneID)
}

const baseZone = "$TTL 60\n@ SOA ns admin 1 60 60 600 1\n@ NS ns\nns A 127.0.0.1\n*.wild TXT any\n*.alias CNAME ns"

func openGoogle(url, secret, zoneID string) adapter {
	return must(googledns.New(googledns.Options{Endpoint: url, Project: clouds.Project, Token: secret})).WithZoneID(zoneID)
}

func primary(start func(testing.TB, peers.Primary) *peers.Daemon) func(*host) {
	return func(h *host) {
		daemon := start(h.t, peers.Primary{
			Key:   peers.Key{Name: "update", Secret: base64.StdEncoding.EncodeToString([]byte(clouds.Secret))},
			Zones: map[string]string{"example.com": baseZone},
		})
		relay := newRelay(h.t, daemon.Addr)
		h.server, h.calls, h.permission = daemon.Addr, relay, "permission to"
		h.open = func(secret string) adapter {
			return must(rfc2136.New(rfc2136.Options{Server: relay.addr, KeyName: must(zone.ParseName("update")), Secret: []byte(secret)}))
		}
	}
}

func hosts() map[string]func(*host) {
	all := map[string]func(*host){
		"cloudflare": func(h *host) {
			cloud := clouds.NewCloudflare(h.t, 3500, "example.net", "example.com")
			h.calls = cloud
			h.model(&cloud.Cloud, "Zone / ")
			h.open = func(secret string) adapter { return openCloudflare(cloud.URL, secret, "") }
		},
		"route53": func(h *host) {
			cloud := clouds.NewRoute53(h.t, "a.com", "example.com", "sub.example.com")
			h.calls = cloud
			h.model(&cloud.Cloud, "route53:List")
			h.open = func(secret string) adapter { return openRoute53(cloud.URL, secret, "") }
		},
		"googledns": func(h *host) {
			cloud := clouds.NewGoogle(h.t, "example.com", "example.net")
			h.calls = cloud
			h.model(&cloud.Cloud, "dns.managedZones.list")
			h.open = func(secret string) adapter { return openGoogle(cloud.URL, secret, "") }
		},
		"azure": func(h *host) {
			cloud := clouds.NewAzure(h.t, "example.com", "example.net")
			h.calls = cloud
			h.model(&cloud.Cloud, "Microsoft.Network/dnsZones/")
			h.transit = &transit{host: h}
			h.transit.settled.L = &h.transit.mu
			cloud.UseClock(h.transit.arrive)
			h.open = func(secret string) adapter {
				return must(azure.New(azure.Options{Endpoint: cloud.URL, Subscription: clouds.Subscription, ResourceGroup: clouds.ResourceGroup, Credentials: must(azure.FixedToken(secret))}))
			}
		},
		"powerdns": func(h *host) {
			h.powerDNS = peers.StartPowerDNS(h.t, peers.Primary{Zones: map[string]string{"example.com": baseZone}}, clouds.Secret)
			relay := clouds.NewRelay(h.t, h.powerDNS.URL)
			h.server, h.calls, h.permission = h.powerDNS.Addr, relay, "api-key"
			h.open = func(secret string) adapter {
				return must(powerdns.New(powerdns.Options{Endpoint: relay.URL, APIKey: secret}))
			}
		},
		"exec": func(h *host) {
			testenv.OnlyLong(h.t)
			python, knot := testenv.Program(h.t, "/usr/bin/python3"), peers.KnotPrimary(h.t, peers.Primary{Zones: map[string]string{"example.com": baseZone}})
			path := "PATH=" + os.Getenv("PATH") + ":" + filepath.Dir(testenv.Program(h.t, "knotc"))
			h.server, h.largest = knot.Addr, 12
			h.open = func(string) adapter {
				return program.New(program.Options{Run: func(ctx context.Context, input []byte) ([]byte, error) {
					cmd := exec.CommandContext(ctx, python, "../examples/providers/knotc.py", "--socket", filepath.Join(knot.Dir, "knot.sock"))
					cmd.Stdin, cmd.Env = bytes.NewReader(input), append(os.Environ(), path)
					return cmd.Output()
				}})
			}
		},
		"bind": primary(peers.BINDPrimary),
		"knot": primary(peers.KnotPrimary),
		"pdns": primary(peers.PowerDNSPrimary),
		"zonefile": func(h *host) {
			h.path = filepath.Join(h.t.TempDir(), "keys.zone")
			h.open = func(string) adapter { return zonefile.New(zonefile.Options{Path: h.path}) }
		},
	}
	if name := os.Getenv("KEYZONE_LIVE_CLOUDFLARE_ZONE"); name != "" {
		all["live-cloudflare"] = live(name, func(string) adapter { return openCloudflare("", os.Getenv("CLOUDFLARE_API_TOKEN"), "") })
	}
	if name := os.Getenv("KEYZONE_LIVE_ROUTE53_ZONE"); name != "" {
		all["live-route53"] = live(name, func(string) adapter { return must(route53.New(context.Background(), route53.Options{})) })
	}
	if name := os.Getenv("KEYZONE_LIVE_GOOGLEDNS_ZONE"); name != "" {
		all["live-googledns"] = live(name, func(string) adapter { return must(googledns.New(googledns.Options{})) })
	}
	if name := os.Getenv("KEYZONE_LIVE_AZURE_ZONE"); name != "" {
		all["live-azure"] = live(name, func(string) adapter {
			return must(azure.New(azure.Options{Subscription: os.Getenv("AZURE_SUBSCRIPTION_ID"), ResourceGroup: os.Getenv("AZURE_RESOURCE_GROUP")}))
		})
	}
	return all
}

// live uses a real account. It writes only under a random label, and removes what it wrote.
func live(name string, open func(string) adapter) func(*host) {
	return func(h *host) {
		ctx := context.Background()
		h.origin, h.open, h.live, h.largest = must(zone.ParseName(name)), open, true, 120
		h.under = must(h.origin.Child("keyzone-test-" + strings.ToLower(rand.Text()[:8])))
		servers, err := query.Nameservers(ctx, query.DNS{}, "", h.origin)
		h.check(err)
		h.server = servers[0].Reachable()[0]
		h.t.Cleanup(func() {
			records, err := h.engine().List(ctx)
			h.check(err)
			var wants []providers.Want
			for _, record := range records {
				if record.Name.Within(h.under) && !slices.ContainsFunc(wants, func(w providers.Want) bool { return w.Key == record.Key }) {
					wants = append(wants, providers.Want{Key: record.Key})
				}
			}
			_, err = h.engine().Converge(ctx, wants, providers.Options{Claim: func(providers.Want, providers.Record) bool { return true }})
			h.check(err)
		})
	}
}

// onEvery runs a test against each adapter, or against those that are named.
func onEvery(t *testing.T, test func(*testing.T, *host), only ...string) {
	t.Parallel()
	for name, start := range hosts() {
		if len(only) > 0 && !slices.Contains(only, name) {
			continue
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := &host{t: t, origin: must(zone.ParseName("example.com"))}
			h.under = h.origin
			start(h)
			test(t, h)
		})
	}
}

var networked = []string{"cloudflare", "route53", "googledns", "azure", "powerdns", "bind", "knot"}

func (h *host) check(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) name(label string) zone.Name {
	return must(zone.ParseName(label + "." + h.under.String()))
}

func (h *host) engine() *providers.Engine { return providers.New(h.open(clouds.Secret), h.origin) }

func txt(values ...string) (data [][]byte) {
	for _, value := range values {
		data = append(data, zone.PackTXT(value))
	}
	return data
}

// want asks for a value at a label, unless it is empty, in place of the withdrawn ones.
func (h *host) want(label, value string, withdrawn ...string) providers.Want {
	want := providers.Want{Key: providers.Key{Name: h.name(label), Type: dns.TypeTXT}, TTL: 300, Withdrawn: txt(withdrawn...)}
	if value != "" {
		want.Data = txt(value)
	}
	return want
}

// spy notes each batch that an adapter is given, and can act just before it.
type spy struct {
	adapter
	batches [][]providers.Change
	before  func()
}

func (s *spy) Write(ctx context.Context, origin zone.Name, changes []providers.Change) (string, error) {
	if s.batches = append(s.batches, changes); s.before != nil {
		s.before()
	}
	return s.adapter.Write(ctx, origin, changes)
}

// converge uses a new adapter and engine, as a new process would, and gives the batches.
func (h *host) converge(wants ...providers.Want) [][]providers.Change {
	h.t.Helper()
	watched := &spy{adapter: h.open(clouds.Secret)}
	_, err := providers.New(watched, h.origin).Converge(h.ctx(), wants, providers.Options{})
	h.check(err)
	return watched.batches
}

// foreign adds a value as someone else.
func (h *host) foreign(label, value string, ttl time.Duration) {
	h.t.Helper()
	_, err := h.open(clouds.Secret).AppendRecords(h.ctx(), h.origin.String(), []libdns.Record{libdns.TXT{Name: h.name(label).String(), TTL: ttl, Text: value}})
	h.check(err)
}

// served asks the nameserver, or reads the file with another parser than the adapter's.
func (h *host) served(label string, rrtype uint16) (records []dns.RR, err error) {
	name := h.name(label).String()
	if h.path == "" {
		reply, _, err := (&dns.Client{Net: "tcp"}).Exchange(new(dns.Msg).SetQuestion(name, rrtype), h.server)
		if err != nil {
			return nil, err
		}
		records = append(reply.Answer, reply.Ns...)
	} else {
		text, _ := os.ReadFile(h.path)
		parser := dns.NewZoneParser(strings.NewReader(string(text)), h.origin.String(), "")
		for rr, ok := parser.Next(); ok; rr, ok = parser.Next() {
			records = append(records, rr)
		}
		err = parser.Err()
	}
	return slices.DeleteFunc(records, func(rr dns.RR) bool { return rr.Header().Name != name || rr.Header().Rrtype != rrtype }), err
}

// serves fails unless the TXT values at a label are exactly these.
func (h *host) serves(label string, want ...string) {
	h.t.Helper()
	look := func() error {
		records, err := h.served(label, dns.TypeTXT)
		var got []string
		for _, rr := range records {
			var raw dns.RFC3597
			h.check(raw.ToRFC3597(rr))
			rdata, _ := hex.DecodeString(raw.Rdata)
			got = append(got, zone.JoinTXT(rdata))
		}
		if slices.Sort(got); err == nil && !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			err = fmt.Errorf("%s holds %q, want %q", label, got, want)
		}
		return err
	}
	if h.live {
		testenv.Eventually(h.t, "the provider's nameserver", look)
	}
	h.check(look())
}

// failNext makes the next calls of one kind fail.
func (h *host) failNext(writes bool, faults ...clouds.Fault) {
	var mu sync.Mutex
	h.calls.Fail(func(call clouds.Call) (fault clouds.Fault) {
		mu.Lock()
		defer mu.Unlock()
		if call.Writes() == writes && len(faults) > 0 {
			fault, faults = faults[0], faults[1:]
		}
		return fault
	})
}
