package e2e

import (
	"encoding/base64"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
)

func paddedKey(n int) string { return base64.StdEncoding.EncodeToString(numberedKey(n)) }

func apertoIDValue(n int) string {
	return "v=APERTOID1;url=https://example.com/a;k=ed25519;pk=" + strings.TrimSuffix(paddedKey(n), "=") + ";exp=4102444800"
}

func TestImportThenApplyLeavesOneRecord(t *testing.T) {
	onHosts(t, allKinds, func(t *testing.T, h *hosted) {
		published := map[string]string{
			"_saip":             "v=saip1;re=re.example.net;asn=64496,64497;ip=192.0.2.0/24",
			"007._saip":         strings.ReplaceAll(saipValue(1), " ", "") + ";aloi=crawl;aloi-scope=/a/*,/b",
			"hooks._uasi":       "v=UASI1;k=ed25519;t=y;n=a: \"b\" #c;p=" + paddedKey(2),
			"_uasi-policy":      "v=UASI1;pct=50;p=report;rua=mailto:a@example.com",
			"_apertoid":         "v=APERTOID1;p=warn",
			"editor._apertoid":  apertoIDValue(3),
			"plain._apertoid":   "v=APERTOID1;url=https://example.com/b",
			"s1.eu._domainkey":  "k=ed25519;p=" + paddedKey(4),
			"broken._saip":      "v=saip1; pk=short",
			"gone._domainkey":   "v=DKIM1; p=",
			"twin._domainkey":   "v=DKIM1; k=ed25519; p=" + paddedKey(4),
			"unrelated._status": "hello",
		}
		for label, value := range published {
			h.put(label, 10*time.Minute, value)
		}
		h.declare("")
		result := h.run("", "import", "example.com")
		mustContain(t, result.stderr, "broken._saip", "gone._domainkey", "twin._domainkey")
		h.declare(result.stdout)
		h.must("apply")
		for label, value := range published {
			left := strings.Contains(result.stderr, " "+label+".") || label == "unrelated._status"
			if now := h.values(label); len(now) != 1 || left != (now[0] == value) {
				t.Errorf("%s holds %q", label, now)
			}
		}
		mustContain(t, h.values("hooks._uasi")[0]+h.values("007._saip")[0], paddedKey(2), "t=y", `a: "b" #c`, "/a/*,/b")
		h.settled()
		if again := h.must("import", "example.com"); strings.Contains(again, "public_key") {
			t.Errorf("a second import gives:\n%s", again)
		}
		h.must("revoke", "007")
		h.wantValues("007._saip")
	})
}

func TestRevokeUnmanagedAtAProvider(t *testing.T) {
	onHosts(t, allKinds, func(t *testing.T, h *hosted) {
		h.declare(saipFleet(1))
		h.must("apply")
		h.put("old._saip", time.Hour, saipValue(7))
		h.put("old._saip", time.Hour, "verification="+paddedKey(10))
		h.put("old._apertoid", time.Hour, apertoIDValue(8))
		h.exits(2, "revoke", "old._saip.example.com")
		for _, name := range []string{"www.example.com", "none._saip.example.com", "a0._saip.example.com", "a._saip.example.org", "*._saip.example.com"} {
			h.exits(2, "revoke", "--unmanaged", name)
		}
		if h.must("revoke", "--unmanaged", "--dry-run", "old._saip.example.com"); len(h.values("old._saip")) != 2 {
			t.Fatal("a dry run changed the zone")
		}
		h.revokeCachedFor(time.Hour, "--unmanaged", "old._saip.example.com", "--reason", "leaked")
		h.wantValues("old._saip", "verification="+paddedKey(10))
		for range 2 {
			h.must("revoke", "--unmanaged", "old._apertoid.example.com")
			h.wantValues("old._apertoid", "v=APERTOID1; status=revoked")
		}
		mustContain(t, h.must("log", "old._saip.example.com"), "unmanaged", "leaked")

		h.put("a0._saip", 5*time.Minute, saipValue(9))
		mustContain(t, h.exits(0, "plan"), "a0._saip.example.com also holds a record")
		mustContain(t, h.must("revoke", "--unmanaged", "a0._saip.example.com"), "still works")
		h.wantValues("a0._saip", saipValue(0))

		h.put("back._saip", time.Hour, saipValue(7))
		h.must("rotate")
		h.wantValues("back._saip")
		h.settled()
		h.declare(saipFleet(8))
		mustContain(t, h.exits(2, "apply"), "was revoked")
	})
}

func TestImportAndRevokeUnmanagedInAZoneFile(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	s := newSite(t, "zones: {example.com: {file: example.com.zone}}")
	file := "$TTL 60\n@ SOA ns.example.net. admin 1 7200 900 1209600 60\n@ NS ns.example.net.\n" +
		"old._saip TXT \"" + saipValue(1) + "\"\nmail._domainkey TXT \"v=DKIM1; k=ed25519; p=" + paddedKey(2) + "\"\n" +
		"esp._domainkey CNAME key.example.net.\nplain._apertoid TXT \"v=APERTOID1; url=https://example.com/b\"\n"
	s.write("example.com.zone", file)
	mustContain(t, s.exits(0, "import", "example.com"), paddedKey(1), "delegate: key.example.net", "remove the adopted records")
	s.serve()
	want := map[string]string{
		"old._saip.example.com": "", "mail._domainkey.example.com": "v=DKIM1; p=", "esp._domainkey.example.com": "v=DKIM1; p=",
		"plain._apertoid.example.com": "v=APERTOID1; status=revoked",
	}
	for name := range want {
		mustContain(t, s.must("revoke", "--unmanaged", name), "confirmed on 1 of 1", "replayed until")
	}
	s.write("example.com.zone", file+"www A 192.0.2.1\n")
	s.must("apply")
	for name, value := range want {
		if got := s.txt(name); got != value {
			t.Errorf("%s holds %q, want %q", name, got, value)
		}
	}
	s.judgeExport("example.com")
}
