package fields

import (
	"slices"
	"testing"
)

func TestOnlyWhatIsStoredDiffers(t *testing.T) {
	type stored struct {
		TTL   int      `json:"ttl,omitempty"`
		Ring  []string `json:"ring,omitempty"`
		Cache int      `json:"-"`
	}
	a, b := stored{Ring: []string{}, Cache: 1}, stored{TTL: 1}
	for _, got := range [][]string{Differing(a, b), Differing(b, a)} {
		if !slices.Equal(got, []string{"ttl"}) {
			t.Error(got)
		}
	}
}
