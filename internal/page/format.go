package page

import (
	"fmt"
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
	length := at.Sub(now).Abs()
	amount := fmt.Sprintf("%.0f days", length.Hours()/24)
	switch {
	case length < time.Second:
		return "now"
	case length < 2*time.Minute:
		amount = fmt.Sprintf("%.0f s", length.Seconds())
	case length < 2*time.Hour:
		amount = fmt.Sprintf("%.0f min", length.Minutes())
	case length < 3*day:
		amount = fmt.Sprintf("%.0f h", length.Hours())
	}
	if at.Before(now) {
		return amount + " ago"
	}
	return "in " + amount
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
