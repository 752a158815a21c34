package zone_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/keyzone/keyzone/zone"
)

func TestRefusalsNameTheirCause(t *testing.T) {
	for record, want := range map[string]string{
		"HTTPS 1 . alpn=h2 mandatory=port":            "mandatory lists port",
		"HTTPS 1 . no-default-alpn":                   "add alpn",
		"HTTPS 1 . port=1 port=2":                     "port twice",
		"HTTPS 1 . ipv6hint=192.0.2.1":                "IPv6 addresses",
		`NAPTR 10 10 "u" "E2U+sip" "!^.*$!sip:a@b" .`: "delimiter three times",
		`NAPTR 10 10 "u" "E2U+sip" "!a!\\1!" .`:       "0 groups",
		`TYPE66 \# 0`:                                 "not a valid DSYNC",
		"LOC 52 22 0 N 4 53 0 E -100001m":             "a height from",
		"MD mail":                                     "write an MX",
		"WINS L2 C900 ( 192.0.2.1 )":                  "Windows DNS",
	} {
		if _, problems := readOne(t, record); len(problems) != 1 || !strings.Contains(problems[0].Message, want) {
			t.Errorf("%s: got %v, want %q", record, problems, want)
		}
	}
}

func TestWindowsTimeStamps(t *testing.T) {
	stamped := readClean(t, save(t, "z", apex+"host [AGE:3636307] 1200 A 192.0.2.1\n\t[AGE:1]\t1200\tAAAA ::1\nb [AGE:0] TXT [AGE:1]\n"))
	plain := readClean(t, save(t, "z", apex+"host 1200 A 192.0.2.1\n 1200 AAAA ::1\nb TXT \"[AGE:1]\"\n"))
	sameLines(t, dump(stamped), dump(plain))
}

func TestLetterCaseIsKeptAndOrderIsCanonical(t *testing.T) {
	file, err := zone.Read(strings.NewReader("@ 1 MX 1 Z.X.\n MX 1 a.X.\n MX 1 z.x.\n"), "z", zone.Options{Origin: origin, KeepCase: true})
	if err != nil {
		t.Fatal(err)
	}
	set := zone.Group(file.Records)[0]
	text := func(set zone.RRset) string { return string(bytes.Join(set.Data, []byte("|"))) }
	if got := text(set.Canonical()); got != "\x00\x01\x01a\x01x\x00|\x00\x01\x01z\x01x\x00" {
		t.Errorf("the canonical form is %q", got)
	}
	if len(set.Data) != 2 || zone.DataText(dns.TypeMX, set.Data[0]) != "1 a.X." || zone.DataText(dns.TypeMX, set.Data[1]) != "1 Z.X." {
		t.Errorf("the set is %q", text(set))
	}
}
