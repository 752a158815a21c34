package lint

import (
	"slices"
	"testing"

	"github.com/keyzone/keyzone/zone"
)

func TestARecordsTextIsItsStringsJoined(t *testing.T) {
	for data, want := range map[string]string{
		"": "", "\x00": "", "\x01a": "a", "\x03abc": "abc", "\x01a\x02bc": "abc", "\x00\x01a": "a", "\x05ab": "ab",
	} {
		if got := textOf(&zone.Record{Data: []byte(data)}); got != want {
			t.Errorf("%q gives %q, want %q", data, got, want)
		}
	}
}

func TestFindingsOutliveTheRecords(t *testing.T) {
	text := fleet(0) + `odd._saip TXT "v=saip2; pk=short; exp=soon; colour=red; stray"`
	z := readWhole(t, text)
	got, want := Check(Options{}, z), Check(Options{}, readWhole(t, text))
	for _, record := range z.Records {
		clear(record.Data)
	}
	if len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("some of %d findings changed with the records", len(got))
	}
}
