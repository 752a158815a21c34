package config

import (
	"slices"
	"strings"
	"testing"
)

func TestScope(t *testing.T) {
	for _, c := range []struct {
		pattern, name string
		fits          bool
	}{
		{"*", "_saip.example.com", true},
		{"Washer-*._saip.example.com.", "washer-1._saip.example.com", true},
		{"washer-*._saip.example.com", "washer-1._uasi.shop._saip.example.com", false},
		{"washer-*._saip.example.com", "a.washer-1._saip.example.com", false},
		{"washer-*._saip.example.com", "washer-1._saip.example.com.example.org", false},
		{"washer-[0-4]._saip.example.com", "washer-5._saip.example.com", false},
		{"*._saip.example.com", "_saip.example.com", false},
		{"*.example.com", "a._saip.shop.example.com", true},
		{"*.example.com", "a._saip.badexample.com", false},
		{"*.example.com", `a._saip.bad\.example.com`, false},
		{"*.bücher.example", "a._saip.xn--bcher-kva.example", true},
		{"a._saip.*.example", "a._saip.0/25.example", true},
		{"mail.2026", "mail.2026._domainkey.example.com", false},
	} {
		pattern, err := ParsePattern(c.pattern)
		if got := (Scope{pattern}).HasText(c.name); err != nil || got != c.fits {
			t.Errorf("%s on %s: got %v, %v", c.pattern, c.name, got, err)
		}
	}
	for _, bad := range []string{"", ".", "washer-*", "[.example.com", `a\.b.example.com`} {
		if _, err := ParsePattern(bad); err == nil {
			t.Errorf("%q is taken for a pattern", bad)
		}
	}
}

// Paging looks only under a scope's prefixes, so no name in the scope may lie elsewhere.
func FuzzScopePrefixes(f *testing.F) {
	f.Add("washer-*._saip.example.com", "w?sher-1._saip.example.com", "washer-1._saip.example.com")
	f.Fuzz(func(t *testing.T, a, b, text string) {
		first, errA := ParsePattern(a)
		second, errB := ParsePattern(b)
		name, err := ParseName(text)
		if scope := (Scope{first, second}); errA == nil && errB == nil && err == nil && scope.Has(name) &&
			!slices.ContainsFunc(scope.Prefixes(), func(prefix string) bool { return strings.HasPrefix(name.Bare(), prefix) }) {
			t.Fatalf("%s is in %v, and under none of %q", name, scope, scope.Prefixes())
		}
	})
}
