package zone_test

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/miekg/dns"
	"golang.org/x/text/encoding/unicode"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/zone"
)

const (
	origin = zone.Name("\x07example\x03com\x00")
	apex   = "@ 100 SOA ns.example.net. admin 1 2 3 4 55\n@ NS ns.example.net.\n"
)

// save writes files, given as name and text in turn, and gives the first one's path.
func save(t *testing.T, files ...string) string {
	t.Helper()
	dir := t.TempDir()
	for pair := range slices.Chunk(files, 2) {
		path := filepath.Join(dir, pair[0])
		if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(pair[1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(dir, files[0])
}

func readClean(t *testing.T, path string) []zone.RRset {
	t.Helper()
	file, err := zone.ReadFile(path, zone.Options{Origin: origin})
	if err != nil {
		t.Fatal(err)
	}
	if len(file.Problems) > 0 {
		t.Fatal(file.Problems)
	}
	return zone.Group(file.Records)
}

func dump(sets []zone.RRset) []string {
	var lines []string
	for _, set := range sets {
		for _, r := range set.Records() {
			lines = append(lines, fmt.Sprintf("%s %d %s %x", r.Name, r.TTL, dns.Type(r.Type), r.Data))
		}
	}
	slices.Sort(lines)
	return lines
}

func sameLines(t *testing.T, got, want []string) {
	t.Helper()
	for _, line := range got {
		if !slices.Contains(want, line) {
			t.Error("extra:  ", line)
		}
	}
	for _, line := range want {
		if !slices.Contains(got, line) {
			t.Error("missing:", line)
		}
	}
}

func run(t *testing.T, dir, program string, args ...string) []byte {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command(testenv.Program(t, program), args...)
	cmd.Dir, cmd.Stderr = dir, &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s: %v\n%s%s", program, err, out, &stderr)
	}
	return out
}

// viaLibrary reads a judge's output with miekg/dns, so that the reader under test has no part in it.
func viaLibrary(t *testing.T, text []byte) []string {
	t.Helper()
	var sets []zone.RRset
	for line := range strings.Lines(string(text)) {
		rr, err := dns.NewRR(strings.NewReplacer("key7=", "dohpath=", " 14:4fff", " 0014:4fff").Replace(line))
		if err != nil {
			t.Fatal(err, line)
		}
		if rr == nil {
			continue
		}
		set, err := zone.FromRR(rr)
		if err != nil {
			t.Fatal(err, line)
		}
		sets = append(sets, set)
	}
	return dump(sets)
}

func viaBIND(t *testing.T, path string) []string {
	t.Helper()
	return viaLibrary(t, run(t, filepath.Dir(path), "named-compilezone", "-q", "-i", "none", "-k", "ignore", "-n", "ignore", "-o", "-", "example.com", filepath.Base(path)))
}

func allTypes(t testing.TB) string {
	t.Helper()
	text, err := os.ReadFile("testdata/types.zone")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestReadsAsBINDDoes(t *testing.T) {
	for name, files := range map[string][]string{
		"every type":         {"z", allTypes(t)},
		"TTL from the SOA":   {"z", "@ SOA ns.example.net. admin 1 2 3 4 55\n@ NS ns.example.net.\na 7 A 192.0.2.1\nb A 192.0.2.1"},
		"TTL from the last":  {"z", apex + "a 7 A 192.0.2.1\nb IN A 192.0.2.1\n$ttl 1W2d\nc 9 TXT x\nd TXT y\n"},
		"mixed TTLs":         {"z", apex + "c 9 TXT 1\nc 5 TXT 2\nd TXT 1\ne 9 TXT 1\nf 8 TXT 1\ne 20 TXT 2\ni 9 TXT 1\ni 8 MX 0 .\ni 3 TXT 2\n"},
		"repeats":            {"z", apex + "a MX 1 HOST\nA mx 1 host\n"},
		"relative origin":    {"z", apex + "a TXT x\n$ORIGIN sub\n TXT y\nb CNAME @\n\"quoted name\" TXT z\n"},
		"old Mac line ends":  {"z", strings.ReplaceAll(apex, "\n", "\r") + "a TXT x\rb TXT y\r"},
		"brackets":           {"z", apex + "a ( 5 ; one\n\n IN (TXT) \"x\" ; \"two\n y)\n   \n\t; three\n TXT z"},
		"generate":           {"z", apex + "$TTL 90\na TXT x\n$GENERATE 1-9/4 h${10,3,x}\\$$$ CNAME b${-1,3,n}\n TXT y\n$generate 26-27 m$ 30 IN MX \"$ x${0,0,N}\"\n$GENERATE 8-9 t${0,2} TXT \"\\\"a ${0,0,o}\\\" b\"\n"},
		"include":            {"z", apex + "$TTL 5\na A 192.0.2.1\n$INCLUDE \"sub/one file\" sub ; why\n TXT x\nb TXT y\n", "sub/one file", " A 192.0.2.2\n$TTL 77\nq TXT q\n$ORIGIN o.example.com.\n$INCLUDE sub/two", "sub/two", "r TXT r"},
		"dig axfr":           {"z", "\n; <<>> DiG <<>> axfr example.com\n;; global options: +cmd\nexample.com.\t\t60\tIN\tSOA\tns.example.net. a.example.com. 1 2 3 4 5\nexample.com.\t\t60\tIN\tNS\tns.example.net.\nexample.com.\t\t60\tIN\tSOA\tns.example.net. a.example.com. 1 2 3 4 5\n;; XFR size: 3 records\n\n"},
		"a provider's style": {"z", apex + ";; TXT Records\n\\052.example.com.\t1\tIN\tA\t192.0.2.1 ; cf_tags=cf-proxied:true\nk.example.com. 1 IN TXT \"a\\073\"\"b\"\n"},
		"DNSSEC": {"z", apex + "@ DNSKEY 257 3 ED25519 ( l02Woi0iS8Aa25FQkUd9RMzZ HJpBoRQwAQEX1SxZJA4= )\n@ NSEC3PARAM 1 0 5 aB\n@ NSEC Next a ns TYPE1234 caa\n" +
			"@ RRSIG NS 15 2 100 20370101000000 1700000000 7 EXAMPLE.com. AQID BA==\n@ RRSIG MX 15 2 100 20370101000000 20200101000000 7 @ AQID\n" +
			"0p9mhaveqvm6t7vbl5lop2u3t2rp3tom NSEC3 1 1 0 - 2t7b4g4vsa5smi47k61mv5bv1a22bojr\n"},
	} {
		t.Run(name, func(t *testing.T) {
			path := save(t, files...)
			sameLines(t, dump(readClean(t, path)), viaBIND(t, path))
		})
	}
}

func TestEncodingsAndLineEnds(t *testing.T) {
	clean := allTypes(t)
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	little, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(windows)
	big, _ := unicode.UTF16(unicode.BigEndian, unicode.UseBOM).NewEncoder().String(clean)
	want, _ := zone.Read(strings.NewReader(clean), "z", zone.Options{})
	for name, text := range map[string]string{"BOM": "\ufeff" + clean, "CRLF": windows, "UTF-16LE": little, "UTF-16BE": big, "no final newline": strings.TrimSpace(clean)} {
		got, err := zone.Read(iotest.OneByteReader(strings.NewReader(text)), "z", zone.Options{})
		if err != nil || fmt.Sprint(got) != fmt.Sprint(want) {
			t.Errorf("%s: %v %v", name, err, got.Problems)
		}
	}
}

func TestRecordsAcrossBufferEnds(t *testing.T) {
	const entry, count = "a 1 TXT ( \"x\\\"y\" ; c\r\n z )\r\n", 5000
	for pad := range len(entry) {
		text := strings.Repeat(" ", pad) + "\n" + strings.Repeat(entry, count)
		file, err := zone.ReadFile(save(t, "example.com.zone", text), zone.Options{})
		if err != nil || len(file.Problems) > 0 || len(file.Records) != count || len(file.Comments) != count {
			t.Fatal(pad, err, file.Problems, len(file.Records))
		}
		for i, record := range file.Records {
			if record.Line != 2+2*i || string(record.Data) != "\x03x\"y\x01z" {
				t.Fatal(pad, record)
			}
		}
	}
}

func TestGoesOnAfterEachError(t *testing.T) {
	for line, want := range map[string]string{
		"a A 192.0.2":                             "not an IPv4 address",
		"a A 192.0.2.01":                          "not an IPv4 address",
		"a AAAA 192.0.2.1":                        "not an IPv6 address",
		"a A":                                     "ends where",
		"a A 192.0.2.1 # note":                    "a comment starts with ;",
		"a MX mail":                               "not a number",
		"a MX 65536 mail":                         "not a number",
		"a CNAME \"b\"":                           "in quotes",
		"a 1h30 A 192.0.2.1":                      "not a TTL",
		"a 2147483648 A 192.0.2.1":                "not a TTL",
		"a CH TXT x":                              "class",
		"a ALIAS b":                               "provider's own",
		"key. 0 ANY TSIG x. 1":                    "TSIG",
		"a IN\u00a0A 192.0.2.1":                   "no-break space",
		" www A 192.0.2.1":                        "remove the indent",
		"a..b TXT x":                              "label is empty",
		strings.Repeat("a", 64) + " TXT x":        "too long",
		strings.Repeat("a.", 125) + "a TXT x":     "not a DNS name",
		"a TXT " + strings.Repeat("x", 256):       "split it",
		"a TXT" + strings.Repeat(" 1234567", 9e3): "65535",
		`a TXT "\256"`:                            "escape",
		"a TXT \"v=1;\n   pk=2\"":                 "not closed",
		"a TXT ( x\n   y":                         "never closed",
		"a TXT x )":                               "has no (",
		`a A \# 3 010203`:                         "not a valid A",
		`a MX \# 4 0001c00c`:                      "not a valid MX",
		`a TYPE999 \# 2 01`:                       "announces 2",
		"a TYPE999 text":                          "generic form",
		"a LOC north":                             "LOC record is not valid",
		"a HTTPS":                                 "no data",
		"a DS 1 13 2 abcd":                        "digest has 2",
		"$TTL":                                    "one value",
		"$SERIAL 1":                               "unknown directive",
		"$INCLUDE missing":                        "does not exist",
		"$INCLUDE z":                              "loop",
		"$INCLUDE .":                              "not a regular file",
		"$INCLUDE ../elsewhere":                   "leads out",
		"$GENERATE 0-65536 a$ TXT x":              "limit is 65536",
		"$GENERATE 2-1 a$ TXT x":                  "not a range",
		"$GENERATE 1-2 a${-5} TXT x":              "bad ${",
		"$GENERATE 1-2 a$ MX 10 x":                "one field",
	} {
		text := apex + line + "\nlast TXT ( x )\n"
		file, err := zone.ReadFile(save(t, "z", text), zone.Options{Origin: origin})
		if err != nil {
			t.Fatal(err)
		}
		if len(file.Problems) != 1 || file.Problems[0].Line != 3 || !strings.Contains(file.Problems[0].Message+file.Problems[0].Hint, want) {
			t.Errorf("%.40q: got %+q, want %q on line 3", line, file.Problems, want)
		}
		if len(file.Records) != 3 || file.Records[2].Line != strings.Count(text, "\n") {
			t.Errorf("%.40q: the records around it are %v", line, file.Records)
		}
	}
}

func TestOrigin(t *testing.T) {
	const soa = " 60 SOA ns admin 1 2 3 4 5\n"
	for _, files := range [][]string{
		{"other.zone", "$ORIGIN Example.COM.\n@" + soa},
		{"z", "$ORIGIN .\nexample.com" + soa},
		{"other.zone", "example.com." + soa},
		{"other.zone", "www 60 TXT x\nexample.com." + soa},
		{"Example.com.zone", "@" + soa},
		{"example.com.zone.signed", "@" + soa},
		{"example.com.txt", "@" + soa},
		{"db.example.com", "@" + soa},
		{"example.com", "@" + soa},
		{"z", "$INCLUDE head\nwww TXT x", "head", "example.com." + soa},
	} {
		file, err := zone.ReadFile(save(t, files...), zone.Options{})
		if err != nil || file.Origin != origin || len(file.Problems) > 0 || !file.Records[0].Name.Within(origin) {
			t.Errorf("%q: %v %+v", files, err, file)
		}
	}
	file, _ := zone.Read(strings.NewReader("@"+soa+" NS ns\nwww TXT x\n"), "-", zone.Options{})
	if len(file.Problems) != 1 || !strings.Contains(file.Problems[0].Hint, "$ORIGIN") {
		t.Errorf("with no origin: %v", file.Problems)
	}
}

func TestIncludeStaysInItsTree(t *testing.T) {
	path := save(t, "zones/z", apex+"$INCLUDE link\n$INCLUDE ../common/part\n", "common/part", "\na TXT x\n")
	common := filepath.Join(filepath.Dir(path), "..", "common")
	if err := os.Symlink(filepath.Join(common, "part"), filepath.Join(filepath.Dir(path), "link")); err != nil {
		t.Skip(err)
	}
	file, _ := zone.ReadFile(path, zone.Options{Origin: origin})
	if len(file.Problems) != 2 || len(file.Records) != 2 {
		t.Errorf("by default: %+v", file)
	}
	file, _ = zone.ReadFile(path, zone.Options{Origin: origin, IncludeDirs: []string{common}})
	if len(file.Problems) != 0 || len(file.Records) != 4 || file.Records[3].File != filepath.Join(common, "part") || file.Records[3].Line != 2 {
		t.Errorf("when allowed: %+v", file)
	}
}

func TestIncludeDepth(t *testing.T) {
	var files []string
	for i := range 13 {
		files = append(files, fmt.Sprint(i), fmt.Sprintf("a 1 TXT %d\n$INCLUDE %d\n", i, i+1))
	}
	file, _ := zone.ReadFile(save(t, files...), zone.Options{Origin: origin})
	if len(file.Records) != 11 || len(file.Problems) != 1 || !strings.Contains(file.Problems[0].Message, "10 deep") {
		t.Errorf("%d records, %v", len(file.Records), file.Problems)
	}
}

// FuzzRead checks that whatever is read can be written, and then reads the same.
func FuzzRead(f *testing.F) {
	f.Add(allTypes(f))
	f.Add(apex + "$GENERATE 1-3 a${1,2,n} TXT \"$\"\nb TXT ( \"x\n")
	f.Fuzz(func(t *testing.T, text string) {
		file, err := zone.Read(strings.NewReader(text), "z", zone.Options{Origin: origin})
		if err != nil {
			t.Fatal(err)
		}
		sets := zone.Group(file.Records)
		again, _ := zone.Read(strings.NewReader(written(t, sets)), "z", zone.Options{Origin: origin})
		if len(again.Problems) > 0 || !slices.Equal(dump(zone.Group(again.Records)), dump(sets)) {
			t.Fatal(again.Problems, dump(sets))
		}
	})
}

func TestProgressGivesTheRecordsSoFar(t *testing.T) {
	var seen [][]zone.Record
	path := save(t, "example.com.zone", apex+"$GENERATE 1-1000 a$ A 192.0.2.1\n$INCLUDE more\n", "more", strings.Repeat("b TXT text\n", 5000))
	file, err := zone.ReadFile(path, zone.Options{Progress: func(records []zone.Record) { seen = append(seen, records) }})
	if err != nil || len(file.Records) != 6002 || len(seen) < 3 {
		t.Fatal(err, len(seen))
	}
	for i, records := range seen {
		if i > 0 && len(records) <= len(seen[i-1]) || !reflect.DeepEqual(records, file.Records[:len(records)]) {
			t.Errorf("call %d has %d records, which are not the file's next", i, len(records))
		}
	}
}
