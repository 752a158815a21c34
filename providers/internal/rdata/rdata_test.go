package rdata

import (
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/miekg/dns"
)

func FuzzQuote(f *testing.F) {
	for _, seed := range []string{"", `"`, `a\`, `\123`, "\x00\xff", strings.Repeat("é", 300), `"a" "b"`, "1 2 3 abcd"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		Parse(dns.TypeDS, value)
		for _, dialect := range []Dialect{{Base: 8}, {Base: 10, UTF8: true}} {
			dialect.Unquote(value)
			text := dialect.Quote(value)
			if got := dialect.Unquote(text); got != value || !utf8.ValidString(text) {
				t.Fatalf("%+v writes %q as %q, and reads %q", dialect, value, text, got)
			}
		}
	})
}
