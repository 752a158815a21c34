package rotation

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"github.com/keyzone/keyzone/internal/lazy"
)

const day = 24 * time.Hour

var (
	durationForm = lazy.Regexp(`^(\d+[smhdw] ?)+$`)
	durationPart = lazy.Regexp(`(\d+)([smhdw])`)
	units        = map[string]time.Duration{"s": time.Second, "m": time.Minute, "h": time.Hour, "d": day, "w": 7 * day}
)

// ParseDuration reads whole numbers with the units s, m, h, d and w, as in 90d
// or 1h30m, or a bare number of seconds.
func ParseDuration(text string) (time.Duration, error) {
	form := strings.ToLower(text)
	if strings.Trim(form, "0123456789") == "" {
		form += "s"
	}
	if !durationForm().MatchString(form) {
		return 0, fmt.Errorf("%q is not a duration: write a whole number with s, m, h, d or w, such as 90d", text)
	}
	var seconds float64
	for _, part := range durationPart().FindAllStringSubmatch(form, -1) {
		count, _ := strconv.ParseFloat(part[1], 64)
		seconds += count * units[part[2]].Seconds()
	}
	if seconds > math.MaxInt32 {
		return 0, fmt.Errorf("%q is too long: the limit is 68 years", text)
	}
	return time.Duration(seconds) * time.Second, nil
}

// Schedule says when keys rotate.
type Schedule struct {
	every time.Duration
	cron  cron.Schedule
}

// scheduleEpoch is where checks of a schedule start, so that they do not depend on the day.
var scheduleEpoch = time.Date(2024, time.January, 1, 0, 0, 0, 0, time.UTC)

// ParseSchedule reads an interval or a five-field cron expression. The
// expression is in UTC unless it starts with CRON_TZ=.
func ParseSchedule(text string) (Schedule, error) {
	text = strings.TrimSpace(text)
	if fields := strings.Fields(text); len(fields) < 3 && !slices.ContainsFunc(fields, func(field string) bool { return field[0] == '@' }) {
		every, err := ParseDuration(text)
		if err == nil && every == 0 {
			err = errors.New("the interval must be one second or more")
		}
		return Schedule{every: every}, err
	}
	expression := text
	if !strings.HasPrefix(text, "TZ=") && !strings.HasPrefix(text, "CRON_TZ=") {
		expression = "CRON_TZ=UTC " + text
	}
	parsed, err := cron.ParseStandard(strings.Join(strings.Fields(expression), " "))
	if err != nil {
		return Schedule{}, fmt.Errorf("%q is not a cron expression: %w", text, err)
	}
	if parsed.Next(scheduleEpoch).IsZero() {
		return Schedule{}, fmt.Errorf("the cron expression %q names no day that exists", text)
	}
	return Schedule{cron: parsed}, nil
}

// After gives the first rotation after a key became active. However many have
// been missed since, only this one is owed.
func (s Schedule) After(active time.Time) time.Time {
	if s.cron == nil {
		return active.Add(s.every)
	}
	if next := s.cron.Next(active); !next.IsZero() {
		return next.UTC()
	}
	return active.AddDate(5, 0, 0) // as far as the library looks
}

// shortestSpan is the least time that count rotations in a row can take.
func (s Schedule) shortestSpan(count int) time.Duration {
	const (
		samples = 2000
		years   = 8
	)
	times := []time.Time{s.After(scheduleEpoch)}
	shortest := time.Duration(math.MaxInt64)
	for len(times) <= count || len(times) < samples && times[len(times)-1].Year() < scheduleEpoch.Year()+years {
		times = append(times, s.After(times[len(times)-1]))
		if last := len(times) - 1; last >= count {
			shortest = min(shortest, times[last].Sub(times[last-count]))
		}
	}
	return shortest
}
