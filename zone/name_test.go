package zone_test

import (
	"bytes"
	"cmp"
	"flag"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"
	"pgregory.net/rapid"

	"github.com/keyzone/keyzone/zone"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

// labels are few and awkward, so that names often share or nearly share one. The root's comes first.
var labels = rapid.SliceOfN(rapid.Map(rapid.SliceOfN(rapid.SampledFrom([]byte("\x00\x01\x02.\\ \"a\xff")), 1, 2), func(b []byte) string { return string(b) }), 0, 4)

func fromLabels(t *rapid.T, labels []string) zone.Name {
	name := zone.Root
	for _, label := range labels {
		var err error
		if name, err = name.Child(label); err != nil {
			t.Fatal(err)
		}
	}
	return name
}

func TestNamesAgainstTheirLabels(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		first, second := labels.Draw(t, "a"), labels.Draw(t, "b")
		a, b := fromLabels(t, first), fromLabels(t, second)
		for _, text := range []string{a.String(), a.Bare(), strings.ToUpper(a.String())} {
			if parsed, err := zone.ParseName(text); err != nil || parsed != a {
				t.Fatalf("%q read as %q, %v", text, parsed, err)
			}
		}
		if cmp.Compare(a.SortKey(), b.SortKey()) != slices.Compare(first, second) || a.Labels() != len(first) {
			t.Fatal("wrong order or count")
		}
		within := len(second) <= len(first) && slices.Equal(first[:len(second)], second)
		if a.Within(b) != within || strings.HasPrefix(a.SortKey(), b.SortKey()) != within {
			t.Fatal("wrong ancestry")
		}
	})
}

func TestNameLimits(t *testing.T) {
	longest := strings.Repeat("a.", 126) + "a"
	for text, valid := range map[string]bool{longest: true, longest + "a": false, strings.Repeat("a", 63): true, strings.Repeat("a", 64): false, "a..b": false, "": false} {
		if _, err := zone.ParseName(text); (err == nil) != valid {
			t.Errorf("%d bytes: %v", len(text), err)
		}
	}
}

func TestPackedSetsAndConversions(t *testing.T) {
	for _, set := range readClean(t, "testdata/types.zone") {
		packed := set.AppendPacked(nil)
		if got, rest, err := zone.Unpack(append(packed, 7)); err != nil || !got.SameData(set) || !bytes.Equal(rest, []byte{7}) {
			t.Errorf("%s: %v", set.Name, err)
		}
		for size := range packed {
			if _, _, err := zone.Unpack(packed[:size]); err == nil {
				t.Errorf("%s: %d of %d bytes unpack", set.Name, size, len(packed))
			}
		}
		rrs, err := set.RRs()
		if err != nil {
			t.Fatal(err)
		}
		for i, rr := range rrs {
			if got, err := zone.FromRR(rr); err != nil || !bytes.Equal(got.Data[0], set.Data[i]) {
				t.Errorf("%s: %v", rr, err)
			}
		}
		if set.Type == dns.TypeSOA && (set.Serial() != 2026010101 || set.NegativeTTL() != 300 || set.WithSerial(5).Serial() != 5 || set.Serial() == 5) {
			t.Errorf("serial %d, negative TTL %d", set.Serial(), set.NegativeTTL())
		}
	}
	if !zone.SerialBefore(1<<32-1, 0) || zone.SerialBefore(1, 1) || zone.SerialBefore(2, 1) {
		t.Error("serials do not wrap")
	}
}

func TestTypeBitmapsAgainstTheLibrary(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		types := rapid.SliceOfNDistinct(rapid.Uint16Min(1), 1, 20, rapid.ID).Draw(t, "types")
		packed := zone.PackTypes(types)
		slices.Sort(types)
		want, err := zone.FromRR(&dns.NSEC{Hdr: dns.RR_Header{Name: ".", Rrtype: dns.TypeNSEC}, NextDomain: ".", TypeBitMap: types})
		if got, ok := zone.UnpackTypes(packed); err != nil || !bytes.Equal(want.Data[0][1:], packed) || !ok || !reflect.DeepEqual(got, types) {
			t.Fatal(got, err)
		}
	})
}
