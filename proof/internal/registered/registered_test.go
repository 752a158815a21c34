package registered

import "testing"

func TestDomain(t *testing.T) {
	for name, want := range map[string]string{
		"a._uasi.b.example.com": "example.com", "example.co.uk": "example.co.uk", "a.b.github.io": "github.io",
		"a.b.c.compute.amazonaws.com": "amazonaws.com", "a.b.test": "b.test", "com": "com", "": "",
	} {
		if got := Domain(name); got != want {
			t.Errorf("%q: %q", name, got)
		}
	}
}
