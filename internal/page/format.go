package page

import (
	"math"
	"strconv"
	"time"

	"github.com/keyzone/keyzone/internal/console"
	"github.com/keyzone/keyzone/internal/uasireport"
)

func stamp(at time.Time) string {
	if at.IsZero() {
		return ""
	}
	return at.UTC().Format(time.DateTime)
}

func relative(at, now time.Time) string {
	switch length := at.Sub(now).Abs(); {
	case length < time.Second:
		return "now"
	case at.Before(now):
		return console.Span(length) + " ago"
	default:
		return "in " + console.Span(length)
	}
}

// span gives how long it is until a time.
func span(until, now time.Time) string {
	return console.Span(max(until.Sub(now), 0).Round(time.Second))
}

// number puts commas between the thousands.
func number(count int) string {
	digits := strconv.Itoa(count)
	for i := len(digits) - 3; i > 0; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

func count(n uasireport.Count) string { return number(int(min(n, math.MaxInt))) }
