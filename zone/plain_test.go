package zone

import (
	"bytes"
	"strings"
	"testing"

	"github.com/miekg/dns"
)

func FuzzPlainName(f *testing.F) {
	for _, text := range []string{"a.B.", ".", "a..b", "a..", `a\.b`, "é.x y", strings.Repeat("a", 63), strings.Repeat("a", 64), strings.Repeat("a.", 127), strings.Repeat("a.", 127) + "a"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var wire [2 * maxName]byte
		end, err := dns.PackDomainName(dns.Fqdn(text), wire[:], 0, nil, false)
		lowerASCII(wire[:])
		if name := plainName(text); name != "" && (err != nil || string(name) != string(wire[:end])) {
			t.Fatalf("%q gives %q, and the library %q, %v", text, string(name), wire[:min(end, len(wire))], err)
		}
	})
}

func TestOnlyCapitalsAreLoweredInEveryPlace(t *testing.T) {
	for at := range 20 {
		for c := range 256 {
			got, want := bytes.Repeat([]byte("a"), 20), bytes.Repeat([]byte("a"), 20)
			if got[at], want[at] = byte(c), byte(c); 'A' <= c && c <= 'Z' {
				want[at] += 'a' - 'A'
			}
			if lowerASCII(got); !bytes.Equal(got, want) {
				t.Fatalf("byte %#x at %d gives %q", c, at, got)
			}
		}
	}
}
