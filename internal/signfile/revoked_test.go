package signfile_test

import (
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/config"
	"github.com/keyzone/keyzone/internal/signfile"
	"github.com/keyzone/keyzone/internal/statetest"
	"github.com/keyzone/keyzone/zone"
)

func TestASecondSigningKeepsTheKeysAndLeavesOutWhatWasRevokedSince(t *testing.T) {
	s := statetest.New(t)
	s.Apply("zones: {example.com: {nameservers: [ns.test]}}\ndomains: {example.com: {saip: {agents: {a: {public_key: " + statetest.Public(1) + "}}}}}")
	sign := func() (*signfile.Signed, string) {
		text := "$TTL 60\n@ SOA ns.test. h 1 1 1 1 1\n@ NS ns.test.\nm._domainkey TXT \"" + statetest.DKIM(1) + "\"\n"
		file, err := zone.Read(strings.NewReader(text), "test", zone.Options{Origin: statetest.Name("example.org")})
		s.Check(err)
		unsigned, err := signfile.NewUnsigned(file)
		s.Check(err)
		var out strings.Builder
		signed, err := signfile.Sign(t.Context(), s.State, unsigned, signfile.Options{DNSSEC: config.DefaultDNSSEC(statetest.Name("example.org"))}, &out)
		s.Check(err)
		return signed, out.String()
	}
	first, text := sign()
	statetest.Want(t, text, statetest.DKIM(1))
	s.Revoke("a")
	second, text := sign()
	if !first.NewKeys || second.NewKeys || !zone.SerialBefore(first.Serial, second.Serial) || len(second.Revoked) != 1 || strings.Contains(text, statetest.DKIM(1)) {
		t.Fatalf("%+v, and then %+v", first, second)
	}
}
