package keyrecord_test

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/keyrecord"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

func parse(t *testing.T, line string) zone.Record {
	file, err := zone.Read(strings.NewReader("$TTL 60\n"+line+"\n"), "test", zone.Options{Origin: statetest.Name("example.com")})
	if err != nil || len(file.Records) != 1 {
		t.Fatal(line, err)
	}
	return file.Records[0]
}

func TestWhatARecordIs(t *testing.T) {
	type kind struct {
		identity, marker bool
		target           string
	}
	for line, want := range map[string]kind{
		`m._domainkey TXT "` + statetest.DKIM(1) + `"`:                   {identity: true},
		`m._domainkey TXT "v=DKIM1; p="`:                                 {identity: true, marker: true},
		`a._apertoid TXT "v=APERTOID1; status=revoked"`:                  {identity: true, marker: true},
		`a._apertoid TXT "v=APERTOID1; include=b._apertoid.example.net"`: {identity: true, target: "b._apertoid.example.net"},
		`m._domainkey CNAME k.example.net.`:                              {identity: true, target: "k.example.net"},
		`a._saip TXT "v=saip1; pk=broken"`:                               {identity: true},
		`a._saip TXT "site-verification=1"`:                              {},
		`www TXT "v=DKIM1; p="`:                                          {},
	} {
		record := parse(t, line)
		got := kind{identity: keyrecord.IsIdentity(record), marker: keyrecord.IsMarker(record)}
		if target := keyrecord.Target(record); target != "" {
			got.target = target.Bare()
		}
		if got != want {
			t.Errorf("%s: %+v", line, got)
		}
	}
}

func TestAKeyIsKnownInAnotherProtocolAndSpelling(t *testing.T) {
	ours := [][]byte{parse(t, `a._saip TXT "v=saip1; pk=`+statetest.Public(1)+`"`).Data}
	for n, same := range map[int]bool{1: true, 2: false} {
		value := statetest.DKIM(n)
		if keyrecord.Respells(parse(t, `m._domainkey TXT "`+value[:30]+`" "`+value[30:]+`"`), ours) != same {
			t.Errorf("key %d", n)
		}
	}
}
