package lint

import (
	"reflect"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

func FuzzBareKey(f *testing.F) {
	bare := "v=saip1; pk=" + soundKey(0)
	if got := (reading{record: &zone.Record{Data: zone.PackTXT(bare)}}); !got.readBareKey() {
		f.Fatal("the usual record takes the long way")
	}
	for i := range len(bare) + 1 {
		for _, c := range []byte("A_ ;=\n\x00\x36") {
			data := zone.PackTXT(bare)
			data[i] = c
			f.Add(data)
		}
	}
	f.Add(zone.PackTXT("v=saip1; pk=" + strings.Repeat("A", 43)))
	f.Fuzz(func(t *testing.T, data []byte) {
		got := reading{record: &zone.Record{Data: data}}
		if !got.readBareKey() {
			return
		}
		want := reading{record: got.record, bareKey: got.bareKey}
		if err := readSAIP(&want, records.KindKey, zone.JoinTXT(data)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q is %+v, and the parser gives %+v, %v", data, got, want, err)
		}
	})
}
