package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/test/clouds"
)

// referral gives the NS and DS records that a parent has for _saip.example.com.
func referral(t *testing.T, parent string) string {
	const child = "_saip.example.com"
	return fmt.Sprint(ask(t, parent, child, dns.TypeNS).Ns, ask(t, parent, child, dns.TypeDS).Answer)
}

func TestProviderFleetMovesToAServedChild(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, serverKinds, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(250))
		h.must("apply")
		child := fmt.Sprintf("  _saip.example.com: {nameservers: [ns1.example.net], confirm: [%q]}\n", h.dns)
		h.declare(child + saipFleet(250))
		// Nothing leaves the parent until the child answers.
		if h.exits(3, "apply", "--wait", "0"); len(h.held()) != 251 {
			t.Fatalf("the parent holds %d records", len(h.held()))
		}
		h.serve()
		testenv.Eventually(t, "the delegation", func() error {
			if result := h.run("", "status", "--check"); result.status != 0 || len(h.held()) != 2 {
				return fmt.Errorf("%d records; %s", len(h.held()), result)
			}
			return nil
		})
		digest := strings.Fields(h.must("zone", "ds", "_saip.example.com"))
		mustContain(t, referral(t, h.nameserver), "ns1.example.net.", strings.ToUpper(digest[len(digest)-1]))
		mustContain(t, h.txt("a7._saip.example.com")+h.txt("_saip.example.com"), saipValue(7), "re=re.example.net")
		h.settled()
	})
}

func TestProviderFleetMovesToAHostedChild(t *testing.T) {
	onHosts(t, slices.Concat(serverKinds, laterKinds), func(t *testing.T, h *hosted) {
		// The child has its own provider at first, since one server would answer for its names from the start.
		child := clouds.NewRoute53(t, "_saip.example.com")
		child.Sign(time.Now().Add(time.Hour))
		h.declare(saipFleet(3))
		h.must("apply")
		h.declare("  _saip.example.com: " + cloudSettings("route53", &child.Cloud) + "\n" + saipFleet(3))
		h.must("apply")
		if mustContain(t, referral(t, h.nameserver), "ns.cloud.example.", clouds.DS); len(h.held()) != 2 {
			t.Errorf("the parent holds %q", h.held())
		}
		mustContain(t, fmt.Sprint(texts(ask(t, child.DNS, "a1._saip.example.com", dns.TypeTXT))), saipValue(1))
		h.settled()
		h.must("revoke", "a1")
	})
}

func TestProviderHoldsParentAndChild(t *testing.T) {
	onHosts(t, serverKinds, func(t *testing.T, h *hosted) {
		h.declare("  _saip.example.com: $HOSTED\n" + saipFleet(3))
		h.must("apply")
		if held := h.held(); len(held) != 1 || !strings.HasPrefix(held[0], "_saip NS ns.") {
			t.Errorf("the parent holds %q", held)
		}
		h.wantValues("a1._saip", saipValue(1))
		h.settled()
		h.edit("_saip.example.com: {", "_saip.example.com: {nameservers: [other.example.net], ")
		if h.must("apply"); !slices.Equal(h.held(), []string{"_saip NS other.example.net."}) {
			t.Errorf("the parent holds %q", h.held())
		}
	}, "_saip.example.com")
}

func TestProviderChildUnderAServedParent(t *testing.T) {
	onHosts(t, cloudKinds, func(t *testing.T, h *hosted) {
		h.cloud.Sign(time.Now().Add(time.Hour))
		h.configure("zones:\n  example.com: {nameservers: [ns1.example.net]}\n  _saip.example.com: " + h.settings + "\n" + saipFleet(1))
		h.must("apply")
		mustContain(t, strings.ToUpper(h.must("zone", "export", "example.com")), "NS.CLOUD.EXAMPLE.", clouds.DS)
		h.judgeExport("example.com")
	}, "_saip.example.com")
}
