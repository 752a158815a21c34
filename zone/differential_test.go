package zone_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/zone"
)

// ownerOf gives each case a name of its own, which is also a valid owner for an NSEC3 record.
func ownerOf(i int) string { return fmt.Sprintf("%032d", i) }

var blamedLine = regexp.MustCompile(`(?m)\bcases:(\d+): (.*)$`)

// compile has BIND read records, given by their numbers as type and data. It
// gives the RDATA of those that it takes, and its reason for each of the others.
func compile(t *testing.T, records map[int]string) (taken map[int][]byte, refused map[int]string) {
	t.Helper()
	dir, refused := t.TempDir(), map[int]string{}
	for {
		numbers := slices.DeleteFunc(slices.Sorted(maps.Keys(records)), func(i int) bool { return refused[i] != "" })
		var text strings.Builder
		for _, i := range numbers {
			fmt.Fprintf(&text, "%s 60 IN %s\n", ownerOf(i), records[i])
		}
		text.WriteString(apex)
		if err := os.WriteFile(filepath.Join(dir, "cases"), []byte(text.String()), 0o600); err != nil {
			t.Fatal(err)
		}
		cmd := exec.Command(testenv.Program(t, "named-compilezone"), "-i", "none", "-k", "ignore", "-n", "ignore", "-m", "ignore", "-r", "ignore", "-F", "raw=0", "-o", "raw", "example.com", "cases")
		cmd.Dir = dir
		log, err := cmd.CombinedOutput()
		if err == nil {
			return readRaw(t, filepath.Join(dir, "raw")), refused
		}
		before := len(refused)
		for _, match := range blamedLine.FindAllStringSubmatch(string(log), -1) {
			if line, _ := strconv.Atoi(match[1]); line <= len(numbers) && !isWarning(match[2]) {
				refused[numbers[line-1]] = match[2]
			}
		}
		if len(refused) == before {
			t.Fatalf("named-compilezone blames no line: %v\n%s", err, log)
		}
	}
}

func isWarning(message string) bool {
	return strings.Contains(message, "signature has expired") || strings.Contains(message, "old style DNSSEC")
}

// readRaw reads BIND's raw format, which holds the bytes that it would serve.
func readRaw(t *testing.T, path string) map[int][]byte {
	t.Helper()
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	const fileHeader, setHeader = 12, 18
	found := map[int][]byte{}
	for raw = raw[fileHeader:]; len(raw) > 0; raw = raw[binary.BigEndian.Uint32(raw):] {
		name := raw[setHeader+2:][:binary.BigEndian.Uint16(raw[setHeader:])]
		if i, err := strconv.Atoi(zone.Name(name).Label()); err == nil {
			found[i] = raw[setHeader+2+len(name)+2 : binary.BigEndian.Uint32(raw)]
		}
	}
	return found
}

func readOne(t *testing.T, record string) (zone.Record, []zone.Problem) {
	t.Helper()
	file, err := zone.Read(strings.NewReader("x 60 IN "+record), "z", zone.Options{Origin: origin, KeepCase: true})
	if err != nil {
		t.Fatal(err)
	}
	if len(file.Problems) > 0 {
		return zone.Record{}, file.Problems
	}
	return file.Records[0], nil
}

func samples(t *testing.T) (lines []string) {
	t.Helper()
	text, err := os.ReadFile("testdata/samples.txt")
	if err != nil {
		t.Fatal(err)
	}
	return strings.Split(strings.TrimSpace(string(text)), "\n")[1:]
}

var (
	fieldPattern    = regexp.MustCompile(`(?:"(?:[^"\\]|\\.)*"|[^ "])+`)
	quotedOrEscaped = regexp.MustCompile(`"(?:[^"\\]|\\.)*"|\\.`)
	edgeFields      = strings.Fields(`0 1 2 3 4 00 59 60 90 91 127 128 129 180 181 253 254 255 256 65535 65536 4294967295 4294967296 -1 1.5 1h 0x1 . .. - @ "" "1" a A N S E W m
		AA== AA= AQ 0g 192.0.2.1 192.0.2.256 ::1 -100001m -100000.00 42849672.96m 90000001m 0.001 20300230000000 20301231235960 19691231235959
		alpn alpn= alpn=h2, port=65536 port mandatory=mandatory mandatory=port mandatory=alpn,alpn no-default-alpn no-default-alpn=x key1=\002h2 key01 key65536 ech=A ipv4hint=::1`)
)

// nearText changes one thing in a record's text.
func nearText(random *rand.Rand, record string, others []string) string {
	const letters = `0123456789abfimzAZ.,:/-+=!*?^$|[]{}%_\`
	fields := fieldPattern.FindAllString(record, -1)
	if len(fields) == 1 {
		return record + " " + edgeFields[random.IntN(len(edgeFields))]
	}
	at := 1 + random.IntN(len(fields)-1)
	field := fields[at]
	cut, letter := random.IntN(len(field)), string(letters[random.IntN(len(letters))])
	switch random.IntN(10) {
	case 0:
		fields = slices.Delete(fields, at, at+1)
	case 1:
		fields = fields[:at]
	case 2:
		fields = slices.Insert(fields, at+random.IntN(2), edgeFields[random.IntN(len(edgeFields))])
	case 3, 4:
		fields[at] = edgeFields[random.IntN(len(edgeFields))]
	case 5:
		other := fieldPattern.FindAllString(others[random.IntN(len(others))], -1)
		fields[at] = other[random.IntN(len(other))]
	case 6:
		fields[at] = field[:cut] + field[cut+1:]
	case 7:
		fields[at] = field[:cut] + letter + field[cut+1:]
	default:
		cut += random.IntN(2)
		fields[at] = field[:cut] + letter + field[cut:]
	}
	return strings.Join(fields, " ")
}

// nearBytes changes one thing in a record's RDATA.
func nearBytes(random *rand.Rand, rdata []byte) []byte {
	rdata = append(bytes.Clone(rdata), byte(random.IntN(3)))
	at, last := random.IntN(len(rdata)), len(rdata)-1
	switch random.IntN(6) {
	case 0:
		return rdata[:at]
	case 1:
		return rdata
	case 2:
		return slices.Delete(rdata, at, at+1)[:max(last-1, 0)]
	case 3:
		rdata[at] = byte(random.IntN(256))
	case 4:
		rdata[at] = byte(random.IntN(5))
	default:
		rdata[at] += byte(2*random.IntN(2) - 1)
	}
	return rdata[:last]
}

func generic(rrtype uint16, rdata []byte) string {
	return fmt.Sprintf(`TYPE%d \# %d %x`, rrtype, len(rdata), rdata)
}

// randomPattern gives a NAPTR record whose pattern is a few pieces of regular expressions.
func randomPattern(random *rand.Rand) string {
	pieces := strings.Fields(`a b z . ( ) ( ) | * + ? ^ $ [ ] [ ] - [^ {1} {2,1} {1,} {256} { } \\1 \\( [:alpha:] [:x:] [.a.] [.ab.] [=a=] [a-z]`)
	var pattern string
	for range 1 + random.IntN(6) {
		pattern += pieces[random.IntN(len(pieces))]
	}
	return fmt.Sprintf(`NAPTR 1 1 u s "!%s!%s!" .`, pattern, []string{"x", `\\1`}[random.IntN(2)])
}

// endsItsLine reports whether a record leaves no quote or escape open, which would spill into the next case.
func endsItsLine(record string) bool {
	return !strings.ContainsAny(quotedOrEscaped.ReplaceAllString(record, ""), `"\;()`)
}

func makeCases(t *testing.T, random *rand.Rand, rounds int) map[int]string {
	valid, unique := samples(t), map[string]bool{}
	for _, sample := range valid {
		unique[sample] = true
		record, problems := readOne(t, sample)
		for range rounds {
			near := nearText(random, sample, valid)
			unique[near], unique[nearText(random, near, valid)] = true, true
			if problems == nil {
				unique[generic(record.Type, nearBytes(random, record.Data))] = true
			}
		}
		if problems == nil {
			unique[generic(record.Type, record.Data)], unique[generic(record.Type, nil)] = true, true
		}
	}
	for range 20 * rounds {
		unique[randomPattern(random)] = true
	}
	cases := map[int]string{}
	for i, record := range slices.Sorted(maps.Keys(unique)) {
		// BIND takes an SOA only at the apex, where TestReadsAsBINDDoes judges it.
		if endsItsLine(record) && !strings.HasPrefix(record, "SOA") && !strings.HasPrefix(record, "TYPE6 ") {
			cases[i] = record
		}
	}
	return cases
}

func TestSamplesCoverEveryTypeOfBIND(t *testing.T) {
	text := "\n" + strings.Join(samples(t), "\n")
	for _, name := range strings.Fields(string(run(t, ".", "named-rrchecker", "-T"))) {
		if !strings.Contains(text, "\n"+name+" ") {
			t.Errorf("testdata/samples.txt has no %s record", name)
		}
	}
	for _, sample := range samples(t) {
		if _, problems := readOne(t, sample); (problems != nil) != (strings.HasPrefix(sample, "MD ") || strings.HasPrefix(sample, "MF ")) {
			t.Errorf("%s: %v", sample, problems)
		}
	}
}

func TestRecordDataGetsBINDsVerdict(t *testing.T) {
	rounds := 4
	if testenv.Long() {
		rounds = 100
	}
	cases := makeCases(t, rand.New(rand.NewPCG(1035, 1)), rounds)
	taken, refused := compile(t, cases)
	// A secondary judges the bytes, and is stricter with some than BIND is with their text.
	asBytes, written, read := map[int]string{}, map[int]string{}, map[int]zone.Record{}
	for i, rdata := range taken {
		asBytes[i] = fmt.Sprintf(`%s \# %d %x`, strings.Fields(cases[i])[0], len(rdata), rdata)
	}
	_, refusedAsBytes := compile(t, asBytes)
	for _, i := range slices.Sorted(maps.Keys(cases)) {
		record, problems := readOne(t, cases[i])
		if problems == nil && refused[i] != "" { // after a fault, BIND can lose its place and blame the next line too
			alone, again := compile(t, map[int]string{i: cases[i]})
			taken[i], refused[i] = alone[i], again[i]
		}
		reason := refused[i] + refusedAsBytes[i]
		switch {
		case problems == nil && reason != "":
			t.Errorf("%s\n\tis read as %x, and BIND says: %s", cases[i], record.Data, reason)
		case problems != nil && reason == "" && !misreadByBIND(cases[i]):
			t.Errorf("%s\n\tis refused, and BIND reads %x: %s", cases[i], taken[i], problems[0].Message)
		case problems != nil && strings.HasSuffix(problems[0].Message, ": "):
			t.Errorf("%s\n\tis refused with no reason", cases[i])
		case problems == nil && !bytes.Equal(record.Data, foldDisputed(record.Type, taken[i])):
			t.Errorf("%s\n\tis read as %x, and by BIND as %x", cases[i], record.Data, taken[i])
		case problems == nil:
			read[i], written[i] = record, fmt.Sprintf("TYPE%d %s", record.Type, zone.DataText(record.Type, record.Data))
		}
	}
	again, reasons := compile(t, written)
	for i, record := range read {
		if own, _ := readOne(t, written[i]); !bytes.Equal(again[i], record.Data) || !bytes.Equal(own.Data, record.Data) || reasons[i] != "" {
			t.Errorf("%s\n\tis written as %s, and read back as %x and %x %s", cases[i], written[i], own.Data, again[i], reasons[i])
		}
	}
	t.Logf("%d cases, of which %d are valid", len(cases), len(read))
	if len(read) < len(cases)/5 || len(read) > len(cases)*4/5 {
		t.Error("the cases are too one-sided to show much")
	}
}

// foldDisputed lowers the names of the two types whose case keyzone does not keep.
func foldDisputed(rrtype uint16, rdata []byte) []byte {
	if name := zone.TypeName(rrtype); name == "A6" || rrtype == dns.TypeNSAPPTR {
		return zone.CanonicalData(rrtype, rdata)
	}
	return rdata
}

// misreadByBIND reports whether BIND takes a record only by dropping or changing a part of it.
func misreadByBIND(record string) bool {
	switch name, _, _ := strings.Cut(record, " "); name {
	case "EUI48", "EUI64": // it passes over whatever follows the last byte
		return true
	case "KEY", "DNSKEY", "CDNSKEY", "RKEY": // in the flags, it takes a typing slip for hex, or for the start of a name
		return strings.Trim(strings.Fields(record)[1], "0123456789") != ""
	}
	return false
}
