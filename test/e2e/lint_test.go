package e2e

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/test/peers"

	"github.com/keyzone/keyzone/internal/testenv"
)

func TestLiveLintThroughUnbound(t *testing.T) {
	testenv.OnlyLong(t)
	t.Parallel()
	parent := newRegistry(t)
	s := newSite(t, "zones:\n  example.com: {file: base.zone}\ndomains:\n  example.com:\n    uasi: {policy: {mode: enforce}, keys: {hooks: {rotate: 90d}}}")
	s.write("base.zone", richZone+`bad._uasi TXT "v=UASI1; k=ed25519; p=AAAA"`+"\n")
	s.serve()
	ds := s.must("zone", "ds", "example.com")
	parent.setDS(ds)
	_, port, _ := strings.Cut(s.dns, ":")
	live := func() []string { // with a cold cache
		cache := peers.Unbound(t, peers.Resolver{Stubs: map[string]string{"com": parent.dns, "example.com": s.dns}, Anchors: []string{parent.must("zone", "ds", "com")}})
		return []string{"lint", "--live", "example.com", "--resolver", cache.Addr, "--port", port}
	}
	args := live()
	s.must(args...)
	mustContain(t, s.exits(1, append(args, "bad._uasi")...), "bad._uasi.example.com")

	// The configured selector is looked for, under the label that the state knows.
	other := newSite(t, "zones:\n  example.com: {file: base.zone}")
	other.write("base.zone", richZone)
	other.serve()
	mustContain(t, s.exits(1, "lint", "--live", "example.com", "--server", other.dns), "hooks-")
	mustContain(t, s.exits(1, "lint", "--live", "example.com", "--server", s.dns, "--server", other.dns), "DNSKEY")

	parent.setDS(other.must("zone", "ds", "example.com"))
	mustContain(t, s.exits(1, live()...), "DS")
}
