package lint_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/lint"
)

func TestAWildcardHidesNoMissingDot(t *testing.T) {
	for _, record := range []string{"@ MX 10 mail.example.net", "@ MX 10 mail.example.com", "_a._tcp SRV 1 1 1 sip.provider.test", "www CNAME cdn.example.co.uk", "@ NS ns2.example.org"} {
		want := lint.Check(newYear, readZone(t, origin, apex+record+"\n"))
		for _, wildcard := range []string{"* A 192.0.2.1", "* CNAME example.net."} {
			if got := lint.Check(newYear, readZone(t, origin, apex+record+"\n"+wildcard)); len(got) == 0 || fmt.Sprint(got) != fmt.Sprint(want) {
				t.Errorf("%s beside %s: got %v, want %v", record, wildcard, got, want)
			}
		}
	}
	if got := lint.Check(newYear, readZone(t, origin, apex+"@ MX 10 mail\n@ MX 20 mail.backup\n* A 192.0.2.1")); len(got) > 0 {
		t.Errorf("for names that the wildcard is meant for: %v", got)
	}
}

func TestOneRecordCanBeTooLarge(t *testing.T) {
	for size, want := range map[int]string{64000: "", 65400: "rrset-size"} {
		if got := lint.Unservable(readZone(t, origin, fmt.Sprintf(apex+`a TYPE65280 \# %d %s`, size, strings.Repeat("ab", size)))); rulesOf(got) != want {
			t.Errorf("%d bytes: %v", size, got)
		}
	}
}

func TestSOAExpireOfAZoneThatWillBeSigned(t *testing.T) {
	z := readZone(t, origin, apex)
	z.WillBeSigned, z.SignaturesLast = true, 14*24*time.Hour
	if got := lint.Check(newYear, z); len(got) > 0 {
		t.Error(got)
	}
	z.SignaturesLast -= time.Second
	if got := lint.Check(newYear, z); rulesOf(got) != "soa-expire" || !lint.Failed(got, true) {
		t.Error(got)
	}
	z.NoSecondaries = true
	if got := lint.Check(newYear, z); rulesOf(got) != "soa-expire" || lint.Failed(got, true) {
		t.Error(got)
	}
}
