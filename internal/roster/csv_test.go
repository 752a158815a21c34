package roster

import (
	"fmt"
	"io"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyzone/keyzone/zone"
)

const (
	keyA = "xKneluCP0mVYeeR2O79DIVpP_i0WphFcpGqnRwCh2ek"
	keyB = "fcV5gSrGTNSLv6vYUun8hCVvolhsKq9kV-_ajTQpMm8"
)

func read(text io.Reader) (*Roster, error) {
	domain, _ := zone.ParseName("example.com")
	return ReadCSV(text, domain, func(int) {})
}

func describe(roster *Roster) (text string) {
	for _, device := range roster.Devices {
		if text += fmt.Sprintf("%s %.2x", device.Name, device.Key); device.Tags != nil {
			text += fmt.Sprint(" ", device.Tags.MAC, device.Tags.ASNs, device.Tags.IPs)
		}
		text += "|"
	}
	for _, problem := range roster.Problems.Sorted() {
		text += fmt.Sprintf("%d: %s|", problem.Line, problem.Message(FileTerms))
	}
	return text
}

func TestWhatSpreadsheetsSave(t *testing.T) {
	const want = "007 c4a9 00:00:5e:00:53:01[64496 64497] [192.0.2.0/24]|b 7dc5|"
	plain := "name,public_key,mac,asn,ip\n007," + keyA + ",00:00:5e:00:53:01,64496 64497,192.0.2.0/24\nb," + keyB + ",,,\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.NewReplacer(",", "\t", "\n", "\r\n").Replace(plain))
	for name, text := range map[string]string{
		"plain":               plain,
		"BOM and CRLF":        "\ufeff" + strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":                  strings.ReplaceAll(plain, "\n", "\r"),
		"UTF-16 with tabs":    utf16,
		"semicolons":          "sep=;\n" + strings.ReplaceAll(plain, ",", ";"),
		"a number as a float": strings.Replace(plain, "64496 ", "64496.0 ", 1),
		"a title":             "Devices, week 12,,,\n\n,,,,\n" + plain + ",,,,\n\n",
		"short rows":          strings.TrimSuffix(plain, ",,,\n"),
		"two files joined":    strings.Replace(plain, "\nb,", "\nname,public_key,mac,asn,ip\nb,", 1),
		"reordered":           "IP, ASN ,Public Key,MAC,NAME,colour\n192.0.2.0/24,\"AS64496,64497\", " + keyA + " ,00-00-5E-00-53-01,007._saip.example.com.,red\n,," + keyB + ",,B\n",
	} {
		if roster, err := read(strings.NewReader(text)); err != nil || describe(roster) != want {
			t.Errorf("%s: got %v, %v", name, roster, err)
		}
	}
}

func TestEveryBadRowIsListedByItsLine(t *testing.T) {
	roster, err := read(strings.NewReader("title\nname,public_key,asn\n\ngood," + keyA + "\n-bad," + keyB + "\nc,AAAA\nd,\ne," + keyB + ",\"64,496\"\nf," + keyB + ",1,2\ng\"h," + keyB + "\n"))
	if err != nil {
		t.Fatal(err)
	}
	got := strings.Split(describe(roster), "|")
	for i, want := range []string{"good c4a9", `5: "-bad" cannot name`, "6: c: ", `7: "d" has no public key`, "8: e: \"64,496\" may be one", "9: the row has more cells", `10: bare "`} {
		if !strings.HasPrefix(got[i], want) {
			t.Errorf("want %q, got %q", want, got[i])
		}
	}
}

type endless byte

func (e endless) Read(p []byte) (int, error) {
	for i := range p {
		p[i] = byte(e)
	}
	return len(p), nil
}

func TestAFileThatIsNoRosterIsRefused(t *testing.T) {
	for want, text := range map[string]io.Reader{
		"no header":           strings.NewReader("a," + keyA + "\n"),
		"twice":               strings.NewReader("name,public_key,Name\n"),
		"a row is longer":     io.MultiReader(strings.NewReader("name,public_key\na,\""), endless('\n')),
		"longer than 65536 b": endless('a'),
	} {
		if _, err := read(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func FuzzReadCSV(f *testing.F) {
	f.Add("name,public_key,mac,asn,ip\na," + keyA + ",virtual,1 2,::1\n")
	f.Add("\xff\xfen\x00")
	f.Add("x\r\nPublic Key;Name\r\n\"" + keyB + "\";\"b\"\r\n")
	f.Fuzz(func(t *testing.T, text string) {
		roster, err := read(strings.NewReader(text))
		for i := 0; err == nil && i < len(roster.Devices); i++ {
			if device := roster.Devices[i]; len(device.Key) != 32 || device.Name == "" || device.Line < 2 {
				t.Fatalf("took %+v", device)
			}
		}
	})
}
