package e2e

import (
	"encoding/base64"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/clouds"
)

const everyProtocol = `domains:
  example.com:
    saip: {vendor: {re: re.example.net}, agents: {one: {}, two: {}}}
    uasi: {policy: {mode: enforce}, keys: {hooks: {notes: "a \"b\" c", ttl: 30}, billing: {delegate: wh._uasi.example.net}}}
    apertoid: {policy: {mode: warn}, agents: {editor: {url: "https://example.com/a"}}}
    dkim: {keys: {mail: {}}}
`

func TestProviderPublishesRepairsAndRevokes(t *testing.T) {
	onHosts(t, slices.Concat(allKinds, laterKinds, []string{"exec"}), func(t *testing.T, h *hosted) {
		h.put("one._saip", time.Hour, "site-verification=theirs")
		h.declare(everyProtocol)
		h.exits(3, "plan", "--check")
		h.must("apply")
		h.settled()
		all, two := h.held(), h.values("two._saip")
		if len(all) != 10 || h.states("mail") != "active" {
			t.Fatalf("the zone holds %q", all)
		}

		h.drop("two._saip")
		h.drop("_uasi-policy")
		mustContain(t, h.exits(3, "plan", "--check"), "drift", "two._saip.example.com", "_uasi-policy.example.com", "missing")
		h.wantValues("two._saip")
		mustContain(t, h.must("rotate"), "drifted")
		h.drop("two._saip")
		h.put("two._saip", 24*time.Hour, two[0])
		mustContain(t, h.must("plan"), "a TTL of 86400, not 300")
		if h.must("apply"); !slices.Equal(h.held(), all) {
			t.Fatalf("after the repair the zone holds %q", h.held())
		}

		h.write("keyzone.yaml", "broken: [")
		h.revokeCachedFor(24*time.Hour, "--state", "state", "two")
		h.wantValues("two._saip")
		mustContain(t, h.must("revoke", "--state", "state", "--yes", "one", "editor", "mail", "billing"), "confirmed")
		h.wantValues("one._saip", "site-verification=theirs")
		h.wantValues("editor._apertoid", "v=APERTOID1; status=revoked")

		h.declare(everyProtocol)
		key, _ := base64.RawURLEncoding.DecodeString(strings.TrimPrefix(two[0], "v=saip1; pk="))
		h.put("two._saip", time.Minute, two[0])
		h.put("copy", time.Minute, "k=ed25519;p="+base64.StdEncoding.EncodeToString(key))
		h.put("copy", time.Minute, "innocent")
		mustContain(t, h.exits(3, "plan", "--check"), "holds a revoked key")
		h.must("rotate")
		h.wantValues("two._saip")
		h.wantValues("copy", "innocent")
		h.settled()
	})
}

func TestProviderRotatesAndRetires(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, []string{"route53", "knot", "zonefile"}, func(t *testing.T, h *hosted) {
		h.declare("domains: {example.com: {saip: {agents: {one: {ttl: 1, drain: 1s}}}}}")
		h.must("apply")
		old := h.values("one._saip")
		if h.must("rotate", "one"); len(h.values("one._saip")) != 2 {
			t.Fatalf("during the rotation: %q", h.values("one._saip"))
		}
		h.awaitStates("one", "retired active", true)
		if now := h.values("one._saip"); len(now) != 1 || now[0] == old[0] {
			t.Fatalf("after the rotation: %q", now)
		}
	})
}

func TestProviderTTLFloorCountsForCaches(t *testing.T) {
	onHosts(t, []string{"cloudflare"}, func(t *testing.T, h *hosted) {
		h.declare("domains: {example.com: {saip: {agents: {one: {ttl: 1, overlap: false}}}}}")
		h.must("apply")
		h.revokeCachedFor(time.Minute, "one")
	})
}

// revocationCalls gives the calls of a revocation. One read and one write of the counter must follow them.
func (h *hosted) revocationCalls() []clouds.Call {
	h.t.Helper()
	calls := h.cloud.Calls()
	last := len(calls) - 2
	if last < 0 || !strings.Contains(calls[last].URL, "_keyzone") || !calls[last+1].Writes() {
		h.t.Fatalf("the counter does not come last in %v", calls)
	}
	return calls[:last]
}

func TestProviderRevocationCost(t *testing.T) {
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(1001))
		h.must("apply")
		expiry := time.Now().Add(25 * time.Hour).Truncate(time.Minute).UTC()
		h.cloud.Sign(expiry)
		h.cloud.Calls()
		mustContain(t, h.must("revoke", "a999"), "confirmed on 1 of 1", "replayed until "+expiry.Format("2006-01-02 15:04"))
		calls := h.revocationCalls()
		if len(calls) > 4 || slices.ContainsFunc(calls, func(call clouds.Call) bool {
			return !call.Writes() && !strings.Contains(call.URL, "a999") && !strings.Contains(call.URL, "/change/")
		}) {
			t.Errorf("one revocation took %v", calls)
		}
		h.must("revoke", "--yes", "*._saip.example.com")
		calls = h.revocationCalls()
		if t.Logf("1,001 revocations took %d calls", len(calls)); len(calls) > 25 || len(h.held()) != 1 {
			t.Errorf("the fleet took %d calls, and left %d records", len(calls), len(h.held()))
		}
	})
}

func TestProviderRevocationOfManyLabelsIsAsCheap(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		for n := range 5 { // each key drains under a label of its own
			h.declare(saipFleet(120) + fmt.Sprintf("    uasi: {keys: {hooks: {labels: dated, public_key: \"%x\"}}}\n", numberedKey(1000+n)))
			h.must("apply")
			h.awaitStates("hooks", "active", true)
		}
		if held := len(h.held()); held != 126 {
			t.Fatalf("the zone holds %d records", held)
		}
		h.cloud.Calls()
		h.must("revoke", "hooks")
		if calls := h.revocationCalls(); len(calls) > 4 || len(h.held()) != 121 {
			t.Errorf("five labels took %v", calls)
		}
	})
}

func deny(part string) func(clouds.Call) clouds.Fault {
	return func(call clouds.Call) clouds.Fault {
		if strings.Contains(call.Method+" "+call.URL, part) {
			return clouds.Deny
		}
		return clouds.None
	}
}

func TestProviderFailureStaysInItsZone(t *testing.T) {
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		h.declare("  example.org: $HOSTED\n" + saipFleet(2) + "  example.org: {saip: {agents: {other: {}}}}\n")
		h.cloud.Fail(func(call clouds.Call) clouds.Fault {
			return max(deny("GET /zones/zone-0/")(call), deny("GET /2013-04-01/hostedzone/Z0/")(call))
		})
		said := h.exits(1, "plan") + h.exits(1, "apply")
		mustContain(t, said, "example.com: ", "permission")
		if h.cloud.Fail(nil); len(h.held()) != 0 || h.states("other") != "active" {
			t.Fatalf("the unread zone holds %q, and the other's key is %s", h.held(), h.states("other"))
		}
		h.must("rotate")
		h.must("status", "--check")

		h.cloud.Fail(deny("POST"))
		refused := h.exits(3, "revoke", "a0")
		mustContain(t, refused, "NOT confirmed", "permission", "every later run keeps trying")
		h.exits(1, "status", "--check")
		h.cloud.Fail(nil)
		h.must("rotate")
		h.wantValues("a0._saip")
		h.must("status", "--check")
		if said += refused + h.must("log", "--json") + h.must("status") + h.read("state/keyzone.db"); strings.Contains(said, clouds.Secret) {
			t.Error("a secret was printed or stored")
		}
	}, "example.org")
}

func TestProviderRevocationOvertakesASlowWrite(t *testing.T) {
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(1))
		arrived, release := make(chan struct{}), make(chan struct{})
		first := make(chan bool, 1)
		first <- true
		close(first)
		h.cloud.Fail(func(call clouds.Call) clouds.Fault {
			if call.Writes() && <-first {
				close(arrived)
				<-release
			}
			return clouds.None
		})
		var apply sync.WaitGroup
		var applied outcome
		apply.Go(func() { applied = h.run("", "apply") })
		<-arrived
		revoked := h.run("", "revoke", "a0")
		close(release)
		if apply.Wait(); revoked.status != 0 || applied.status != 0 {
			t.Fatalf("revoke: %s\napply: %s", revoked, applied)
		}
		h.wantValues("a0._saip")
	})
}

func TestProviderThatHangsDoesNotHoldARevocation(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, []string{"cloudflare"}, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(1))
		h.must("apply")
		h.cloud.Fail(func(clouds.Call) clouds.Fault { <-t.Context().Done(); return clouds.Deny })
		mustContain(t, h.exits(3, "revoke", "a0", "--wait", "1s"), "did not take the change within 5s")
	})
}

func TestProviderZoneIsLeftCleanWhenRemoved(t *testing.T) {
	onHosts(t, []string{"route53", "knot"}, func(t *testing.T, h *hosted) {
		h.put("www", time.Minute, "theirs")
		h.declare("domains: {example.com: {apertoid: {policy: {mode: warn}}, saip: {agents: {one: {ttl: 1, drain: 1s}}}}}")
		h.must("apply")
		h.configure("tsig: {update: {secret: \"${UPDATE_SECRET}\"}}\nzones: {example.org: {nameservers: [ns1.example.net]}}")
		h.must("apply")
		testenv.Eventually(t, "the zone to be dropped", func() error {
			if out := h.must("rotate"); !strings.Contains(h.must("log"), "dropped") {
				return errors.New(out)
			}
			return nil
		})
		if held := h.held(); !slices.Equal(held, []string{"www TXT theirs"}) {
			t.Errorf("the zone holds %q", held)
		}
	})
}

func TestProviderWaitsForInSync(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	h, cloud := newHosted(t, "zonefile"), clouds.NewRoute53(t, "example.com")
	h.settings = cloudSettings("route53", &cloud.Cloud)
	h.declare(saipFleet(1))
	cloud.StayPending(2)
	mustContain(t, h.exits(3, "apply", "--wait", "0"), "INSYNC")
	if h.states("a0") != "pending" {
		t.Fatal("the key is in use before the change is INSYNC")
	}
	if h.must("rotate"); h.states("a0") != "active" {
		t.Fatal("the key is not active")
	}
}

func TestProviderWarnings(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	h, cloud := newHosted(t, "zonefile"), clouds.NewCloudflare(t, 200, "example.com")
	h.settings = cloudSettings("cloudflare", &cloud.Cloud)
	h.declare(saipFleet(170))
	mustContain(t, h.exits(0, "plan"), "171 records of its quota of 200", "_saip.example.com under")
	h.must("apply")
	mustContain(t, h.exits(0, "status"), "not signed by its provider")
	cloud.Sign(time.Now().Add(time.Hour))
	if h.must("rotate"); strings.Contains(h.exits(0, "status"), "not signed") {
		t.Error("a signed zone is warned of")
	}
	h.declare(saipFleet(210))
	mustContain(t, h.exits(1, "apply"), "quota is used up")
	h.must("revoke", "a0")

	h.edit(cloud.URL, "${NO_SUCH_ENDPOINT}")
	mustContain(t, h.exits(2, "apply", "--state", "fresh"), "NO_SUCH_ENDPOINT")
	if _, err := os.Stat(h.path("fresh")); err == nil {
		t.Error("a state was made")
	}
}

func TestProviderAmbiguousZoneNeedsItsID(t *testing.T) {
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(1))
		_, id, _ := strings.Cut(h.exits(1, "apply"), "set zone_id to one of ")
		id, _, _ = strings.Cut(id, ",")
		h.edit("endpoint:", "zone_id: "+id+", endpoint:")
		h.must("apply")
		h.wantValues("a0._saip", saipValue(0))
	}, "example.com")
}

func TestProviderZoneFileReloads(t *testing.T) {
	onHosts(t, []string{"zonefile"}, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(2))
		h.edit("path:", "reload: [./reload], path:")
		h.write("reload", "#!/bin/sh\necho 'no such server' >&2; exit 1\n")
		mustContain(t, h.exits(1, "apply"), "reload failed", "no such server")
		if h.states("a0") != "pending" {
			t.Fatal("the key is in use though the reload failed")
		}
		h.write("reload", "#!/bin/sh\necho $KEYZONE_ZONE >> reloads\n")
		h.must("rotate")
		mustContain(t, h.must("revoke", "a0"), "keys.zone back; no nameserver was asked")
		if h.settled(); h.read("reloads") != "example.com\nexample.com\n" {
			t.Errorf("reloads: %q", h.read("reloads"))
		}
		h.write("main.zone", "$TTL 60\n@ SOA ns.example.net. admin 1 7200 900 1209600 60\n@ NS ns.example.net.\n$INCLUDE keys.zone\n")
		compile := h.command("-o", "-", "example.com", "main.zone")
		compile.Path = testenv.Program(t, "named-compilezone")
		compile.Args[0] = compile.Path
		out, _ := compile.CombinedOutput()
		mustContain(t, string(out), saipValue(1), "OK")
	})
}

func TestProviderUnderServe(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, []string{"route53"}, func(t *testing.T, h *hosted) {
		h.declare("domains: {example.com: {saip: {agents: {one: {ttl: 1, drain: 1s}}}}}")
		h.serve()
		h.awaitStates("one", "active", false)
		h.must("rotate", "one")
		h.cloud.Calls()
		h.awaitStates("one", "retired active", false)
		if calls := h.cloud.Calls(); slices.ContainsFunc(calls, func(call clouds.Call) bool { return strings.Contains(call.URL, "hostedzonesbyname") }) {
			t.Errorf("the scheduler lists the zone on every run: %v", calls)
		}
	})
}

func TestProviderTakesOverFromAnother(t *testing.T) {
	onHosts(t, []string{"cloudflare", "bind"}, func(t *testing.T, h *hosted) {
		h.write("example.com.zone", "$TTL 60\n@ SOA ns.example.net. admin 1 7200 900 1209600 60\n@ NS ns.example.net.\nwww TXT theirs\n")
		h.put("www", time.Minute, "theirs")
		provider := h.settings
		for _, h.settings = range []string{"{provider: {type: zonefile, path: keys.zone}}", "{file: example.com.zone}", provider} {
			h.declare(everyProtocol)
			h.must("apply", "--no-parent-ds")
		}
		if h.wantValues("www", "theirs"); len(h.held()) != 10 {
			t.Errorf("the zone holds %q", h.held())
		}
		h.settled()
		if reply := ask(t, h.nameserver, "example.com", dns.TypeDNSKEY); len(reply.Answer) > 0 {
			t.Errorf("keyzone's own DNSKEY went to the provider: %v", reply)
		}
	})
}
