package records

import (
	"regexp"
	"strings"
	"testing"
)

func FuzzValuesFitTheirGrammar(f *testing.F) {
	const label = `[a-zA-Z0-9]([a-zA-Z0-9-]{0,61}[a-zA-Z0-9])?`
	host := regexp.MustCompile(`^(` + label + `\.)*` + label + `\.?$`)
	rate := regexp.MustCompile(`^[0-9]+(\.[0-9]+)?/[a-z]+$`)
	for _, seed := range []string{
		"", ".", "a", "A.b-c.", "a..", "a..b", ".a", "-a", "a-", "a.-", "a_b", "a b", "\u017f.example", "\u212a.example",
		strings.Repeat("a", 63), strings.Repeat("a", 64), strings.Repeat("a.", 127), strings.Repeat("a.", 127) + "a",
		"10/sec", "0.5/min", "10", "10/", "/sec", "1./sec", ".5/sec", "1.2.3/sec", "10/Sec", "1/a/b", "+1/sec",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, value string) {
		if want := host.MatchString(value) && len(value) <= 254; isHostName(value) != want {
			t.Errorf("%q as a host name: want %t", value, want)
		}
		if want := rate.MatchString(value); isRate(value) != want {
			t.Errorf("%q as a rate: want %t", value, want)
		}
	})
}

// Every pair of bytes is tried, since one byte's carry could hide its neighbour in a word.
func TestAControlCharacterIsFoundInEveryPlace(t *testing.T) {
	isControl := func(c byte) bool { return c < ' ' || c == 0x7f }
	for at := range 17 {
		text := []byte(strings.Repeat("a", 18))
		for pair := range 1 << 16 {
			text[at], text[at+1] = byte(pair), byte(pair>>8)
			if want := isControl(text[at]) || isControl(text[at+1]); hasControl(string(text), false) != want {
				t.Fatalf("%q: want %t", text, want)
			}
		}
	}
}
