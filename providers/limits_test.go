package providers_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/providers"
	"github.com/keyzone/keyzone/providers/budget"
	"github.com/keyzone/keyzone/providers/rfc2136"
	"github.com/keyzone/keyzone/providers/route53"
	"github.com/keyzone/keyzone/test/clouds"
	"github.com/keyzone/keyzone/test/peers"
	"github.com/keyzone/keyzone/zone"
)

// limited names the hosts with a rate limit.
var limited = []string{"cloudflare", "route53", "azure"}

func newHost(t *testing.T) *host {
	origin := must(zone.ParseName("example.com"))
	return &host{t: t, origin: origin, under: origin}
}

func TestRoutineWorkLeavesRoomForARevocation(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.want("key", "a"))
		terms := h.terms()
		terms.Routine, terms.Patience = true, 2*time.Second
		terms.Sleep = func(ctx context.Context, d time.Duration) error {
			if _, bucket := h.calls.(*clouds.Route53); bucket {
				return budget.ErrSpent // a bucket would refill for ever
			}
			return h.clock.Sleep(ctx, d)
		}
		engine := h.engine()
		var err error
		for n := 0; err == nil && n < 1000; n++ {
			_, err = engine.List(budget.With(t.Context(), terms))
		}
		if !errors.Is(err, budget.ErrSpent) {
			t.Fatalf("routine work ended with %v", err)
		}
		terms.Routine, terms.Sleep = false, func(context.Context, time.Duration) error { return errors.New("the revocation had to wait") }
		_, err = engine.Converge(budget.With(t.Context(), terms), []providers.Want{h.want("key", "", "a")}, providers.Options{Urgent: true})
		if h.check(err); h.cloud.Overruns() > 0 {
			t.Errorf("%d calls were over the limit", h.cloud.Overruns())
		}
		h.serves("key")
	}, limited...)
}

func TestAFleetIsRevokedWithinTheLimits(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.fleet(2500, "a", "none")...)
		h.converge(h.fleet(2500, "", "a")...)
		listed, err := h.engine().List(h.ctx())
		if h.check(err); len(listed) > 2 || h.cloud.Overruns() > 0 {
			t.Errorf("%d records are left, and %d calls were over the limit", len(listed), h.cloud.Overruns())
		}
	}, append(limited, "googledns")...)
}

func TestABucketThatOthersHaveDrainedIsWaitedFor(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.converge(h.fleet(1500, "a", "none")...)
		h.book = budget.Memory{} // another program has made those changes
		h.converge(h.fleet(1500, "", "a")...)
		h.serves("agent-1499._saip")
	}, "route53")
}

func TestWorkThatInsistsOutlastsTheUsualAttempts(t *testing.T) {
	testenv.OnlyLong(t)
	onEvery(t, func(t *testing.T, h *host) {
		terms := h.terms()
		terms.Insist = true
		ctx, cancel := context.WithTimeout(budget.With(t.Context(), terms), time.Hour)
		defer cancel()
		h.failNext(true, slices.Repeat([]clouds.Fault{clouds.Throttle}, 6)...)
		_, err := h.engine().Converge(ctx, []providers.Want{h.want("key", "a")}, providers.Options{Urgent: true})
		h.check(err)
		h.serves("key", "a")

		tried := 0
		h.calls.Fail(func(clouds.Call) clouds.Fault {
			if tried++; tried == 2 {
				cancel()
			}
			return clouds.Throttle
		})
		_, err = h.engine().List(ctx)
		says(t, err, "Rate exceeded")
	}, "route53")
}

func TestCloudflareHeedsWhatOthersHaveUsed(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.calls.(*clouds.Cloudflare).SetLimit(40)
		engine := h.engine()
		for range 25 {
			h.book = budget.Memory{} // each is another program
			_, err := engine.List(h.ctx())
			h.check(err)
		}
		terms := h.terms()
		terms.Routine, terms.Patience = true, time.Second
		if _, err := engine.List(budget.With(t.Context(), terms)); !errors.Is(err, budget.ErrSpent) {
			t.Errorf("with less than half left, routine work got %v", err)
		}
	}, "cloudflare")
}

func TestAMaskedCNAMEIsDriftAndIsMended(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		want := h.alias("key")
		h.converge(want)
		for i, mask := range [][2]bool{{true, false}, {false, true}, {true, true}, {true, true}} {
			h.calls.(*clouds.Cloudflare).Mask("key.example.com", mask[0], mask[1])
			if i == 3 { // a new target must not inherit the mask
				want.Withdrawn, want.Data = want.Data, [][]byte{[]byte(h.name("other"))}
			}
			writes := len(h.converge(want)) + len(h.converge(want))
			if records, _ := h.served("key", dns.TypeCNAME); writes != 1 || len(records) != 1 {
				t.Errorf("with %v, %d writes have left %v", mask, writes, records)
			}
		}
	}, "cloudflare")
}

func TestAPolicyThatDeniesOneNameSparesTheRest(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		h.calls.(*clouds.Route53).DenyName("agent-0007._saip.example.com")
		says(t, h.try(h.open(clouds.Secret), h.fleet(20, "a", "none")...), "route53:ChangeResourceRecordSets")
		h.serves("agent-0006._saip", "a")
		h.serves("agent-0019._saip", "a")
	}, "route53")
}

func TestAWrongClockIsNamed(t *testing.T) {
	onEvery(t, func(t *testing.T, h *host) {
		for by, phrase := range map[time.Duration]string{20 * time.Minute: "minutes ahead", -time.Hour: "minutes behind"} {
			h.calls.(*clouds.Route53).SetClockBack(by)
			err := h.try(h.open(clouds.Secret), h.want("key", "a"))
			if says(t, err, phrase); strings.Contains(err.Error(), "permission") {
				t.Error(err)
			}
		}
	}, "route53")
}

func TestRoute53AssumesARole(t *testing.T) {
	const role = "arn:aws:iam::111122223333:role/dns"
	onEvery(t, func(t *testing.T, h *host) {
		cloud := h.calls.(*clouds.Route53)
		cloud.RequireRole(role)
		open := func(arn, externalID string) (*route53.Provider, error) {
			keys := aws.CredentialsProviderFunc(func(context.Context) (aws.Credentials, error) {
				return aws.Credentials{AccessKeyID: clouds.KeyID, SecretAccessKey: clouds.Secret}, nil
			})
			return route53.New(t.Context(), route53.Options{Config: &aws.Config{Credentials: keys, BaseEndpoint: &cloud.URL}, Endpoint: cloud.URL, RoleARN: arn, ExternalID: externalID})
		}
		_, err := open("dns", "")
		says(t, err, "arn:aws:iam::ACCOUNT:role/NAME")
		says(t, h.try(h.open(clouds.Secret), h.want("key", "a")), "permission")
		says(t, h.try(must(open(role, "wrong")), h.want("key", "a")), "sts:AssumeRole")
		h.check(h.try(must(open(role, clouds.Secret)), h.want("key", "a")))
		h.serves("key", "a")
	}, "route53")
}

func TestPowerDNSGivesUpAValueThatWasTypedAsOneString(t *testing.T) {
	t.Parallel()
	h, key := newHost(t), peers.Key{Name: "update", Secret: base64.StdEncoding.EncodeToString([]byte(clouds.Secret))}
	server := peers.StartPowerDNS(t, peers.Primary{Key: key, Zones: map[string]string{"example.com": baseZone}}, clouds.Secret)
	h.server, h.open = server.Addr, func(secret string) adapter {
		return must(rfc2136.New(rfc2136.Options{Server: server.Addr, KeyName: must(zone.ParseName("update")), Secret: []byte(secret)}))
	}
	long, theirs := "v=DKIM1; p="+strings.Repeat("A", 392), strings.Repeat("t", 300)
	for label, texts := range map[string][]string{"alone": {`"` + long + `"`}, "shared": {`"` + long + `"`, `"` + theirs + `"`}, "spaced": {`"a"   "b"`}} {
		for _, text := range texts {
			server.SQL("INSERT INTO records (domain_id, name, type, content, ttl) VALUES (1, ?, 'TXT', ?, 600)", label+".example.com", text)
		}
	}
	h.converge(h.want("alone", "v=DKIM1; p=", long), h.want("shared", "", long), h.want("spaced", "", "ab"), h.want("plain", "a"))
	h.serves("alone", "v=DKIM1; p=")
	h.serves("shared", theirs)
	h.serves("spaced")
	h.serves("plain", "a")
	if records, _ := h.served("shared", dns.TypeTXT); !strings.Contains(fmt.Sprint(records), "\t600\t") {
		t.Errorf("the other value's TTL changed: %v", records)
	}
}
