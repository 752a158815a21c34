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

func TestProviderCheckLeavesTheZoneAsItWas(t *testing.T) {
	onHosts(t, slices.Concat(cloudKinds, laterKinds, []string{"knot", "zonefile"}), func(t *testing.T, h *hosted) {
		h.declare("domains: {example.com: {saip: {agents: {one: {}, two: {}}}}, mail.example.com: {dkim: {keys: {s1: {algorithm: ed25519}}}}}")
		h.must("apply")
		h.put("_keyzone-check._saip", time.Minute, "theirs")
		before := h.held()
		h.put("_keyzone-check._saip", time.Minute, "keyzone-check=left-by-a-crash")
		said := h.must("check", "example.com")
		mustContain(t, said, ": ok", "_keyzone-check._saip.example.com", "_keyzone-check._domainkey.mail.example.com")
		if strings.Count(said, "shown in") != 2 || strings.Count(said, "removed in") != 2 || !slices.Equal(h.held(), before) {
			t.Errorf("%s\nhas left %q", said, h.held())
		}
	})
}

func TestProviderCheckFindsWhatWouldStopARevocation(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	h, cloud := newHosted(t, "zonefile"), clouds.NewRoute53(t, "example.com")
	h.settings = cloudSettings("route53", &cloud.Cloud)
	h.declare("domains: {example.com: {saip: {agents: {one: {}}}, uasi: {keys: {hooks: {}}}}}")
	h.must("apply")
	mustContain(t, h.exits(2, "check", "www.example.com"), "no zone www.example.com", "in the zone example.com")

	cloud.DenyName("_keyzone-check._uasi.example.com")
	result := h.run("", "check", "example.com", "--json")
	probes := decode[struct {
		Hosts []struct {
			Probes []struct {
				RemovedMS *int `json:"removed_ms"`
				Problems  []string
			}
		}
	}](t, result.stdout).Hosts[0].Probes
	if result.status != 1 || probes[0].RemovedMS == nil || !strings.Contains(fmt.Sprint(probes[1].Problems), "route53:ChangeResourceRecordSets") {
		t.Errorf("with one prefix denied: %s", result)
	}
	cloud.DenyName("")

	writes := 0
	cloud.Fail(func(call clouds.Call) clouds.Fault {
		if call.Writes() {
			writes++
		}
		return map[bool]clouds.Fault{true: clouds.Deny}[call.Writes() && writes > 1]
	})
	mustContain(t, h.exits(1, "check", "example.com"), "FAILED", "could not be removed", "the next check removes it")
	cloud.Fail(nil)

	stale := clouds.NewRoute53(t, "example.com")
	h.edit("confirm: [", fmt.Sprintf("confirm: [%q, ", stale.DNS))
	h.run("", "apply", "--wait", "0")
	mustContain(t, h.exits(1, "check", "example.com", "--wait", "0"), stale.DNS+": it does not serve the record")
	if left := texts(ask(t, cloud.DNS, "_keyzone-check._saip.example.com", dns.TypeTXT)); len(left) > 0 {
		t.Errorf("left %q", left)
	}
}

func TestCheckOfAServedZone(t *testing.T) {
	t.Parallel()
	s := newSite(t, smallSite)
	s.must("apply")
	mustContain(t, s.exits(1, "check", "example.com"), "start `keyzone serve`")
	s.serve()
	mustContain(t, s.must("check", "example.com"), "ok on 1 nameserver", "removed in")
	if s.must("status", "--check"); strings.Contains(s.must("zone", "export", "example.com"), "keyzone-check") {
		t.Error("a probe record is left")
	}
}

func TestProviderProgramIsJudgedByDNS(t *testing.T) {
	testenv.OnlyLong(t)
	onHosts(t, []string{"exec"}, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(2))
		h.must("apply")
		honest := h.read("host")
		h.write("host", strings.Replace(honest, "exec ", `request=$(cat); case $request in *'"write"'*) exit 0; esac; printf %s "$request" | `, 1))
		mustContain(t, h.exits(3, "revoke", "a0", "--wait", "0"), "NOT confirmed", "still serves")
		h.write("host", strings.Replace(honest, "exec ", `request=$(cat); printf %s "$request" | `, 1)+`case $request in *'"write"'*) exit 9; esac`)
		h.must("rotate")
		mustContain(t, h.must("revoke", "a1"), "confirmed on 1 of 1")
		h.wantValues("a0._saip")
		h.wantValues("a1._saip")
		h.edit("./host", "./missing")
		mustContain(t, h.exits(1, "plan"), "cannot be run")
	})
}

func TestProviderProfileAndRoleForEachZone(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	const role = "arn:aws:iam::111122223333:role/dns"
	h, own, other := newHosted(t, "zonefile"), clouds.NewRoute53(t, "example.com"), clouds.NewRoute53(t, "example.org")
	other.RequireRole(role)
	h.write("aws", fmt.Sprintf("[dns]\naws_access_key_id = %s\naws_secret_access_key = %s\n", clouds.KeyID, clouds.Secret))
	h.env = append(h.env, "AWS_ACCESS_KEY_ID=AKIDOTHER", "AWS_SHARED_CREDENTIALS_FILE="+h.path("aws"), "AWS_ENDPOINT_URL_STS="+other.URL, "EXTERNAL="+clouds.Secret)
	h.settings = strings.Replace(cloudSettings("route53", &own.Cloud), "endpoint", "profile: dns, endpoint", 1)
	assumed := strings.Replace(cloudSettings("route53", &other.Cloud), "endpoint", `profile: dns, role_arn: "`+role+`", external_id: "${EXTERNAL}", endpoint`, 1)
	h.declare("  example.org: " + assumed + "\n" + saipFleet(1) + "  example.org: {saip: {agents: {other: {}}}}\n")
	h.must("apply")
	mustContain(t, h.must("revoke", "--yes", "a0", "other"), "confirmed")
	h.edit("profile: dns", "profile: typo")
	mustContain(t, h.exits(1, "plan"), "example.com", "typo")
	h.edit(role, "dns")
	mustContain(t, h.exits(2, "plan"), "keyzone.yaml:", "arn:aws:iam::ACCOUNT:role/NAME")
}
