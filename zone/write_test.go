package zone_test

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func written(t *testing.T, sets []zone.RRset) string {
	t.Helper()
	var text strings.Builder
	if err := zone.Write(&text, sets); err != nil {
		t.Fatal(err)
	}
	return text.String()
}

func everyByte(t *testing.T) []zone.RRset {
	var all []byte
	for c := range 256 {
		all = append(all, byte(c))
	}
	var sets []zone.RRset
	for label := range slices.Chunk(all, 32) {
		name, err := origin.Child(string(label))
		if err != nil {
			t.Fatal(err)
		}
		sets = append(sets,
			zone.RRset{Name: name, Type: dns.TypeTXT, TTL: 1, Data: [][]byte{zone.PackTXT(string(all) + `\`)}},
			zone.RRset{Name: name, Type: dns.TypePTR, TTL: 1, Data: [][]byte{[]byte(name)}})
	}
	return sets
}

func TestOthersReadWhatIsWritten(t *testing.T) {
	sets := append(readClean(t, "testdata/types.zone"), everyByte(t)...)
	text := written(t, sets)
	if !strings.HasPrefix(text, "example.com.\t3600\tIN\tSOA\t") {
		t.Errorf("the file starts with %.40q", text)
	}
	path, want := save(t, "z", text), dump(sets)
	dir := filepath.Dir(path)
	t.Run("itself", func(t *testing.T) { sameLines(t, dump(readClean(t, path)), want) })
	t.Run("BIND", func(t *testing.T) { sameLines(t, viaBIND(t, path), want) })
	t.Run("ldns", func(t *testing.T) {
		// -U prints every other type in the generic form, that is, as bytes.
		out := run(t, dir, "ldns-read-zone", "-U", "SOA", "z")
		// ldns prints a quote in a name with no escape.
		sameLines(t, viaLibrary(t, bytes.ReplaceAll(out, []byte(`"`), []byte(`\"`))), want)
	})
	t.Run("Knot", func(t *testing.T) {
		// kzonesign is Knot's one tool that writes a zone out again without a server.
		conf := fmt.Sprintf("database:\n  storage: %[1]s\nzone:\n  - domain: example.com\n    storage: %[1]s\n    file: z\n    dnssec-signing: on\n", dir)
		out := t.TempDir()
		run(t, dir, "kzonesign", "-c", save(t, "knot.conf", conf), "-o", out, "example.com")
		files, _ := os.ReadDir(out)
		if len(files) != 1 {
			t.Fatal(files)
		}
		signed := readClean(t, filepath.Join(out, files[0].Name()))
		got := dump(signed)
		for _, line := range want {
			if !slices.Contains(got, line) && !strings.Contains(line, " SOA ") {
				t.Error("missing:", line)
			}
		}
		// Knot's signatures cover its own wire form, so they must survive a rewrite.
		run(t, dir, "kzonecheck", "-o", "example.com", "-d", "on", save(t, "z", written(t, signed)))
	})
}

func TestGroupOrdersAndAttaches(t *testing.T) {
	const sig = " 13 2 1 20300101000000 20200101000000 1 @ AQID\n"
	// The names are those of RFC 4034 §6.1.
	sets := readClean(t, save(t, "z", "$TTL 1\n\\200.z TXT x\nz RRSIG TXT"+sig+"*.z TXT x\nz.a TXT x\nzABC.a TXT x\nz TXT b\nz CAA 0 a b\nz RRSIG MX"+sig+
		"\\001.z TXT x\nyljkjljk.a TXT x\nz TXT a\nz TXT b\na TXT x\n@ TXT x\nz A 192.0.2.1\n"))
	var got []string
	for _, set := range sets {
		got = append(got, fmt.Sprint(strings.TrimSuffix(set.Name.String(), "example.com."), dns.Type(set.Type), len(set.Data), len(set.Sigs)))
	}
	want := []string{"TXT 1 0", "a.TXT 1 0", "yljkjljk.a.TXT 1 0", "z.a.TXT 1 0", "zabc.a.TXT 1 0", "z.A 1 0", "z.TXT 2 1", "z.RRSIG 1 0", "z.CAA 1 0", `\001.z.TXT 1 0`, "*.z.TXT 1 0", `\200.z.TXT 1 0`}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func BenchmarkMasterFile(b *testing.B) {
	var text strings.Builder
	for i := range 100_000 {
		fmt.Fprintf(&text, "agent-%d._saip 300 IN TXT \"v=saip1; pk=%043d\"\n RRSIG TXT 13 4 300 20300101000000 20200101000000 1 @ %088d\n", i*7919%100_000, i, i)
	}
	read := func() *zone.File {
		file, _ := zone.Read(strings.NewReader(text.String()), "z", zone.Options{Origin: origin})
		return file
	}
	records := read().Records
	sets := zone.Group(records)
	for name, step := range map[string]func(){"read": func() { read() }, "group": func() { zone.Group(records) }, "write": func() { _ = zone.Write(io.Discard, sets) }} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				step()
			}
		})
	}
}
