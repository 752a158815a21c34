package records_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"reflect"
	"strings"
	"testing"

	"github.com/keyzone/keyzone/internal/testenv"
	"github.com/keyzone/keyzone/records"
	"github.com/keyzone/keyzone/zone"
)

// rereader parses text and renders it again. The text is empty if only parsing allows the record.
type rereader func(text string) (rendered string, warnings records.Problems, err error)

func reread[R interface{ Render() (string, error) }](parse func(string) (R, error)) rereader {
	return func(text string) (string, records.Problems, error) {
		record, err := parse(text)
		rendered, _ := record.Render()
		return rendered, reflect.ValueOf(record).FieldByName("Warnings").Interface().(records.Problems), err
	}
}

var formats = map[string]rereader{
	"saip": reread(records.ParseSAIP), "uasi": reread(records.ParseUASI), "uasi policy": reread(records.ParseUASIPolicy),
	"apertoid": reread(records.ParseApertoID), "apertoid policy": reread(records.ParseApertoIDPolicy), "dkim": reread(records.ParseDKIM),
}

func causes(err error) string {
	problems, _ := errors.AsType[records.Problems](err)
	var names []string
	for _, problem := range problems {
		names = append(names, string(problem.Cause))
	}
	return strings.Join(names, " ")
}

var (
	padded  = base64.StdEncoding.EncodeToString
	bare    = base64.RawStdEncoding.EncodeToString
	urlSafe = base64.RawURLEncoding.EncodeToString

	edSPKI  = must(x509.MarshalPKIXPublicKey(edPrivate.Public()))
	edPKCS8 = must(x509.MarshalPKCS8PrivateKey(edPrivate))
	rsa1024 = must(x509.MarshalPKIXPublicKey(must(rsa.GenerateKey(rand.Reader, 1024)).Public()))
)

type parseCase struct{ format, text, errors, warnings string }

func parseCases() []parseCase {
	const agent = "v=APERTOID1; url=https://example.com/"
	key := edKey.Bytes
	return []parseCase{
		{"saip", " pk = " + urlSafe(edSPKI) + " ;\n\tv=saip1;", "", ""},
		{"saip", "v=saip1; future=1; future=2; pk=" + urlSafe(key) + "=", "", "unknown-tag unknown-tag key-encoding"},
		{"saip", "v=saip1; pk=" + padded(key), "key-encoding", ""},
		{"saip", fmt.Sprintf("v=saip1; pk=%x", key), "key-encoding", ""},
		{"saip", "v=saip1; pk=" + urlSafe(key[1:]), "key-length", ""},
		{"saip", "v=saip1; pk=" + urlSafe(ecKey.Bytes), "key-algorithm", ""},
		{"saip", "v=saip1; pk=" + urlSafe(edPrivate), "private-key", ""},
		{"saip", "v=saip1; sk=" + padded(edPKCS8), "private-key", "unknown-tag"},
		{"saip", "v=saip2; asn=x; ip=192.0.2.1; exp=1798761600000; mac=1; re=a/b; aloi=spam; aloi-rate=fast", "version value value value value value value value", ""},
		{"saip", "re=a; re=b; oops; aloi-ua=x", "repeated-tag syntax version missing-tag", ""},
		{"saip", "v=saip1; aloi=api; aloi-ua=a\x00b", "syntax", ""},
		{"uasi", "p=" + padded(key)[:20] + " " + padded(key)[20:] + "; k=ed25519; v=UASI1; t=y:z", "", "value"},
		{"uasi", "v=UASI1; k=ed25519; p=" + padded(ecKey.Bytes), "key-algorithm", ""},
		{"uasi", "v=UASI1; k=ed25519; p=" + padded(edSPKI), "key-encoding", ""},
		{"uasi", "v=UASI1; k=ed25519; p=" + bare(key) + "; kdf=hkdf-sha256", "key-encoding conflict", ""},
		{"uasi", "v=UASI1; k=rs256; p=" + padded(rsa1024), "key-weak", ""},
		{"uasi", "v=UASI1; k=kdf-hmac-sha256; p=" + padded(key[:15]), "key-length", ""},
		{"uasi", "v=UASI1; k=hmac-sha256", "missing-tag key-algorithm", ""},
		{"uasi policy", "v=UASI1; p=enforce; pct=0; b=smtp:mqtt", "", "value"},
		{"uasi policy", "v=UASI1; sp=reject; pct=101; rua=http://example.com; rl=x; mt=x; da=x", "value value value value value value missing-tag", ""},
		{"apertoid", "V=APERTOID1 ;URL=https://example.com/;PK=" + bare(key), "", ""},
		{"apertoid", "v=APERTOID1; status=revoked; k=ed25519", "", ""},
		{"apertoid", agent + "; pk=" + padded(key), "key-encoding", ""},
		{"apertoid", agent + "; k=ed25519", "missing-tag missing-tag", ""},
		{"apertoid", agent + "; include=a._apertoid.example.net", "conflict", ""},
		{"apertoid", agent + "é; type=AI; status=active; p=none; P=none", "value value value repeated-tag", "unknown-tag unknown-tag"},
		{"apertoid", "include=example.net; v=APERTOID1", "value version", ""},
		{"apertoid policy", "v=APERTOID1; p=enforce; rua=https://example.com", "value value", ""},
		{"dkim", "p=" + padded(x509.MarshalPKCS1PublicKey(&rsaPrivate().PublicKey)), "", ""},
		{"dkim", "v=DKIM1; h=sha1; p=" + padded(rsa1024), "", "key-weak value"},
		{"dkim", "v=DKIM1; k=ed25519; p=" + bare(key), "", ""},
		{"dkim", "k=ed25519; v=DKIM1", "version missing-tag", ""},
		{"dkim", "v=DKIM1; p=" + padded(x509.MarshalPKCS1PrivateKey(rsaPrivate())), "private-key", ""},
	}
}

func TestParseGivesEveryCause(t *testing.T) {
	for _, c := range parseCases() {
		_, warnings, err := formats[c.format](c.text)
		if causes(err) != c.errors || causes(warnings) != c.warnings {
			t.Errorf("%.90q: got %q and %q, want %q and %q: %v", c.text, causes(err), causes(warnings), c.errors, c.warnings, err)
		}
	}
}

func TestRenderRefuses(t *testing.T) {
	for i, c := range []struct {
		record interface{ Render() (string, error) }
		want   string
	}{
		{records.UASI{Key: edKey, Notes: "a; p=other"}, "value"},
		{records.UASI{Key: edKey, Notes: "a\nb"}, "value"},
		{records.UASI{Key: edKey, Notes: "a "}, "value"},
		{records.UASI{Key: edKey, Notes: "\xff"}, "value"},
		{records.UASI{Key: edKey, Notes: padded(edPKCS8)}, "private-key"},
		{records.UASI{Key: edKey, Notes: strings.Repeat(".", 70000)}, "value"},
		{records.UASI{Key: edKey, Hashes: []string{"sha256", "a:b"}}, "value"},
		{records.UASI{}, "missing-tag"},
		{records.SAIP{Key: ecKey, IPs: []netip.Prefix{{}}, MAC: []byte{1}}, "key-algorithm value value"},
		{records.UASIPolicy{Mode: "none", Percent: new(-1), Bindings: []string{"ftp"}}, "value value"},
		{records.ApertoID{URL: "https://example.com/a;b"}, "value"},
		{records.ApertoID{URL: "http://example.com/"}, "value"},
		{records.ApertoID{Key: edKey}, "missing-tag"},
		{records.ApertoIDPolicy{}, "missing-tag"},
		{records.DKIM{Key: records.PublicKey{Algorithm: records.RS256, Bytes: rsa1024}}, "key-weak"},
		{records.DKIM{Key: salt}, "key-algorithm"},
	} {
		if text, err := c.record.Render(); text != "" || causes(err) != c.want {
			t.Errorf("case %d: got %.80q, %v; want %q", i, text, err, c.want)
		}
	}
}

func TestReferenceLibrariesRecords(t *testing.T) {
	var vectors struct{ Records map[string]string }
	must(0, json.Unmarshal(must(os.ReadFile(testenv.Data(t, "proof-vectors.json"))), &vectors))
	if len(vectors.Records) == 0 {
		t.Fatal("no records")
	}
	for name, text := range vectors.Records {
		owner, _ := records.Classify(must(zone.ParseName(name)))
		format := string(owner.Protocol) + map[records.Kind]string{records.KindPolicy: " policy"}[owner.Kind]
		if _, _, err := formats[format](text); (err != nil) != (owner.Label == "twice") {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestDKIMPyReadsTheKeys(t *testing.T) {
	const python, script = "/usr/bin/python3", "import dkim, sys; print(*dkim.evaluate_pk(b's', sys.argv[1].encode())[1:3])"
	if exec.Command(python, "-c", "import dkim, nacl").Run() != nil {
		testenv.Missing(t, "needs python3-dkim and python3-nacl")
	}
	for want, key := range map[string]records.PublicKey{"2048 b'rsa'\n": rsaKey(), "256 b'ed25519'\n": edKey} {
		if out, err := exec.Command(python, "-c", script, must(records.DKIM{Key: key}.Render())).CombinedOutput(); err != nil || string(out) != want {
			t.Errorf("got %s %v, want %s", out, err, want)
		}
	}
}

func TestDerivedValues(t *testing.T) {
	// The SHA-256 of "abc" starts ba7816bf8f01, and that of "d" 18ac3e7343f0.
	for bytes, want := range map[string]string{"abc": "ba:78:16:bf:8f:01", "d": "1a:ac:3e:73:43:f0"} {
		if got := records.VirtualMAC(records.PublicKey{Bytes: []byte(bytes)}).String(); got != want {
			t.Errorf("V-MAC of %q: got %s, want %s", bytes, got, want)
		}
	}
	sum := sha256.Sum256([]byte("aloi-rate=10/sec; aloi=crawl"))
	if got := records.ALOIHash("v=saip1;aloi-rate = 10/sec ; re=a;  aloi=crawl;"); got != padded(sum[:]) || records.ALOIHash("v=saip1") != "" {
		t.Error(got)
	}
}

func TestClassify(t *testing.T) {
	for name, want := range map[string]string{
		"_saip.example.com":              "saip vendor  example.com",
		"Bot._SAIP.example.com":          "saip key bot example.com",
		"a._uasi.sub.example.com":        "uasi key a sub.example.com",
		"_uasi-policy.example.com":       "uasi policy  example.com",
		"_uasi-policy._http.example.com": "uasi binding-policy http example.com",
		"_apertoid.example.com":          "apertoid policy  example.com",
		"a._apertoid.example.com":        "apertoid key a example.com",
		"a.b._domainkey.example.com":     "dkim key a.b example.com",
		"_uasi.example.com":              "", "_domainkey.example.com": "", "a._uasi-policy.example.com": "", "saip.example.com": "", ".": "",
	} {
		got := ""
		if owner, ok := records.Classify(must(zone.ParseName(name))); ok {
			got = fmt.Sprintf("%s %s %s %s", owner.Protocol, owner.Kind, owner.Label, owner.Domain.Bare())
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", name, got, want)
		}
	}
}
