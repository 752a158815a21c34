package console

import (
	"fmt"
	"math"
	"time"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/rotation"
)

// Count gives a number with its noun, which is "identity" or takes an s.
func Count(n int, noun string) string {
	switch {
	case n == 1:
	case noun == "identity":
		noun = "identities"
	default:
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

// Span gives a length of time in its largest unit that is not too coarse.
func Span(d time.Duration) string {
	switch {
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	case d < 2*time.Minute:
		return fmt.Sprintf("%.0f s", math.Round(d.Seconds()))
	case d < 2*time.Hour:
		return fmt.Sprintf("%.0f min", math.Round(d.Minutes()))
	case d < 72*time.Hour:
		return fmt.Sprintf("%.0f h", math.Round(d.Hours()))
	}
	return fmt.Sprintf("%.0f days", math.Round(d.Hours()/24))
}

// Bound gives a time that something lasts until. It rounds up, so that it stays true.
func Bound(at, now time.Time) string {
	if at.Sub(now) < time.Hour {
		return ceil(at, time.Second).Format("15:04:05 UTC")
	}
	return ceil(at, time.Minute).Format("2006-01-02 15:04 UTC")
}

func ceil(at time.Time, unit time.Duration) time.Time { return at.UTC().Add(unit - 1).Truncate(unit) }

// Until gives a time with how far off it is.
func Until(at, now time.Time) string {
	if !at.After(now) {
		return "now"
	}
	return fmt.Sprintf("%s (in %s)", Bound(at, now), Span(max(at.Sub(now), time.Second)))
}

// DurationFlag takes the configuration's form of a duration, and Go's too.
type DurationFlag time.Duration

func (d *DurationFlag) Type() string { return "DURATION" }

func (d *DurationFlag) String() string {
	if length := time.Duration(*d); length == 0 {
		return "0" // which the help takes for no default
	} else if length >= 24*time.Hour {
		return fmt.Sprintf("%.0fd", length.Hours()/24)
	}
	return fmt.Sprintf("%.0fs", time.Duration(*d).Seconds())
}

func (d *DurationFlag) Set(text string) error {
	length, err := rotation.ParseDuration(text)
	if short, goErr := time.ParseDuration(text); err != nil && goErr == nil && short >= 0 {
		length, err = short, nil
	}
	*d = DurationFlag(length)
	return err
}

// TimeFlag takes RFC 3339, a date, or a Unix time.
type TimeFlag struct{ time.Time }

func (t *TimeFlag) Type() string { return "TIME" }

func (t *TimeFlag) String() string {
	if t.IsZero() {
		return ""
	}
	return t.Format(time.RFC3339)
}

func (t *TimeFlag) Set(text string) (err error) {
	t.Time, err = config.ParseTime(text)
	return err
}
