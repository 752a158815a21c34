package lint_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/lint"
)

const signedBody = "www A 192.0.2.1\n*.a.b TXT x\n_saip TXT v=saip1\nold DNAME example.net.\n" +
	"plain.deep NS ns.plain.deep\nns.plain.deep A 192.0.2.2\nsafe NS ns.example.net.\n" +
	"safe DS 1 13 2 abababababababababababababababababababababababababababababababab\n"

// signer is a folder with one key, and signs with the tools of other projects.
type signer struct {
	t        *testing.T
	dir, key string
}

func newSigner(t *testing.T, origin, algorithm string) signer {
	s := signer{t: t, dir: t.TempDir()}
	s.key = strings.TrimSpace(s.run("ldns-keygen", "-k", "-a", algorithm, "-b", "2048", origin))
	return s
}

func (s signer) run(program string, args ...string) string {
	s.t.Helper()
	cmd := exec.Command(testenv.Program(s.t, program), args...)
	cmd.Dir = s.dir
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s %q: %v", program, args, err)
	}
	return string(out)
}

// data gives the RDATA of the key's DNSKEY (".key") or DS (".ds").
func (s signer) data(suffix string) string {
	text, err := os.ReadFile(filepath.Join(s.dir, s.key+suffix))
	if err != nil {
		s.t.Fatal(err)
	}
	return strings.Join(strings.Fields(string(text))[3:7], " ")
}

// sign makes signatures that hold from 2026-12-22 to 2027-01-21.
func (s signer) sign(origin, text string, command ...string) string {
	s.t.Helper()
	text = "$ORIGIN " + origin + ".\n$TTL 300\n" + text + "@ DNSKEY " + s.data(".key") + "\n"
	if err := os.WriteFile(filepath.Join(s.dir, "z"), []byte(text), 0o600); err != nil {
		s.t.Fatal(err)
	}
	start := "-i"
	if command[0] == "dnssec-signzone" {
		start = "-s"
	}
	return s.run(command[0], append(command[1:], start, "20261222000000", "-e", "20270121000000", "-o", origin, "-f", "-", "z", s.key)...)
}

const (
	ldnsNSEC  = "ldns-signzone"
	ldnsNSEC3 = "ldns-signzone -n -t 0"
	bind      = "dnssec-signzone -P -z"
	otherDS   = "1 13 2 abababababababababababababababababababababababababababababababab"
)

// In add, {KEY} and {DS} stand for the signing key's records. cut is a pattern, and paste replaces it after signing.
var signedCases = []struct {
	name, command, algorithm, add, cut, paste string
	days                                      int
	want                                      string
}{
	{name: "ldns NSEC", command: ldnsNSEC},
	{name: "ldns NSEC3", command: ldnsNSEC3, algorithm: "ED25519"},
	{name: "BIND NSEC", command: bind, algorithm: "RSASHA256"},
	{name: "BIND NSEC3", command: bind + " -3 - -H 0", algorithm: "ECDSAP384SHA384"},
	{name: "opt-out", command: bind + " -3 - -H 0 -A", want: "nsec3-parameters"},
	{name: "salt and iterations", command: "ldns-signzone -n -t 3 -s abcd", want: "nsec3-iterations nsec3-parameters"},
	{name: "Ed448", command: ldnsNSEC, algorithm: "ED448", want: "dnssec-unverifiable"},
	{name: "SHA-1", command: ldnsNSEC, algorithm: "RSASHA1", want: "weak-algorithm"},
	{name: "edited data", command: ldnsNSEC, cut: `192\.0\.2\.1`, paste: "192.0.2.9", want: "signature-bogus"},
	{name: "edited TTL", command: ldnsNSEC, cut: `300\tIN\tA\t192\.0\.2\.1`, paste: "900 A 192.0.2.1", want: "signature-bogus"},
	{name: "lost signature", command: ldnsNSEC, cut: `www.*RRSIG\tA .*`, want: "signature-missing"},
	{name: "second algorithm", command: ldnsNSEC, add: "@ DNSKEY 256 3 15 l02Woi0iS8Aa25FQkUd9RMzZHJpBoRQwAQEX1SxZJA4=\n", want: "signature-missing"},
	{name: "expired", command: ldnsNSEC, days: 21, want: "signature-dates"},
	{name: "premature", command: ldnsNSEC, days: -11, want: "signature-dates"},
	{name: "nearly expired", command: ldnsNSEC, days: 19, want: "signature-expiring"},
	{name: "name removed under NSEC", command: ldnsNSEC, cut: `(?m)^www.*`, want: "denial-chain"},
	{name: "name removed under NSEC3", command: ldnsNSEC3, cut: `(?m)^www.*`, want: "denial-chain"},
	{name: "NSEC removed", command: ldnsNSEC, cut: `(?m)^www.*\tNSEC.*`, want: "denial-chain"},
	{name: "type removed", command: ldnsNSEC3, cut: `(?m)^safe.*\tDS.*`, want: "denial-chain"},
	{name: "delegation added", command: ldnsNSEC3, cut: `\z`, paste: "new NS ns.example.net.\n", want: "denial-chain"},
	{name: "delegation added under opt-out", command: bind + " -3 - -H 0 -A", cut: `\z`, paste: "x.new.example.com. NS ns.example.net.\n", want: "nsec3-parameters"},
	{name: "no chain", command: ldnsNSEC, cut: `(?m)^.*\tNSEC.*`, want: "denial-chain"},
	{name: "no NSEC3PARAM", command: ldnsNSEC3, cut: `(?m)^.*\tNSEC3PARAM.*`, want: "denial-chain"},
	{name: "signed glue", command: ldnsNSEC, cut: `\z`, paste: "ns.plain.deep RRSIG A 13 5 300 20270121000000 20261222000000 1 @ AQID\n", want: "dnssec-unused"},
	{name: "sound CDS", command: ldnsNSEC, add: "@ CDS {DS}\n@ CDNSKEY {KEY}\n"},
	{name: "CDS for removal", command: ldnsNSEC, add: "@ CDS 0 0 0 00\n@ CDNSKEY 0 3 0 AA==\n"},
	{name: "CDS of no key", command: ldnsNSEC, add: "@ CDS " + otherDS + "\n", want: "cds"},
	{name: "CDS of no key beside a sound one", command: ldnsNSEC, add: "@ CDS {DS}\n@ CDS " + otherDS + "\n", want: "cds"},
	{name: "names in upper case", command: bind, add: "m MX 1 Z.Example.NET.\nm MX 1 a.example.net.\n"},
	{name: "ZONEMD", command: ldnsNSEC3 + " -z 1:1 -z 1:2", add: "m MX 1 Z.Example.NET.\n"},
	{name: "ZONEMD and edited glue", command: ldnsNSEC + " -z 1:1", cut: `\z`, paste: "ns.plain.deep.example.com. AAAA 2001:db8::9\n", want: "zonemd"},
	{name: "long SOA expire", command: ldnsNSEC, cut: `1209600`, paste: "3600000", want: "signature-bogus soa-expire"},
	{name: "CDS beyond CDNSKEY", command: ldnsNSEC, add: "@ CDS {DS}\n@ CDS " + otherDS + "\n@ CDNSKEY {KEY}\n", want: "cds"},
}

func TestSignedZones(t *testing.T) {
	for _, c := range signedCases {
		t.Run(c.name, func(t *testing.T) {
			if c.algorithm == "" {
				c.algorithm = "ECDSAP256SHA256"
			}
			s := newSigner(t, "example.com", c.algorithm)
			added := strings.NewReplacer("{DS}", s.data(".ds"), "{KEY}", s.data(".key")).Replace(c.add)
			text := s.sign("example.com", apex+signedBody+added, strings.Fields(c.command)...)
			if c.cut != "" {
				text = regexp.MustCompile(c.cut).ReplaceAllLiteralString(text, c.paste)
			}
			at := newYear.At.Add(time.Duration(c.days) * 24 * time.Hour)
			if got := lint.Check(lint.Options{At: at}, readZone(t, origin, text)); rulesOf(got) != c.want {
				t.Errorf("got %v, want %q", got, c.want)
			}
		})
	}
}
