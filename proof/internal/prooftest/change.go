package prooftest

import (
	"context"
	"math/rand/v2"
	"time"
)

// awkward holds the pieces that a careless canonical form would drop or fold.
var awkward = []string{"a", "A", "b", " ", " ", "\t", "\r", "\n", "\r\n", "\x00", "\u00a0", "\xff", ",", ":", "/", "%20", "%2f", "%2F", "?", "."}

// Text gives a few awkward pieces.
func Text(random *rand.Rand) (text string) {
	for range random.IntN(5) {
		text += awkward[random.IntN(len(awkward))]
	}
	return text
}

// Change adds, removes or replaces something, often at an end.
func Change(random *rand.Rand, text string) string {
	for {
		at := []int{0, len(text), random.IntN(len(text) + 1)}[random.IntN(3)]
		piece := []string{"", awkward[random.IntN(len(awkward))]}[min(random.IntN(3), 1)]
		if changed := text[:at] + piece + text[min(at+random.IntN(2), len(text)):]; changed != text {
			return changed
		}
	}
}

// Forgetful is a replay cache that keeps nothing, so that a test's failures cannot be replays.
type Forgetful struct{}

// Add implements proof.ReplayCache.
func (Forgetful) Add(context.Context, string, time.Duration) (bool, error) { return true, nil }
