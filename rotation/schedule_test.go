package rotation_test

import (
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"github.com/keyzone/keyzone/rotation"
	"github.com/keyzone/keyzone/selectors"
)

func TestParseDuration(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"1": time.Second, "007": 7 * time.Second, "90d": 90 * 24 * time.Hour, "2W": 14 * 24 * time.Hour, "1h30m": 90 * time.Minute, "0": 0,
	} {
		if got, err := rotation.ParseDuration(text); got != want || err != nil {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "-1", "1.5h", "500ms", "1y", "d", "1h30", "99999999999999999999999", "9999999w"} {
		if got, err := rotation.ParseDuration(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func TestSchedules(t *testing.T) {
	active := time.Date(2027, time.March, 10, 12, 0, 0, 0, time.FixedZone("elsewhere", 5*3600))
	for text, want := range map[string]string{
		"36h":                             "2027-03-11T19:00:00Z",
		"0 3 1 */6 *":                     "2027-07-01T03:00:00Z",
		"@monthly":                        "2027-04-01T00:00:00Z",
		"CRON_TZ=Europe/Berlin @monthly":  "2027-03-31T22:00:00Z",
		"CRON_TZ=Europe/Berlin 0 3 1 * *": "2027-04-01T01:00:00Z",
	} {
		schedule, err := rotation.ParseSchedule(text)
		if err != nil {
			t.Fatal(err)
		}
		if got := schedule.After(active).UTC().Format(time.RFC3339); got != want {
			t.Errorf("%q gave %s, want %s", text, got, want)
		}
	}
	for _, text := range []string{"0", "0 3 30 2 *", "0 3 * *", "TZ=UTC", "TZ=@", "CRON_TZ=Nowhere/At_all 0 3 1 * *", "soon"} {
		if _, err := rotation.ParseSchedule(text); err == nil {
			t.Errorf("%q was taken", text)
		}
	}
}

func TestARingMustOutlastDrainAndCoolingOff(t *testing.T) {
	for _, test := range []struct {
		rotate string
		labels int
		fits   bool
	}{
		{"38d", 2, true}, {"37d", 2, false}, {"19d", 3, true}, {"18d", 3, false},
		{"0 3 1 * *", 2, false}, {"0 3 1 * *", 3, true},
		{"0 3 1 1,2 *", 2, false}, // its shortest gap counts, not its average
		{"* * * * *", 5, false},
	} {
		err := rotation.Check(selectors.Spec{Rotate: test.rotate, Ring: make([]string, test.labels), TTL: 3600, Drain: 7 * 24 * time.Hour})
		if (err == nil) != test.fits || err != nil && !strings.Contains(err.Error(), "too short") {
			t.Errorf("%+v gave %v", test, err)
		}
	}
}
